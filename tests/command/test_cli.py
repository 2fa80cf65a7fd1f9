import os
import struct

import h5py
import numpy as np
import pytest

from ptypy_lorepie import load_result, metrics
from ptypy_lorepie.cli import options
from ptypy_lorepie.cli.entry import build_parser
from ptypy_lorepie.cli.parser import with_units_attached
from ptypy_lorepie.output.scale import length_text


def test_a_run_prints_its_summary_and_writes_three_files(lorepie, scan, saved, tmp_path):
    ran = lorepie("reconstruct", *scan.arguments, "-o", "out.ptyr")
    assert ran.status == 0, ran.err
    assert sorted(os.listdir(tmp_path)) == ["out.png", "out.ptyr", "out_phase.tif"]  # noqa: PTH208
    for expected in ("Overlap", "fluence", "oversampling", "rotation -30deg", "] 4/4", "Wrote"):
        assert expected in ran.out
    assert "\r" not in ran.out + ran.err
    assert np.array_equal(load_result("out.ptyr").obj, saved.result.obj)


def test_values_may_be_negative_or_split_by_the_shell():
    words = "reconstruct --defocus -.5um --rotation -90 deg --energy 80 kV --scan-shape 4 6 a.h5"
    args = build_parser().parse_args(with_units_attached(words.split()))
    settings = options.settings_from(args)
    assert (settings.value("defocus"), settings.value("rotation")) == pytest.approx(
        (-0.5e-6, -np.pi / 2)
    )
    assert (settings.value("energy"), settings.scan_shape, args.data) == (80e3, (4, 6), "a.h5")


def test_pairs_and_grouped_digits_may_be_split_by_the_shell():
    words = "--step 3nm 4nm --region 1:5, :-2 --energy 300'000 eV a.h5"
    joined = ["--step", "3nm,4nm", "--region", "1:5,:-2", "--energy", "300'000 eV", "a.h5"]
    assert with_units_attached(words.split()) == joined


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--energy", "300"], "--energy '300' has no unit. Write it like 300keV"),
        (["--keep-phse", "0.1"], "Did you mean '--keep-phase'"),
        (["--method", "epie", "--keep-phase", "0.1"], "--method lorepie"),
        (["--phase-basis", "fourier"], "phase_basis"),
        (["--bin"], "expected one argument"),
        (["scan.h5"], "quotes"),
        (["--settings", "absent.toml"], "absent.toml does not exist"),
        (["-o", "absent/out.ptyr"], "folder absent does not exist"),
        (["-o", "."], "is a folder"),
        (["-o", "out.png"], "must end in .ptyr"),
        (["-o", "x" * 300], "cannot be written"),
        (["--save-settings", "out.png"], "one of the result's files"),
    ],
)
def test_bad_input_gives_one_line_before_any_work(lorepie, scan, tmp_path, flags, message):
    ran = lorepie("reconstruct", *scan.arguments, "-o", "out.ptyr", *flags)
    assert (ran.status, ran.out, ran.err.count("\n")) == (2, "", 1)
    assert message in ran.err
    assert not any(tmp_path.iterdir())


def test_missing_data_and_output_are_named(lorepie):
    assert "data is missing" in lorepie("reconstruct", "-o", "out.ptyr").err
    assert "-o out.ptyr" in lorepie("reconstruct", "scan.h5").err


@pytest.mark.parametrize("name", ["out.ptyr", "out.png", "out_phase.tif", "run.toml"])
def test_existing_files_are_kept(lorepie, scan, tmp_path, name):
    (tmp_path / name).write_text("precious")
    ran = lorepie("reconstruct", *scan.arguments, "-o", "out.ptyr", "--save-settings", "run.toml")
    assert ran.status == 2 and f"{name} exists. Add --overwrite" in ran.err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_overwrite_replaces_every_file_and_quiet_is_quiet(lorepie, scan, tmp_path):
    for name in ("out.ptyr", "out.png", "out_phase.tif"):
        (tmp_path / name).write_text("old")
    ran = lorepie("reconstruct", *scan.arguments, "-o", "out", "--overwrite", "--quiet")
    assert (ran.status, ran.out) == (0, "")
    assert [path.stat().st_size > 100 for path in tmp_path.iterdir()] == [True] * 3


