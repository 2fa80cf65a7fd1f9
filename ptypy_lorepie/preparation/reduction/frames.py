"""Frames cropped and binned, a few at a time."""

import math
from functools import reduce

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...cleaning.store import FrameStore, Packing, lit_count, stored_type
from ...model.packed import Stack
from ...parallel.memory import release_freed_memory
from ...parallel.pool import WorkerPool

_PIXELS_AT_ONCE = 2**21
_FRAMES_TO_GUESS_FROM = 64


def binned(images: NDArray, binning: int, dtype: DTypeLike = float) -> NDArray:
    """The sums over squares of the last two axes. Adding slices is far faster than `sum`."""

    def added(parts: list[NDArray]) -> NDArray:
        return reduce(lambda total, part: np.add(total, part, dtype=dtype), parts)

    rows = added([images[..., first::binning, :] for first in range(binning)])
    return np.asarray(added([rows[..., first::binning] for first in range(binning)]), dtype)


def binned_frames(
    frames: Stack, binning: int, mask: NDArray | None, pool: WorkerPool, crop: slice = slice(None)
) -> Stack:
    """New frames of the narrowest type that holds the sums, which are zero off the `mask`."""
    most = 0 if frames.dtype.kind == "f" else np.iinfo(frames.dtype).max * binning**2
    wide, count = stored_type(frames.dtype, most), len(frames)
    step = max(1, _PIXELS_AT_ONCE // math.prod(frames.shape[1:]))

    def summed(rows: slice) -> NDArray:
        sums = binned(frames[rows, crop, crop], binning, wide)
        return sums if mask is None else sums * mask

    def fill(first: int) -> None:
        sums = summed(slice(first, first + step))
        store.put(np.arange(first, first + len(sums)), sums)

    sample, dtype = summed(np.s_[:: count // _FRAMES_TO_GUESS_FROM + 1]), stored_type(frames.dtype)
    packing = Packing.smallest(lit_count(sample) / max(len(sample), 1), dtype, count)
    release_freed_memory()  # The new frames will lie beside the old, which is a run's peak.
    store = FrameStore(count, packing, dtype)
    pool.map(fill, range(0, count, step))
    return store.frames
