"""Sums of frames. Whole counts are added in the narrowest type that cannot overflow."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..parallel.pool import WorkerPool

_BATCH = 256
"""So many bytes add up in 16 bits."""


@cache
def sum_type(dtype: np.dtype, terms: int) -> np.dtype:
    if dtype.kind == "f":
        return dtype
    if dtype.itemsize == 8:
        return np.dtype(np.float64)
    limits = np.iinfo(dtype)
    return np.result_type(dtype, np.min_scalar_type((limits.min or limits.max) * terms))


def frame_totals(frames: NDArray) -> NDArray[np.float64]:
    if frames.dtype.kind == "f":
        return frames.sum(axis=(1, 2), dtype=float)
    # NumPy is quickest where it adds long rows to each other.
    terms = max(n for n in (1, 2, 4, 8, 16, 32, 64) if frames.shape[1] % n == 0)
    parts = frames.reshape(len(frames), terms, frames.shape[1] // terms * frames.shape[2])
    return parts.sum(axis=1, dtype=sum_type(frames.dtype, terms)).sum(axis=1, dtype=float)


def summed(frames: NDArray) -> NDArray:
    """The sum over the first axis."""
    return frames.sum(axis=0, dtype=sum_type(frames.dtype, len(frames)))


def summed_frame(frames: NDArray, pool: WorkerPool) -> NDArray[np.float64]:
    """This rank's sum, whose bits do not depend on the number of threads."""
    if frames.dtype.kind == "f":
        return frames.sum(axis=0, dtype=float)

    def of_share(share: NDArray) -> NDArray:
        total = np.zeros(frames.shape[1:])
        for first in range(0, len(share), _BATCH):
            total += summed(share[first : first + _BATCH])
        return total

    return np.sum(pool.map(of_share, np.array_split(frames, pool.workers)), axis=0)
