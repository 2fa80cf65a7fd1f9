"""Newton's step in the probe's aberrations.

Eight numbers stand out from the noise at a dose where the probe's pixels do not, and they can
cross many radians in a few sweeps.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...model.aberrations import TERMS
from ...model.forward import power, predict
from ...parallel.pool import WorkerPool
from ..aperture import COUNT, Pupil
from ..score_test import ScoreTest
from ..selection import few_corners
from .evaluation import Evaluation, total

GROUPS = [np.isin(np.arange(COUNT), places) for places in TERMS.values()]
"""The terms of each aberration."""
_NUDGE = 0.02
"""In radians, for finite differences."""
_OFFSET = 0.02
"""Of a bright pixel's counts."""


def curvature(pupil: Pupil, evaluations: Sequence[Evaluation], pool: WorkerPool) -> NDArray:
    """Gauss and Newton's matrix, sum dI dI^T / 2I over all frames, from a few of them."""
    probe = pupil.path.backward(pupil.field)
    probes = [probe, *(pupil.turned(probe, amounts) for amounts in _NUDGE * np.eye(COUNT))]
    matrix = np.zeros((COUNT, COUNT))
    for each in evaluations:
        few = each.scan.at(few_corners(each.corners))
        # Neither changes with the aberrations, and the offset stands for the background.
        few.instrument = few.instrument.without("descan", "background")
        frames, *others = pool.share(predict, [replace(few, probe=wave) for wave in probes])
        slopes = (others - frames) / (_NUDGE * np.sqrt(2 * (frames + _OFFSET * pupil.level)))
        slopes = slopes.reshape(COUNT, -1)
        matrix += (slopes @ slopes.T).astype(float) * len(each.corners) / len(frames)
    return matrix


def aberration_test(
    pupil: Pupil, evaluations: Sequence[Evaluation], matrix: NDArray
) -> tuple[ScoreTest, float]:
    """From the gradient over all frames. With it, the slope's covariance over the curvature."""
    first, second = total(each.gradients.probe for each in evaluations)
    frames = total(each.gradients.probe_illumination for each in evaluations).mean()
    scatter = np.sum(power(pupil.path.forward(first - second)) * pupil.weights)
    slope, noise = 2 * pupil.along(first + second).astype(float), float(2 * scatter / frames)
    return ScoreTest(slope, matrix, noise * matrix), noise
