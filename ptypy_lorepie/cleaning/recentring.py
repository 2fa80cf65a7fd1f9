"""Frames moved back to where they would lie without descan. Shifts wrap around."""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from ..parallel.pool import WorkerPool

_TAPS = np.arange(-1, 3)
_BATCH_PIXELS = 2**22


def recentred_mean(
    frames: NDArray, shifts_px: NDArray, mask: NDArray, pool: WorkerPool
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The mean of all ranks' frames, each moved back by its shift, and where it is known.

    Cubic Lagrange interpolation keeps the second moment, so the rim is no wider than in one frame.
    """
    sums = np.zeros((2, *mask.shape))
    wholes, groups = np.unique(np.floor(shifts_px).astype(int), axis=0, return_inverse=True)
    for number, whole in enumerate(wholes):
        members = np.flatnonzero(groups.ravel() == number)
        for batch in np.array_split(members, 1 + len(members) * mask.size // _BATCH_PIXELS):
            down, across = (_lagrange(part) for part in (shifts_px[batch] - whole).T)
            weights = (down[:, None] * across).reshape(len(_TAPS) ** 2, -1)
            images = np.tensordot(weights.astype(np.float32), frames[batch], 1)
            for tap, image, weight in zip(product(_TAPS, _TAPS), images, weights, strict=True):
                sums += np.roll([image * mask, weight.sum() * mask], -whole - tap, (1, 2))
    counts, seen = pool.sum(sums)
    known = seen > seen.max() / 2
    return np.divide(counts, seen, out=np.zeros(mask.shape), where=known).clip(0), known


def recentred(frames: NDArray, shifts_px: NDArray, mask: NDArray, mean: NDArray) -> NDArray:
    """Each frame moved back by linear interpolation. What `mask` hid is taken from `mean`."""
    moved = np.empty(frames.shape, np.float32)
    hidden = None if mask.all() else (~mask).astype(np.float32)
    for target, frame, shift in zip(moved, frames, shifts_px, strict=True):
        target[:] = _moved_back(frame.astype(np.float32) * mask, shift)
        if hidden is not None:
            target += mean * _moved_back(hidden, shift)
    return moved


def _moved_back(image: NDArray, shift_px: NDArray) -> NDArray:
    for axis, distance in enumerate(shift_px):
        whole, part = divmod(float(distance), 1)
        image = np.roll(image, -int(whole), axis)
        image += part * (np.roll(image, -1, axis) - image)
    return image


def _lagrange(at: NDArray) -> NDArray:
    """The weight of each of the taps, (tap, point)."""
    return np.array(
        [
            np.prod([(at - other) / (tap - other) for other in _TAPS if other != tap], 0)
            for tap in _TAPS
        ]
    )
