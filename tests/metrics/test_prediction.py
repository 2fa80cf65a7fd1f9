"""`validate` predicts unseen frames with the instrument that the run had."""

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


@pytest.mark.parametrize(("side", "distance"), [(48, "3mm"), (42, "3mm"), (48, "-3mm")])
def test_the_near_field(side, distance):
    scan = simulate(**NEAR, frame_size=side, specimen="film")
    frames = scan.frames[..., ::-1, ::-1] if distance == "-3mm" else scan.frames
    assert unseen_score(scan, frames, focus_distance=distance) > 0.7
