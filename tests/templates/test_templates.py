"""Every template, run as a user runs it."""

import os
import re
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from ptypy_lorepie import load_result, metrics, reconstruct, simulate
from ptypy_lorepie.cli import main

TEMPLATES = Path(__file__).parents[2] / "templates"
ROTAVIRUS = {
    "energy": "300keV",
    "semiangle": "1.03mrad",
    "step": "3.125nm",
    "detector_pixel": "16.54urad",
    "defocus": "13.3um",
    "rotation": "-120.5deg",
    "transpose": True,
}


@pytest.fixture
def run(ptypy, tmp_path, monkeypatch):
    def template(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        level = ptypy.utils.verbose.logger.level
        try:
            return runpy.run_path(str(TEMPLATES / name), run_name="__main__")
        finally:
            ptypy.utils.verbose.logger.setLevel(level)

    return template


@pytest.fixture(scope="module")
def small_scan(tmp_path_factory):
    """A few frames with the geometry that the templates assume."""
    simulation = simulate(scan_shape=(7, 7), frame_size=256, fluence="500e/A2", **ROTAVIRUS)
    path = tmp_path_factory.mktemp("scan") / "scan.npy"
    np.save(path, simulation.frames)
    return path


def by_command(data, **keywords):
    return reconstruct(data, **ROTAVIRUS, bin=2, method="lorepie", workers=1, **keywords)


def test_simulated(run):
    assert run("simulated.py")["scores"].correlation > 0.5


def test_chained_with_ml(run, tmp_path):
    assert run("chained_ml.py")["scores"].correlation > 0.9
    assert len(load_result(tmp_path / "chained_ml.ptyr").errors) == 30 + 15


def test_electron_file(run, small_scan, tmp_path):
    run("electron_file.py", small_scan)
    found = load_result(tmp_path / "out.ptyr")
    assert metrics.compare(by_command(small_scan, every=3), found).correlation > 0.9


def test_electron_file_on_the_rotavirus_scan(run, real_data, tmp_path):
    data = real_data / "rotavirus" / "scan.h5"
    run("electron_file.py", data, "real.ptyr")
    found = load_result(tmp_path / "real.ptyr")
    assert len(found.positions) == 22 * 22
    assert metrics.compare(by_command(data, every=3), found).correlation > 0.85


def test_the_parameter_file(ptypy, small_scan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    with h5py.File("scan.h5", "w") as file:
        file["data"] = np.load(small_scan)
    level = ptypy.utils.verbose.logger.level
    assert main(["ptypy", str(TEMPLATES / "parameters.yaml")]) == 0
    ptypy.utils.verbose.logger.setLevel(level)
    expected = reconstruct(small_scan, **ROTAVIRUS, every=3, bin=2, workers=1)
    assert metrics.compare(expected, load_result("out.ptyr")).correlation > 0.9


def test_cluster(ptypy, mpiexec, small_scan, tmp_path):
    command = [mpiexec, "-n", "2", sys.executable, TEMPLATES / "cluster.py", small_scan]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=400)
    found = load_result(tmp_path / "out.ptyr")
    assert metrics.compare(by_command(small_scan), found).correlation > 0.9

    last = max((tmp_path / "dumps").rglob("*LoRePIE*.ptyr"))
    resumed = by_command(small_scan, probe=last, object=last, iterations=1)
    assert metrics.compare(found, resumed).correlation > 0.9


@pytest.mark.skipif(os.name != "posix", reason="needs SIGUSR1")
def test_cluster_ends_with_the_status_that_requeues_only_if_stopped(ptypy, run, tmp_path):
    simulation = simulate(scan_shape=(6, 6), frame_size=32, step="1.5nm")
    np.save(tmp_path / "scan.npy", simulation.frames)
    text = (TEMPLATES / "cluster.py").read_text().replace('"LoRePIE"', '"AdaptiveLoRePIE"')
    text = re.sub(r"p\.engines\.engine00\.(update|merges).*", "", text)
    text = re.sub(r"(?s)energy=.*bin=2", f"**{simulation.settings}", text)
    handlers = {n: signal.getsignal(n) for n in (signal.SIGUSR1, signal.SIGTERM, signal.SIGHUP)}

    def status(before_the_run, *arguments):
        script = tmp_path / "job.py"
        script.write_text(text.replace("ptycho.run()", f"{before_the_run}\nptycho.run()"))
        try:
            with pytest.raises(SystemExit) as end:
                run(script, "scan.npy", *arguments)
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        return end.value.code

    assert status("signal.raise_signal(signal.SIGUSR1)") == 128 + signal.SIGUSR1
    assert [path.name for path in tmp_path.glob("*.ptyr")] == ["out_sweep_0001.ptyr"]
    assert status("", "--resume") == 0
    assert [path.name for path in tmp_path.glob("*.ptyr")] == ["out.ptyr"]
    assert len(load_result(tmp_path / "out.ptyr").errors) < 49
    assert "--overwrite" in status("", "--resume")


@pytest.mark.skipif(not shutil.which("bash"), reason="bash is not installed")
def test_the_slurm_scripts_are_valid_shell_and_their_examples_run(small_scan, tmp_path):
    # Slurm is not at hand, so `srun` starts one task, here.
    lines = f'srun() {{ "$@"; }}; source "{TEMPLATES / "cluster.slurm"}"'
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in ROTAVIRUS.items()][:-1]
    flags += ["--transpose", "--bin=4", "--iterations=1", "--method=epie", "-o", "my out.ptyr"]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(
        ["bash", "-c", lines, "cluster.slurm", small_scan, *flags],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        check=True,
    )
    assert len(load_result(tmp_path / "my out.ptyr").positions) == 49
    lines = lines.replace("cluster.slurm", "batch.slurm")
    subprocess.run(
        ["bash", "-c", lines, "batch.slurm", small_scan, *flags[:-1], "my night"],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        check=True,
    )
    assert len(load_result(tmp_path / "my night/results/scan.ptyr").positions) == 49
