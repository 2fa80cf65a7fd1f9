"""Sums of frames. Whole counts are added in the narrowest type that cannot overflow."""

from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from ..model.packed import PackedFrames, Stack, inside
from ..parallel.pool import WorkerPool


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


def summed(frames: Stack, rows: NDArray[np.intp] | slice = slice(None)) -> NDArray:
    """The sum of the frames at `rows`. Packed ones stay so."""
    held = PackedFrames.of(frames).subset(rows)
    is_whole = held.dtype.kind != "f"
    total = np.zeros(held.shape[1:], sum_type(held.dtype, len(held)) if is_whole else float)
    middle = inside(total, held.margin)
    for some in held.batches():
        dtype = sum_type(held.dtype, len(some)) if is_whole else float
        middle += some.middles[some.rows].sum(axis=0, dtype=dtype)
        if held.margin:
            pixels, values = some.events()
            np.add.at(total.reshape(-1), pixels, values.astype(total.dtype))
    return total


def summed_frame(frames: Stack, pool: WorkerPool) -> NDArray[np.float64]:
    """This rank's sum, whose bits do not depend on the number of threads."""
    if frames.dtype.kind == "f":
        return frames.sum(axis=0, dtype=float) if isinstance(frames, np.ndarray) else summed(frames)
    shares = np.array_split(np.arange(len(frames)), pool.workers)
    return np.sum(pool.map(partial(summed, frames), shares), axis=0, dtype=float)
