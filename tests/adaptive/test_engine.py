"""AdaptiveLoRePIE inside real Ptypy."""

import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from toy import relative_error

from ptypy_lorepie import __version__, electron_scan, load_result, reconstruct, simulate

ENGINE = {"name": "AdaptiveLoRePIE", "numiter": 20, "random_seed": 0}
# The Fourier error of Poisson noise alone is about a quarter.
NOISE_LEVEL = 0.4


@pytest.fixture
def xray(ptypy):
    return import_module("xray")


def assert_fits(xray, ptycho, level=NOISE_LEVEL):
    errors = xray.errors(ptycho)[:, 0]
    assert errors[-1] < min(level, errors[0] / 4)


def test_it_cites_this_software_and_not_the_paper(xray):
    cited = str(xray.build(ENGINE).citations)
    assert f'ptypy-lorepie, "AdaptiveLoRePIE" version {__version__}' in cited
    assert "Moshtaghpour" not in cited


@pytest.mark.parametrize("model", ["Full", "BlockFull", "GradFull", "BlockGradFull"])
def test_models_fit_the_frames_through_masks(xray, model):
    assert_fits(xray, xray.run(ENGINE, scans=[xray.scan(model, masked=True)]))


@pytest.mark.parametrize(
    "options", [{"near": True}, {"probe_modes": 2}, {"object_modes": 2}, {"trickle": 5}]
)
def test_optics_modes_and_late_data(xray, options):
    ptycho = xray.run(ENGINE | {"numiter": 30}, scans=[xray.scan(**options)])
    assert len(ptycho.diff.views) == 16
    assert_fits(xray, ptycho)


@pytest.mark.parametrize("change", ["Vanilla", "resample", "energies"])
def test_rough_models_fit_about_as_well_as_in_epie(xray, change):
    scan = xray.scan(
        "Vanilla" if change == "Vanilla" else "Full", resample=1 + (change == "resample")
    )
    if change == "energies":
        scan.coherence.energies = [1.0, 1.07]
    ours, theirs = (
        xray.errors(xray.run(engine, scans=[scan]))[:, 0]
        for engine in (ENGINE, {"name": "LoRePIE", "numiter": 1, "random_seed": 0})
    )
    assert ours[-1] < min(ours[0] / 2, theirs[0])


def test_double_precision(xray):
    assert_fits(xray, xray.run(ENGINE, data_type="double"))


@pytest.mark.parametrize("shared", [(), ("obj",), ("probe",), ("obj", "probe")])
def test_several_scans(xray, shared):
    ptycho = xray.build(ENGINE, scans=[xray.scan(), xray.scan(side=3, masked=True)])
    for name in shared:
        xray.share(ptycho, getattr(ptycho, name))
    ptycho.run()
    assert_fits(xray, ptycho)
    halves = ptycho.runtime.lorepie["e0"]["halves"]
    shapes = {name: (2, *each.data.shape[1:]) for name, each in ptycho.obj.storages.items()}
    assert {name: each["offsets"].shape for name, each in halves.items()} == shapes


@pytest.mark.parametrize("later", [(), ({"name": "LoRePIE", "numiter": 1},)])
def test_a_saved_run_holds_the_commands_halves_unless_another_engine_follows(xray, tmp_path, later):
    film = simulate(specimen="film", scan_shape=(30, 30), every=2, frame_size=64)
    scans, path = [electron_scan(film.frames, **film.settings)], tmp_path / "out.ptyr"
    xray.run(ENGINE, *later, scans=scans, io={"rfile": str(path)})
    saved = load_result(path)
    if later:
        assert saved.half_phases is None and saved.resolution is None
        return
    command = reconstruct(film.frames, **film.settings, iterations=20, workers=1, progress=False)
    assert saved.half_phases.shape == (2, *saved.phase.shape)
    assert relative_error(saved.unfiltered_phase, command.unfiltered_phase) < 0.1
    assert saved.phase_noise == pytest.approx(command.phase_noise, rel=0.05)
    assert saved.resolution == pytest.approx(command.resolution, rel=0.15)


@pytest.mark.parametrize("ours_first", [True, False])
def test_chaining_with_dm(xray, ours_first):
    ours, theirs = ENGINE | {"numiter": 8}, {"name": "DM", "numiter": 8, "probe_support": None}
    first, second = (ours, theirs) if ours_first else (theirs, ours)
    chained, cold = xray.errors(xray.run(first, second)), xray.errors(xray.run(second))
    assert chained[8, 0] < 0.5 * cold[0, 0]


def test_it_stops_itself_and_records_what_it_chose(xray):
    ptycho = xray.run(ENGINE | {"numiter": 300})
    (record,) = ptycho.runtime["lorepie"].values()
    assert record["sweeps"] == len(ptycho.runtime.iter_info) < 100
    assert record["gain"] == pytest.approx(1, abs=0.35)


def test_it_does_not_stop_before_the_probes_turn(xray):
    ptycho = xray.run(ENGINE | {"numiter": 300, "probe_update_start": 60})
    assert 60 < len(ptycho.runtime.iter_info) < 300


@pytest.mark.parametrize(
    "change", [{"probe_update_start": 3}, {"random_seed": 1}, {"probe_support": 0.3}]
)
def test_no_parameter_is_ignored(xray, change):
    short = ENGINE | {"numiter": 5}
    changed, plain = (xray.values(xray.run(engine).obj) for engine in (short | change, short))
    assert relative_error(changed, plain) > 1e-4


def test_ptypys_position_refinement(xray):
    refinement = {"method": "GridSearch", "start": 6, "amplitude_decay": False}
    refinement |= {"amplitude": 2.5 * xray.PIXEL, "max_shift": 3.5 * xray.PIXEL}
    engine = ENGINE | {"position_refinement": xray.u.Param(refinement), "numiter": 9}
    found = xray.positions_px(xray.run(engine, scans=[xray.scan(misplaced=True)]))
    np.testing.assert_allclose(found[5] - found[0], [5, 5], atol=0.01)


SCRIPT = """
import sys
import numpy as np
sys.path.insert(0, {tests!r})
import xray
from ptypy.utils import parallel
for side in (1, 4):
    ptycho = xray.run({engine!r}, scans=[xray.scan(side=side, masked=True)])
    np.save(f"{{side}}-{{parallel.rank}}.npy", xray.values(ptycho.obj))
    (halves,) = ptycho.runtime.lorepie["e0"]["halves"].values()
    np.save(f"halves-{{side}}-{{parallel.rank}}.npy", halves["offsets"])
"""


def test_ranks_give_the_serial_image_also_if_some_have_no_frames(xray, mpiexec, tmp_path):
    engine = ENGINE | {"numiter": 5}
    script = SCRIPT.format(tests=str(Path(__file__).parents[1]), engine=engine)
    command = [mpiexec, "-n", "3", sys.executable, "-c", script]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=400)
    for side in (1, 4):
        first, *others = (np.load(tmp_path / f"{side}-{rank}.npy") for rank in range(3))
        assert all(np.array_equal(first, other) for other in others)
        serial = xray.run(engine, scans=[xray.scan(side=side, masked=True)])
        assert relative_error(first, xray.values(serial.obj)) < 1e-3
        (halves,) = serial.runtime.lorepie["e0"]["halves"].values()
        for rank in range(3):
            offsets = np.load(tmp_path / f"halves-{side}-{rank}.npy")
            assert relative_error(offsets, halves["offsets"]) < 0.02
