"""Descan is measured to a small part of a pixel, and no specimen is taken for it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptypy_lorepie import InputError, simulate
from ptypy_lorepie.cleaning.recentring import recentred, recentred_mean
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings

SCAN = {"scan_shape": (18, 18), "frame_size": 64, "step": "3.125nm", "fluence": "100e/A2"}
SCAN |= {"rotation": "20deg", "seed": 6}
NAMES = [f"descan_{axis}_{way}_px" for axis in ("slow", "fast") for way in "yx"]
Y, X = np.indices((256, 256)) - 128.0


def prepared(scan, frames=None, **keywords):
    data = scan.frames if frames is None else frames
    return prepare(data, Settings.from_user(**scan.settings | keywords))


def found(experiment):
    return [experiment.detector[name] for name in NAMES]


@pytest.mark.parametrize(
    ("descan", "flaws", "keywords"),
    [
        ((0.5, 0, 0, 0.5), {}, {}),
        ((0, -1, 1.5, 0), {}, {"bin": 2, "every": 2}),
        ((8, 3, -2, 6), {}, {}),
        ((2, 1, 0, -2), {"shadows": True, "detector_blur": 1}, {}),
        ((2, 1, 0, -2), {"detector_stretch": 1.5, "detector_stretch_angle": "30deg"}, {}),
    ],
)
def test_descan_is_measured_in_the_detectors_pixels(descan, flaws, keywords):
    experiment = prepared(simulate(**SCAN, descan=descan, **flaws), **keywords)
    assert found(experiment) == pytest.approx(descan, abs=0.08)
    assert "no bowl" in " ".join(experiment.notes)


def test_the_model_gets_each_frames_shift():
    scan = simulate(**SCAN | {"specimen": "empty", "noise": False}, descan=(3, 1, -1, 2))
    start = prepared(scan).start()
    pixels = np.indices((64, 64)).reshape(2, -1).T
    frames = np.reshape(start.frames, (-1, 64 * 64))
    centres = frames @ pixels / frames.sum(axis=1, keepdims=True)
    assert start.descan_px(start.corners()) == pytest.approx(centres - centres.mean(0), abs=0.05)


def test_calibration_and_the_mean_frame_see_through_half_a_radius():
    still, moving = simulate(**SCAN), simulate(**SCAN, descan=(8, 0, 0, 8))
    clean, experiment = prepared(still), prepared(moving, rotation=None, defocus=None)
    assert np.degrees(experiment.geometry.rotation) == pytest.approx(20, abs=0.5)
    assert experiment.geometry.defocus == pytest.approx(6.5e-6, rel=0.02)
    assert experiment.disc.radius_px == pytest.approx(clean.disc.radius_px, abs=0.1)
    assert np.abs(experiment.mean_frame - clean.mean_frame).sum() < 0.04 * clean.mean_frame.sum()


@pytest.mark.parametrize(
    "keywords",
    [
        {"specimen": 2 * np.sqrt(np.clip(1 - (Y**2 + X**2) / 50**2, 0, 1))},
        {"specimen": 2 * np.exp(-(Y**2 + X**2) / 1800)},
        {"specimen": 0.03 * X.clip(0)},
        {"specimen": np.where(np.sin(X / 9) > 0, 1, 0.05 + 0j), "step": "1.3nm"},
        {"specimen": "crystal", "step": "3.1A", "fluence": "1e4e/A2", "rotation": "0deg"},
        {"step": "0.8nm", "scan_shape": (10, 10), "fluence": "3000e/A2"},
        {"fluence": "0.01e/A2"},
    ],
    ids=[
        "ball",
        "hill",
        "wedge",
        "opaque bars",
        "crystal in step",
        "top of a particle",
        "ten counts",
    ],
)
def test_a_specimen_is_not_taken_for_descan(keywords):
    experiment = prepared(simulate(**SCAN | keywords))
    assert experiment.descan is None and experiment.detector == {}


def test_the_flag_sets_forces_or_stops_it():
    scan = simulate(**SCAN, descan=(2, 0, 0, 1))
    assert found(prepared(scan, descan="1,0.5,0,3")) == [1, 0.5, 0, 3]
    kept = prepared(scan, descan="off")
    assert kept.descan is None and any("as a bowl" in note for note in kept.notes)
    assert not any("bowl" in note for note in prepared(simulate(**SCAN), descan="off").notes)
    hill = simulate(**SCAN, specimen=2 * np.exp(-(Y**2 + X**2) / 1800))
    assert prepared(hill, descan="on").descan is not None
    with pytest.raises(InputError, match="--descan"):
        prepared(scan, descan="200,0,0,0")


@settings(max_examples=25, deadline=None)
@given(st.lists(st.tuples(st.floats(-5, 5), st.floats(-5, 5)), min_size=1, max_size=6))
def test_recentring_brings_a_spot_home_and_leaves_the_mean_as_narrow(shifts):
    y, x = np.indices((40, 40)) - 20.0
    frames = np.array([np.exp(-((y - a) ** 2 + (x - b) ** 2) / 8) for a, b in shifts])
    mask, shifts = np.ones((40, 40), bool), np.array(shifts)
    mean, known = recentred_mean(frames, shifts, mask, WorkerPool())
    assert known.all() and mean.sum() == pytest.approx(8 * np.pi, rel=1e-3)
    assert np.average(y**2, weights=mean) == pytest.approx(4, abs=0.02)
    for frame in recentred(frames, shifts, mask, mean):
        assert [np.average(at, weights=frame) for at in (y, x)] == pytest.approx([0, 0], abs=1e-3)
