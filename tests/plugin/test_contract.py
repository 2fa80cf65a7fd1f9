"""What a script sets on pods and views is honoured or named, and a chain is checked as a whole."""

import os

import numpy as np
import pytest

from ptypy_lorepie import InputError
from ptypy_lorepie.output.destination import Destination

BOTH = pytest.mark.parametrize("name", ["LoRePIE", "AdaptiveLoRePIE"])
FIXED = {"keep_amplitude": 1.0, "keep_phase": 1.0}


def engine(name, **more):
    fixed = FIXED if name == "LoRePIE" else {}
    return {"name": name, "numiter": 3, "random_seed": 0, **fixed, **more}


def before_sweep(ptycho, number, event):
    first = ptycho.engines["e0"]
    iterate = first.iterate
    first.iterate = lambda: (first.curiter == number and event(), iterate())


@BOTH
@pytest.mark.parametrize("sweep", [0, 2])
def test_an_inactive_frame_is_not_read(xray, name, sweep):
    ptycho = xray.build(engine(name, record_local_error=True), scans=[xray.scan(side=5)])
    views = list(ptycho.diff.views.values())

    def spoil():
        for view in views[::4]:
            view.active, view.data = False, np.nan

    before_sweep(ptycho, sweep, spoil)
    ptycho.run()
    assert set(ptycho.runtime.error_local) == {view.ID for view in views if view.active}
    assert np.isfinite(xray.values(ptycho.obj)).all()


@BOTH
def test_a_scan_may_be_inactive_but_not_all(xray, name):
    ptycho = xray.build(engine(name), scans=[xray.scan(side=2), xray.scan()])
    for view in ptycho.model.scans["s0"].diff_views:
        view.active = False
    start = ptycho.obj.storages["Ss0G00"].data.copy()
    ptycho.run()
    assert np.array_equal(ptycho.obj.storages["Ss0G00"].data, start)
    for view in ptycho.diff.views.values():
        view.active = False
    with pytest.raises(InputError, match="no frame"):
        ptycho.run()


@BOTH
def test_frames_of_the_empty_beam_stay_out_of_the_object(xray, name):
    marked, inactive = (xray.build(engine(name)) for _ in range(2))
    list(marked.pods.values())[5].is_empty = True
    list(inactive.diff.views.values())[5].active = False
    with pytest.warns(UserWarning, match="is_empty"):
        marked.run()
    inactive.run()
    assert np.array_equal(xray.values(marked.obj), xray.values(inactive.obj))
    assert any("is_empty" in note for note in marked.runtime.lorepie["e0"]["notes"])


@BOTH
def test_a_frame_may_be_wholly_masked(xray, name):
    ptycho = xray.build(engine(name))
    pod = list(ptycho.pods.values())[5]
    pod.mask, pod.diff = False, 1e9
    ptycho.run()
    assert np.isfinite(xray.errors(ptycho)).all() and abs(xray.values(ptycho.obj)).max() < 3


def test_what_has_no_effect_is_named(xray):
    ptycho = xray.build(engine("AdaptiveLoRePIE", numiter=1), scans=[xray.scan(probe_modes=2)])
    pod = list(ptycho.pods.values())[11]
    pod.object_weight, pod.ob_view.coord = 0.0, pod.ob_view.coord + xray.PIXEL
    ptycho.engines["e0"].beta, ptycho.engines["e0"].object_update = 0.5, print
    with pytest.warns(UserWarning) as caught:
        ptycho.run()
    said = " ".join(str(each.message) for each in caught)
    for words in ("object_weight", "position for each mode", "beta", "object_update"):
        assert said.count(words) == 1


@pytest.mark.parametrize(
    ("view", "name", "value", "words"),
    [
        ("ob_view", "coord", -1.0, "reformat"),
        ("pr_view", "dlow", 1, "part of probe"),
        ("pr_view", "dlayer", 1, "some layers"),
    ],
)
def test_a_view_that_cannot_be_followed_is_refused(xray, view, name, value, words):
    ptycho = xray.build(engine("LoRePIE"), scans=[xray.scan(probe_modes=2)])
    setattr(getattr(list(ptycho.pods.values())[10], view), name, value)
    with pytest.raises(InputError, match=words):
        ptycho.run()


def test_a_refinement_may_be_a_plain_dictionary(xray):
    refinement = {"amplitude": 2.5 * xray.PIXEL, "max_shift": 3.5 * xray.PIXEL, "start": 2}
    ptycho = xray.build(engine("LoRePIE", position_refinement=refinement))
    assert ptycho.engines["e0"].p.position_refinement.start == 2


@pytest.mark.parametrize(
    ("first", "second", "scan", "words"),
    [
        ("LoRePIE", {"name": "DM"}, {"model": "GradFull"}, "DM cannot run .* BlockFull"),
        ("LoRePIE", {"name": "ML", "ML_type": "cauchy"}, {}, "ML_type"),
        ("LoRePIE", {"name": "DM", "position_refinement.method": "Guess"}, {}, "GridSearch"),
        ("DM", {"name": "LoRePIE", "position_refinement.interval": 0}, {}, "interval"),
        ("DM", {"name": "AdaptiveLoRePIE", "slice_thickness": 1e-6}, {"object_modes": 2}, "modes"),
    ],
)
def test_a_chain_that_cannot_work_does_not_begin(xray, first, second, scan, words):
    second = second | {"position_refinement.start": 0}
    ptycho = xray.build({"name": first}, second, scans=[xray.scan(**scan)])
    with pytest.raises(InputError, match=words):
        ptycho.run()
    assert not ptycho.runtime.get("iter_info")


def test_an_engine_that_is_never_run_is_no_obstacle(xray):
    ptycho = xray.build(engine("LoRePIE"), {"name": "DM"}, scans=[xray.scan("GradFull")])
    ptycho.run(label="e0")
    assert len(xray.errors(ptycho)) == 3


@pytest.mark.parametrize(
    ("rfile", "words"), [("file/a.ptyr", "a folder"), ("5%.ptyr", "%%"), ("a.ptyr", "Another run")]
)
def test_a_scripts_result_is_checked_first(xray, tmp_path, rfile, words):
    (tmp_path / "file").touch()
    ptycho = xray.build(engine("LoRePIE"), io={"home": str(tmp_path), "rfile": rfile})
    with Destination.at(tmp_path / "a.ptyr").locked(), pytest.raises(InputError, match=words):
        ptycho.run()
    assert not ptycho.runtime.get("iter_info")


def test_tasks_that_share_no_mpi_are_refused(xray, monkeypatch):
    task = {"SLURM_STEP_NUM_TASKS": "3", "SLURM_PROCID": "1"}
    monkeypatch.setattr(os, "environ", os.environ | task)
    with pytest.raises(InputError, match="3 MPI ranks"):
        xray.build(engine("LoRePIE"))
    os.environ["LOREPIE_NO_MPI"] = "1"
    xray.build(engine("LoRePIE"))