def test_overwrite_never_reaches_an_input(lorepie, scan, tmp_path):
    (tmp_path / "out_phase.tif").write_text("a mask")
    flags = ["--mask", "out_phase.tif", "-o", "out.ptyr", "--overwrite"]
    assert "would replace the input" in lorepie("reconstruct", *scan.arguments, *flags).err


def test_divergence_saves_nothing(lorepie, scan, tmp_path):
    steps = ["--object-step", "1e6", "--probe-step", "1e6"]
    ran = lorepie("reconstruct", *scan.arguments, *steps, "-o", "out.ptyr")
    assert ran.status == 1 and "diverged" in ran.err and "Traceback" not in ran.err
    assert not any(tmp_path.iterdir())


def test_help_loads_nothing_heavy(python):
    script = (
        "import sys; from ptypy_lorepie.cli import main; main(['reconstruct', '--help']);"
        "print({'numpy', 'numba', 'h5py', 'matplotlib', 'mpi4py', 'ptypy'} & set(sys.modules))"
    )
    out, _ = python("-c", script).communicate(timeout=120)
    assert "--keep-phase" in out and out.endswith("set()\n")


def test_a_terminal_gets_a_bar(python):
    termios, fcntl = pytest.importorskip("termios"), pytest.importorskip("fcntl")
    terminal, device = os.openpty()
    fcntl.ioctl(device, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    script = (
        "from ptypy_lorepie.pipeline.progress import Progress\n"
        "with Progress(True).sweeps('Sweep', 2, 3) as advance: advance('error 0.5')"
    )
    python("-c", script, stderr=device).communicate(timeout=120)
    os.close(device)
    shown = os.read(terminal, 4096).decode()
    os.close(terminal)
    assert "\rSweep  67%|" in shown and "3/3" in shown and "error 0.5" in shown


def test_lorepie_predicts_the_rotavirus_scan_better_than_epie(lorepie, real_data):
    path = real_data / "rotavirus/scan.h5"
    flags = [
        "--energy",
        "300keV",
        "--semiangle",
        "1.03mrad",
        "--step",
        "3.125nm",
        "--detector-pixel",
        "16.54urad",
        "--defocus",
        "13.3um",
        "--rotation",
        "-120.5deg",
        "--transpose",
        "--every",
        "3",
        "--bin",
        "2",
    ]
    with h5py.File(path) as file:
        skipped = file["data"][1::3, 1::3].reshape(-1, 256, 256)

    def validation(method, *more):
        job = "reconstruct", path, "-o", f"{method}.ptyr", *flags, "--method", method, *more
        assert lorepie(*job).status == 0
        result = load_result(f"{method}.ptyr")
        used = result.positions.reshape(22, 22, 2)
        between = (2 * used[:-1, :-1] + used[1:, 1:]) / 3
        return metrics.validate(result, skipped, between.reshape(-1, 2))

    epie = validation("epie", "--object-step", 0.03, "--probe-step", 0.01, "--iterations", 15)
    found = validation("lorepie")
    assert found.score > max(0.113, 1.3 * epie.score)
    phase = load_result("lorepie.ptyr").phase
    assert phase.max() > -2 * phase.min(), "the dense dots must advance the phase"


def test_half_sets_are_printed_and_stored_and_leave_the_image_alone(lorepie, scan, saved):
    ran = lorepie("reconstruct", *scan.arguments, "-o", "out.ptyr", "--half-sets")
    result = load_result("out.ptyr")
    assert f"Half sets: resolution {length_text(result.half_sets.resolution, 3)}." in ran.out
    assert np.array_equal(result.obj, saved.result.obj)
