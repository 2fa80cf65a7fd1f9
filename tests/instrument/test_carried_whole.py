"""Crops, trials, studies and saved results predict with all that is known of the instrument."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from ptypy_lorepie import load_result, metrics, reconstruct, run_study, simulate
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.preparation.trial_scan import TrialScan
from ptypy_lorepie.settings import Settings

OPTICS = {"frame_size": 32, "defocus": "3um", "step": "1.2nm", "fluence": "5000e/A2"}
DESCAN = {"descan": (4, 1, -2, 4)}


def run(scan, frames=None, **settings):
    frames = scan.frames if frames is None else frames
    return reconstruct(frames, **scan.settings | settings, workers=1, progress=False)


def test_a_trial_on_the_middle_has_the_descan_of_the_middle():
    """With the probe held, nothing can make up for a disc in the wrong place."""
    how = {"method": "epie", "iterations": 7, "object_step": 0.3, "probe_step": 0}
    still, moving = (
        run(simulate(**OPTICS, **flaw, scan_shape=(32, 32)), **flaw, **how).validation
        for flaw in ({}, DESCAN)
    )
    assert moving.score > 0.85 * still.score


def test_a_result_of_a_region_predicts_with_the_descan_of_that_region(tmp_path):
    scan = simulate(**OPTICS, **DESCAN, scan_shape=(24, 24))
    run(scan, **DESCAN, region="8:16,8:16", output=tmp_path / "out.ptyr")
    result, frames = load_result(tmp_path / "out.ptyr"), scan.frames[8:16, 8:16].reshape(64, 32, 32)
    # The frames were fitted, so they must do at least as well as unseen ones did.
    least = result.validation.score - result.validation.standard_error
    assert metrics.validate(result, frames, result.positions).score > least
    of_an_earlier_release = replace(result, _instrument=None)
    assert metrics.validate(of_an_earlier_release, frames, result.positions).score > 0.9 * least


@pytest.fixture(scope="module")
def blurred():
    return simulate(**OPTICS | {"frame_size": 48}, scan_shape=(20, 20), detector_blur=2)


def test_a_study_scores_with_the_blur_that_its_run_has_fitted(blurred, tmp_path):
    how = {"factors": [1], "methods": ["adaptive"], "tune": False, "workers": 1}
    (row,) = run_study(blurred, output=tmp_path, **how).rows
    own = run(blurred).validation
    assert row["validation"] == pytest.approx(own.score, abs=3 * own.standard_error)


def test_a_trial_of_a_geometry_scores_with_the_blur_that_it_has_fitted(blurred):
    ready = prepare(blurred.frames, Settings.from_user(**blurred.settings))
    places = 1.2e-9 * ready.raster_indices.astype(float)
    whole = np.ones((48, 48), bool)
    scan = TrialScan(ready.frames.astype("f4"), places, whole, ready.disc, 1, np.zeros(400))
    found = scan.run(ready.geometry).prediction
    own = run(blurred, iterations=10).validation
    assert found.score == pytest.approx(own.score, abs=own.standard_error)


def test_positions_are_refined_with_the_solvers_jitter():
    """Under a defocused probe, a disc that trembles looks like a probe that does."""
    scan = simulate(scan_shape=(36, 36), every=2, frame_size=64, noise=False, fluence="400e/A2")
    rng = np.random.default_rng(0)
    moved = [
        np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(frame), rng.normal(0, 0.2, 2))).real
        for frame in ndimage.gaussian_filter(scan.frames.reshape(-1, 64, 64), (0, 1, 1))
    ]
    frames = rng.poisson(np.reshape(moved, scan.frames.shape).clip(0))
    result = run(scan, frames, refine_positions=True)
    assert result.report["jitter_px"] > 0.1 and result.report["position_change_px"] < 0.1


@pytest.mark.parametrize("method", ["adaptive", "epie"])
def test_a_held_out_frame_is_not_scored_where_it_has_placed_itself(method):
    """Nothing but the frame itself knows its random error, so no honest score can gain by it."""
    scan = simulate(**OPTICS, specimen="film", scan_shape=(16, 16))
    frames = scan.frames.reshape(-1, 32, 32)
    wrong = scan.positions + scan.pixel_size * np.random.default_rng(0).normal(0, 0.7, (256, 2))
    told = {name: value for name, value in scan.settings.items() if name != "step"}
    how = {"positions": wrong, "method": method, "workers": 1, "progress": False}
    result = reconstruct(frames, **told | how, refine_positions=True)
    errors = (result.positions - scan.positions) / scan.pixel_size
    assert errors.std(axis=0).max() < 0.35
    at_given = metrics.validate(result, frames, wrong - (wrong - result.positions).mean(axis=0))
    assert result.validation.score < at_given.score + 3 * result.validation.standard_error


def test_a_descan_that_is_not_there_does_not_lose_the_run():
    """Taking it out of the frames leaves pixels whose mean is negative."""
    scan = simulate(scan_shape=(14, 14), frame_size=32, step="0.9nm", fluence="600e/A2")
    assert np.isfinite(run(scan, descan="1,0,0,1", iterations=30).validation.score)
