"""Thick specimens in real Ptypy, from frames that the simulator's own multislice made."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from toy import relative_error

import ptypy_lorepie
from ptypy_lorepie import InputError, load_result, metrics, simulate

# The parallax of two layers is not quite that of the plane between them.
pytestmark = pytest.mark.filterwarnings("ignore:The frames disagree with the given defocus")

THIN = {"name": "AdaptiveLoRePIE", "numiter": 12, "random_seed": 0}
THICK = THIN | {"number_of_slices": 2, "slice_thickness": 12e-9}
OPTICS = {"frame_size": 32, "scan_shape": (12, 12), "semiangle": "21mrad", "step": "0.6A"}
OPTICS |= {"defocus": "0nm", "fluence": "3e5e/A2"}


@cache
def bilayer():
    """Two differently turned lattices, 12 nm apart."""
    top, bottom = (np.angle(simulate(**OPTICS, specimen="crystal", seed=n).obj) for n in (0, 3))
    layers = np.zeros((13, *top.shape))
    layers[0], layers[-1] = top, bottom
    return simulate(**OPTICS, specimen=layers, thickness="13nm"), top, bottom


def scans(**keywords):
    truth = bilayer()[0]
    return [ptypy_lorepie.electron_scan(truth.frames, **truth.settings | keywords)]


def slices_of(ptycho):
    (slices,) = list(ptycho.runtime.lorepie.values())[-1]["slices"].values()
    return slices


def test_each_layer_is_found_at_its_depth_and_saved(xray, tmp_path):
    path, (truth, *layers) = str(tmp_path / "out.ptyr"), bilayer()
    ptycho = xray.run(THICK | {"numiter": 30}, scans=scans(), io={"rfile": path})
    ptycho.finalize()
    result = load_result(path)
    assert result.slice_thickness == 12e-9 and np.array_equal(result.slices, slices_of(ptycho))
    assert np.allclose(result.slices.prod(axis=0), result.obj, atol=1e-6)
    offset = np.round((result.origin - truth.origin) / truth.pixel_size).astype(int) + 18
    found = np.angle(result.slices[:, 18:42, 18:42]).reshape(2, -1)
    true = np.array(layers)[:, offset[0] :, offset[1] :][:, :24, :24].reshape(2, -1)
    likeness = np.corrcoef(found, true)[:2, 2:]
    assert likeness.diagonal().min() > 0.8 and np.fliplr(likeness).diagonal().max() < 0.4
    frames = truth.frames.reshape(-1, 32, 32)
    assert metrics.validate(result, frames[::7], truth.positions[::7]).score > 0.9


def test_slices_are_dropped_once_another_engine_has_changed_the_object(xray, tmp_path):
    path = str(tmp_path / "out.ptyr")
    engines = THICK | {"numiter": 2}, {"name": "ML", "numiter": 1}
    xray.run(*engines, scans=scans(), io={"rfile": path}).finalize()
    assert load_result(path).slices is None


def test_a_second_engine_goes_on_from_the_slices_also_after_a_reformat(xray):
    ptycho = xray.run(THICK, scans=scans())
    before, last_error = slices_of(ptycho), xray.errors(ptycho)[-1, 0]
    (storage,) = ptycho.obj.storages.values()
    storage.padding = 3
    storage.reformat()
    storage.data *= np.exp(2.5j)
    ptycho.run(epars=xray.u.Param(THICK | {"numiter": 1, "probe_update_start": 5}))
    after = slices_of(ptycho)[:, 3:-3, 3:-3]
    assert xray.errors(ptycho)[-1, 0] < 1.2 * last_error
    assert np.angle((after / before).prod(axis=0).mean()) == pytest.approx(2.5, abs=0.02)


def test_an_object_that_a_script_resets_starts_again(xray):
    ptycho = xray.run(THICK | {"probe_update_start": 99}, scans=scans(probe=bilayer()[0].probe))
    ptycho.obj.fill(1)
    ptycho.run(epars=xray.u.Param(THICK | {"numiter": 1}))
    errors = xray.errors(ptycho)[:, 0]
    assert errors[-1] == pytest.approx(errors[0], rel=0.1) and errors[-2] < errors[0] / 2


@pytest.mark.parametrize("options", [{"probe_modes": 2}, {"trickle": 5}, {"near": True}])
def test_modes_late_data_and_the_near_field(xray, options):
    engine = THICK | {"slice_thickness": [2e-6], "numiter": 30}
    errors = xray.errors(xray.run(engine, scans=[xray.scan(**options)]))[:, 0]
    assert errors[-1] < errors[0] / 4


def test_position_refinement_sees_the_slices(xray):
    pixel = bilayer()[0].pixel_size
    refinement = {"method": "GridSearch", "start": 10, "interval": 10, "amplitude_decay": False}
    refinement |= {"amplitude": 1.5 * pixel, "max_shift": 2.5 * pixel}
    engine = THICK | {"position_refinement": xray.u.Param(refinement)}
    ptycho = xray.build(engine, scans=scans(probe=bilayer()[0].probe))
    true, view = xray.positions_px(ptycho), list(ptycho.obj.views.values())[65]
    view.coord = view.coord + np.array([pixel, -pixel])
    view.storage.update_views(view)
    ptycho.run()
    np.testing.assert_allclose(xray.positions_px(ptycho), true, atol=0.01)


SCRIPT = """
import sys
import numpy as np
sys.path[:0] = {folders!r}
import xray
from ptypy.utils import parallel
from test_slices import THICK, scans, slices_of
np.save(f"{{parallel.rank}}.npy", slices_of(xray.run(THICK | {{"numiter": 4}}, scans=scans())))
"""


def test_ranks_give_the_serial_slices(xray, mpiexec, tmp_path):
    script = SCRIPT.format(folders=[str(folder) for folder in Path(__file__).parents[:2]])
    command = [mpiexec, "-n", "2", sys.executable, "-c", script]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=400)
    first, second = (np.load(tmp_path / f"{rank}.npy") for rank in range(2))
    assert np.array_equal(first, second)
    assert relative_error(first, slices_of(xray.run(THICK | {"numiter": 4}, scans=scans()))) < 1e-3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"name": "LoRePIE"}, "use the engine AdaptiveLoRePIE"),
        ({"slice_thickness": None}, "slice_thickness is None"),
        ({"slice_thickness": -1e-9}, "slice_thickness is -1e-09"),
        ({"number_of_slices": 3, "slice_thickness": [1e-9, 2e-9]}, "2 equal distances"),
        ({"number_of_slices": 1000}, "at most"),
        ({"detector_blur": 50.0}, "detector_blur is 50"),
        ({"object_modes": 2}, "object modes"),
        ({"energies": [1.0, 1.07]}, "several energies"),
    ],
)
def test_what_cannot_be_done_is_named(xray, change, words):
    change = dict(change)
    scan = xray.scan("Full", object_modes=change.pop("object_modes", 1))
    scan.coherence.energies = change.pop("energies", [1.0])
    with pytest.raises(InputError, match=words):
        xray.run(THICK | change, scans=[scan])
