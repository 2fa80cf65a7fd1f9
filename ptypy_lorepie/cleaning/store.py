"""The frames in memory, in the narrowest type that holds them."""

import math
import threading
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
        self.dtype = self._first_type = dtype
        self._shape = (count, side, side)
        self._reserve = reserve
        self._widening = threading.Lock()
        self._bytes = np.zeros(math.prod(self._shape) * dtype.itemsize, np.uint8)

    @property
    def frames(self) -> NDArray:
        """A view, which is void after the next `put`."""
        return self._view(self.dtype).reshape(self._shape)

    def holds(self, largest: NDArray) -> NDArray[np.bool_]:
        return largest <= (np.inf if self.dtype.kind == "f" else np.iinfo(self.dtype).max)

    def put(self, places: NDArray[np.intp], frames: NDArray) -> None:
        """Threads may call this at once, if their `frames` are all of one type."""
        if frames.dtype == self._first_type:
            self.frames[places] = frames
            return
        largest = float(frames.max(initial=0))
        with self._widening:
            if (needed := stored_type(self.dtype, largest)) != self.dtype:
                self._widen(needed)
            self.frames[places] = frames

    def keep(self, wanted: NDArray[np.bool_]) -> None:
        frames = self.frames
        kept = np.flatnonzero(wanted)
        for place in np.flatnonzero(kept != np.arange(len(kept))):
            frames[place] = frames[kept[place]]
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
