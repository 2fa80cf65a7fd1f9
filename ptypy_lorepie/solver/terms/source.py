"""Whether the frames ask for an incoherent source that a lone mode lacks.

A source of variance s^2 adds s^2 / 2 times the Laplacian over the scan to each frame. To first
order in the phase an object that is blurred as much does the same, so a fit hides the source in the
object. What it cannot hide is of second order, and is looked for in the residuals.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...model.instrument import Estimate
from ...model.scan import Scan
from ...priors.phase import phasor
from ..aperture import Pupil
from ..departures import Departures
from ..schedule import SOURCE_SWEEP
from ..score_test import Scores
from .term import Screened

_DOUBT, _HARMLESS = 3.0, 0.25
"""In standard errors, and in x. A few nanometres of a heavy specimen alone can give less."""
_NEIGHBOURS = ((-1, 0), (1, 0), (0, -1), (0, 1))


class MissingSource(Screened):
    """The share of the power that other modes would hold, where it is clear and harmful.

    For an aperture of radius k it is about x / (1 + x), with x = 2 pi^2 s^2 k^2.
    """

    name, when = "incoherence", (SOURCE_SWEEP,)
    nudge, changes_count = 0.05, 2
    most_frames = 48
    """On so many, a real detector's other flaws stay under five standard errors."""

    def is_open(self, scan: Scan) -> bool:
        return len(scan.probe) == 1 and Pupil.of(scan) is not None

    def changes(self, sample: Departures) -> Iterable[NDArray]:
        """The priors blur the object too, which shows in the residuals to first order."""
        scan = sample.scan
        moved = (scan.within_object(scan.centres_px + move) for move in _NEIGHBOURS)
        laplacian = sum(sample.derivative(replace(scan, centres_px=each), 1) for each in moved)
        sharper = replace(scan, obj=_sharpened(scan.obj, self.nudge))
        sharpening = sample.derivative(sharper, self.nudge)
        return np.stack([laplacian / 2 + sharpening, sharpening], axis=1)

    def estimate(self, scan: Scan, scores: Scores, first: int) -> Estimate | None:
        variance, pupil = super().estimate(scan, scores, first), Pupil.of(scan)
        if not (variance and variance.error and pupil):
            return None
        scale = 2 * (np.pi * pupil.rim_px / scan.probe.shape[-1]) ** 2
        ratio, error = scale * variance.value, scale * variance.error
        if not ratio > _HARMLESS + _DOUBT * error:
            return None
        return Estimate(ratio / (1 + ratio), "measured", error / (1 + ratio) ** 2)


def _sharpened(obj: NDArray, variance_px2: float) -> NDArray:
    """With a blur of this variance taken from its logarithm."""
    obj = np.where(obj == 0, np.float32(1e-6), obj)
    bend = np.prod([np.roll(obj, move, (1, 2)) / obj for move in _NEIGHBOURS], axis=0)
    # NumPy's complex logarithm and power take many times as long.
    return obj * np.abs(bend) ** (-variance_px2 / 2) * phasor(-variance_px2 / 2 * np.angle(bend))
