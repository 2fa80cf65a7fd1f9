"""Frames that arrive while the adaptive method runs."""

import numpy as np
import pytest

from ptypy_lorepie.solver.adaptive import evaluation

ENGINE = {"name": "AdaptiveLoRePIE", "numiter": 60, "random_seed": 0}


@pytest.fixture(scope="module")
def live(ptypy):
    """The run, and for each sweep the frames that it fitted and those that it held out."""
    import xray

    sweeps, gradient_pass = [], evaluation.gradient_pass

    def spied(scan, *more):
        halves, frames = more[-2], np.array([hash(frame.tobytes()) for frame in scan.frames])
        if scan.exits is not None:  # A trial on the side has none.
            sweeps.append((set(frames[halves >= 0]), set(frames[halves < 0])))
        return gradient_pass(scan, *more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(evaluation, "gradient_pass", spied)
        return xray.run(ENGINE, scans=[xray.scan(side=10, trickle=10)]), sweeps


def test_no_frame_is_held_out_once_it_has_been_fitted(live):
    fitted = set()
    for now, held_out in live[1]:
        assert not held_out & fitted
        fitted |= now
    assert len(fitted) == 100 and len(live[1][0][0]) < 30
    assert live[0].runtime.lorepie["e0"]["validation"]["frames"] == 12


def test_the_method_goes_on_and_ends_as_well_as_with_all_frames_at_once(live, xray):
    ptycho, sweeps = live
    # The half phases take no pass of their own.
    assert ptycho.runtime.lorepie["e0"]["sweeps"] == len(sweeps)
    at_once = xray.run(ENGINE, scans=[xray.scan(side=10)])
    assert xray.errors(ptycho)[-1, 0] < 1.05 * xray.errors(at_once)[-1, 0]
