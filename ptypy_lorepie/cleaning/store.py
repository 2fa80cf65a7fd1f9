"""The frames in memory, in the narrowest type that holds them."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_COUNT_TYPES = tuple(np.dtype(name) for name in ("uint8", "uint16", "uint32"))
_MOVE_BYTES = 2**24


def stored_type(dtype: np.dtype, largest: float = 0) -> np.dtype:
    """The solver's type for a file of `dtype` in which no binned pixel exceeds `largest`."""
    if dtype.kind != "f":
        for counts in _COUNT_TYPES:
            if counts.itemsize >= min(dtype.itemsize, 4) and largest <= np.iinfo(counts).max:
                return counts
    return np.dtype(np.float32)


class FrameStore:
    """An array of frames that widens in place, so that it never exists twice."""

    def __init__(
        self, count: int, side: int, dtype: np.dtype, reserve: Callable[[np.dtype], object]
    ) -> None:
        """`reserve` is told of each wider type first, and may refuse it."""
        self.dtype = dtype
        self._shape = (count, side, side)
        self._reserve = reserve
        self._bytes = np.zeros(math.prod(self._shape) * dtype.itemsize, np.uint8)

    @property
    def frames(self) -> NDArray:
        """A view, which is void after the next `put`."""
        return self._view(self.dtype).reshape(self._shape)

    def holds(self, largest: NDArray) -> NDArray[np.bool_]:
        return largest <= (np.inf if self.dtype.kind == "f" else np.iinfo(self.dtype).max)

    def put(self, places: NDArray[np.intp], frames: NDArray) -> None:
        needed = stored_type(self.dtype, float(frames.max(initial=0)))
        if needed != self.dtype:
            self._widen(needed)
        self.frames[places] = frames

    def keep(self, wanted: NDArray[np.bool_]) -> None:
        frames = self.frames
        for place, index in enumerate(np.flatnonzero(wanted)):
            if place != index:
                frames[place] = frames[index]
        self._shape = (int(wanted.sum()), *self._shape[1:])

    def _view(self, dtype: np.dtype) -> NDArray:
        return self._bytes[: math.prod(self._shape) * dtype.itemsize].view(dtype)

    def _widen(self, dtype: np.dtype) -> None:
        self._reserve(dtype)
        size = math.prod(self._shape)
        self._bytes.resize(size * dtype.itemsize, refcheck=False)
        narrow, wide = self._view(self.dtype), self._view(dtype)
        # From the end, so that no value is overwritten before it has moved.
        for first in reversed(range(0, size, _MOVE_BYTES)):
            part = slice(first, first + _MOVE_BYTES)
            wide[part] = narrow[part].copy()
        self.dtype = dtype
