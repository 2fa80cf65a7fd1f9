import numpy as np
import pytest

from ptypy_lorepie.solver.adaptive.method import Adaptive
from ptypy_lorepie.solver.pie import Pie
from ptypy_lorepie.solver.positions import RefiningPositions


def errors_px(scan_case, method, jitter_px):
    scan = scan_case.experiment.with_margin(8).start()
    true = scan.centres_px.copy()
    scan.centres_px += np.random.default_rng(0).normal(0, jitter_px, true.shape)
    scan.nominal_px = scan.centres_px.copy()
    scan_case.run(RefiningPositions(method), scan, range(30))
    return (scan.centres_px - true).std(axis=0).mean()


@pytest.mark.parametrize("method", [Adaptive, lambda: Pie(0.1, 0.01)])
def test_misplaced_frames_are_found(case, method):
    assert errors_px(case(specimen="film", fluence="2000e/A2"), method(), 1.0) < 0.35


def test_right_positions_stay_at_low_dose(case):
    assert errors_px(case(), Adaptive(), 0.0) < 0.15
