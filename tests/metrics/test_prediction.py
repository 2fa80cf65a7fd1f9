"""`validate` predicts unseen frames with the instrument that the run had."""

from dataclasses import replace

import numpy as np
import pytest

from ptypy_lorepie import metrics, reconstruct, simulate

NEAR = {"focus_distance": "3mm", "energy": "12keV", "xray": True, "scan_shape": (9, 9)}


def unseen_score(scan, frames, **keywords):
    """Of a run on every second row and column, for the frames between them."""
    settings = scan.settings | {"every": 2, "workers": 1, "progress": False} | keywords
    result = reconstruct(frames, **settings)
    places = scan.positions.reshape(*frames.shape[:2], 2)[1:-1:2, 1:-1:2].reshape(-1, 2)
    return metrics.validate(result, np.concatenate(frames[1:-1:2, 1:-1:2]), places).score


@pytest.mark.parametrize("side", [48, 42])
def test_the_truth_predicts_the_near_field(side):
    scan = simulate(**NEAR, frame_size=side, detector_pixel="80urad", step="0.72um", noise=False)
    run = reconstruct(scan.frames, **scan.settings, iterations=1, workers=1, progress=False)
    probe = np.pad(scan.probe, (run.probe.shape[-1] - side) // 2, mode="edge")[None]
    truth = replace(run, obj=scan.obj, origin=scan.origin, probe=probe)
    # Fringes reach the rim from beyond the probe's window.
    middle = np.pad(np.ones((side - 10, side - 10), bool), 5)
    frames = np.concatenate(scan.frames)
    assert metrics.validate(truth, frames, scan.positions, mask=middle).score > 0.99


def test_an_image_that_has_passed_through_the_focus():
    scan = simulate(**NEAR, frame_size=32, specimen="film")
    upright = unseen_score(scan, scan.frames, iterations=10)
    turned = unseen_score(scan, scan.frames[..., ::-1, ::-1], iterations=10, focus_distance="-3mm")
    assert turned == pytest.approx(upright, abs=0.01) and upright > 0.4
