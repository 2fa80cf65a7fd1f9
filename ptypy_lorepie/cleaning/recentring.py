"""Frames moved back to where they would lie without descan. Shifts wrap around."""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from ..model.packed import PackedFrames, Stack
from ..parallel.pool import WorkerPool
from .sums import summed

_TAPS = np.arange(-1, 3)
_BATCH_PIXELS, _GROUPS_AT_ONCE = 2**21, 8  # These bound the memory.
_STEPS_PER_PX = 16
"""Frames with nearly one shift are added first. That blurs their mean by 0.02 pixels, rms."""


def recentred_mean(
    frames: Stack, shifts_px: NDArray, mask: NDArray, pool: WorkerPool
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The mean of all ranks' frames, each moved back by its shift, and where it is known.

    Cubic Lagrange interpolation keeps the second moment, so the rim is no wider than in one frame.
    """
    steps = np.rint(shifts_px * _STEPS_PER_PX).astype(int)
    batch, held = max(1, _BATCH_PIXELS // mask.size), PackedFrames.of(frames)

    def moved_back(rows: NDArray) -> NDArray:
        """Sum frames that share the whole pixels of their shift."""
        whole = steps[rows[0]] // _STEPS_PER_PX
        alike = [rows[places] for places in _groups(steps[rows])]
        down, across = map(
            _lagrange, (steps[[each[0] for each in alike]] / _STEPS_PER_PX - whole).T
        )
        weights = (down[:, None] * across).reshape(len(_TAPS) ** 2, -1)
        images = np.zeros((len(weights), *mask.shape), np.float32)
        for some in _batches(np.arange(len(alike)), batch):
            totals = np.array([summed(held, alike[number]) for number in some], np.float32)
            images += np.tensordot(weights[:, some].astype(np.float32), totals, 1)
        shares, sums = weights @ [len(each) for each in alike], np.zeros((2, *mask.shape))
        for tap, image, share in zip(product(_TAPS, _TAPS), images, shares, strict=True):
            sums += np.roll([image * mask, share * mask], -whole - tap, (1, 2))
        return sums

    sums, groups = np.zeros((2, *mask.shape)), _groups(steps // _STEPS_PER_PX)
    for first in range(0, len(groups), _GROUPS_AT_ONCE):
        sums += sum(pool.map(moved_back, groups[first : first + _GROUPS_AT_ONCE]))
    counts, seen = pool.sum(sums)
    known = seen > seen.max() / 2
    return np.divide(counts, seen, out=np.zeros(mask.shape), where=known).clip(0), known


def _groups(keys: NDArray) -> list[NDArray[np.intp]]:
    """The places of equal rows."""
    order = np.lexsort(keys.T)
    cuts = np.flatnonzero(np.diff(keys[order], axis=0).any(axis=1)) + 1
    return np.split(order, cuts) if len(order) else []


def _batches(rows: NDArray, size: int) -> list[NDArray]:
    return [rows[first : first + size] for first in range(0, len(rows), size)]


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
