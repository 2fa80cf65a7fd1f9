"""Frames cropped and binned, a few at a time."""

from functools import reduce

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...cleaning.store import stored_type
from ...parallel.pool import WorkerPool

_PIXELS_AT_ONCE = 2**21
_FRAMES_TO_GUESS_FROM = 64


def binned(images: NDArray, binning: int, dtype: DTypeLike = float) -> NDArray:
    """The sums over squares of the last two axes. Adding slices is far faster than `sum`."""

    def added(parts: list[NDArray]) -> NDArray:
        return reduce(lambda total, part: np.add(total, part, dtype=dtype), parts)

    rows = added([images[..., first::binning, :] for first in range(binning)])
    return np.asarray(added([rows[..., first::binning] for first in range(binning)]), dtype)


def binned_frames(frames: NDArray, binning: int, mask: NDArray | None, pool: WorkerPool) -> NDArray:
    """A new array of the narrowest type that holds the sums, which are zero off the `mask`."""
    most = 0 if frames.dtype.kind == "f" else np.iinfo(frames.dtype).max * binning**2
    wide = stored_type(frames.dtype, most)
    count, side = len(frames), frames.shape[-1] // binning
    step = max(1, _PIXELS_AT_ONCE // frames.shape[-1] ** 2)

    def fill(first: int) -> float:
        sums = binned(frames[first : first + step], binning, wide)
        stored[first : first + step] = sums if mask is None else sums * mask
        return float(sums.max())

    guess = binned(frames[:: count // _FRAMES_TO_GUESS_FROM + 1], binning, wide).max(initial=0)
    dtype = stored_type(frames.dtype, float(guess))
    while True:
        stored = np.empty((count, side, side), dtype)
        dtype = stored_type(dtype, max(pool.map(fill, range(0, count, step)), default=0))
        if dtype == stored.dtype:
            return stored
