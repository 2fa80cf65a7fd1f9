"""Whether the frames ask for an incoherent source that a lone mode lacks.

A source of variance s^2 adds s^2 / 2 times the Laplacian over the scan to each frame. To first
order in the phase an object that is blurred as much does the same, so a fit hides the source in the
object. What it cannot hide is of second order, and is looked for in the residuals.
"""

import numpy as np
from numpy.typing import NDArray

from ...model.forward import ForwardModel, patch_at, shifted
from ...parallel.pool import WorkerPool
from ...priors.phase import phasor
from ..gradient_pass import rounded_shifts
from ..validation import by_position
from .evaluation import Evaluation
from .noise_model import distinct

_FRAMES, _FEWEST_FRAMES = 48, 16
_DOUBT, _HARMLESS = 3.0, 0.25
"""In standard errors, and in x. A few nanometres of a heavy specimen alone can give less."""
_SURE = 5.0
"""A real detector's other flaws reach three standard errors."""
_NEIGHBOURS = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])
_NUDGE = 0.05
"""In square pixels, for a finite difference."""
_LEAST_VARIANCE = 0.05
"""Of the average pixel's mean."""


def missing_modes(evaluation: Evaluation, rim_px: float, pool: WorkerPool) -> float:
    """The share of the power that other modes would hold, or 0 unless it is clear and harmful.

    For an aperture of radius k it is about x / (1 + x), with x = 2 pi^2 s^2 k^2.
    """
    scale = 2 * (np.pi * rim_px / evaluation.scan.probe.shape[-1]) ** 2
    ratio, error = (scale * each for each in _missing_variance(evaluation, pool))
    is_clear = ratio > max(_SURE * error, _HARMLESS + _DOUBT * error)
    return ratio / (1 + ratio) if is_clear else 0.0


def _missing_variance(evaluation: Evaluation, pool: WorkerPool) -> tuple[float, float]:
    """s^2 in square pixels, by least squares on a few frames, and its standard error."""
    scan, model = evaluation.scan, ForwardModel.of(evaluation.scan)
    corners, last = (
        distinct(evaluation.corners),
        np.subtract(scan.obj.shape, scan.probe.shape),
    )
    corners = corners[((corners > 0) & (corners < last[1:])).all(axis=1)]
    if len(corners) < _FEWEST_FRAMES:
        return 0.0, np.inf
    picked = corners[np.random.default_rng(0).permutation(len(corners))[:_FRAMES]]
    own, shifts = scan.corners(), rounded_shifts(scan.shifts_px())

    def of_frame(number: int) -> tuple[NDArray, NDArray]:
        probe, descan = shifted(scan.probe, shifts[number]), scan.descan_px(own[number])
        patch = patch_at(scan.obj, own[number], probe.shape)
        around = [patch_at(scan.obj, own[number] + move, probe.shape) for move in _NEIGHBOURS]
        bend = np.prod(_nonzero(np.array(around)) / _nonzero(patch), axis=0)
        # NumPy's complex logarithm and power take many times as long.
        bent = np.abs(bend) ** (-_NUDGE / 2) * phasor(-_NUDGE / 2 * np.angle(bend))
        frame, sharper, *others = (
            model.frame(probe, each, descan) for each in (patch, patch * bent, *around)
        )
        sharpening = (sharper - frame) / _NUDGE
        change = (sum(others) - 4 * frame) / 2 + sharpening
        valid = True if (mask := scan.mask(number)) is None else mask
        images = np.array([frame, scan.frames[number] - frame, change, sharpening]) * valid
        return np.reshape(scan.centres_px, (-1, 2))[number], images

    key = np.array([scan.obj.shape[2], 1])
    numbers = np.flatnonzero(np.isin(own @ key, picked @ key)).tolist()
    rows = pool.for_frames(scan.probe.shape).map(of_frame, numbers)
    centres, images = map(
        np.array, zip(*(r for part in pool.gather(rows) for r in part), strict=True)
    )
    images = images[by_position(centres)].reshape(len(images), 4, -1).astype(float)
    # What all frames share may as well be a background.
    means = images.mean(axis=0)
    deviation = np.sqrt(means[0] + np.abs(means[1]).mean() + _LEAST_VARIANCE * means[0].mean())
    _, residuals, changes, sharpenings = ((images - means) / deviation).swapaxes(0, 1)
    # The priors blur the object too, which shows in the residuals to first order.
    changes -= (
        sharpenings * np.vdot(sharpenings, changes) / (np.vdot(sharpenings, sharpenings) or 1)
    )
    products, squares = (residuals * changes).sum(axis=1), (changes**2).sum(axis=1)
    if not squares.sum() > 0:
        return 0.0, np.inf
    variance = products.sum() / squares.sum()
    return float(variance), float(np.linalg.norm(products - variance * squares) / squares.sum())


def _nonzero(patch: NDArray) -> NDArray:
    return np.where(patch == 0, np.float32(1e-6), patch)
