"""Frames in an array that the caller already has."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .source import FrameSource


class ArrayFrames(FrameSource):
    """Anything with a shape, a type and NumPy's indexing. It is never copied whole."""

    def __init__(self, array: Any, name: str = "the array") -> None:
        super().__init__(name, array.shape, array.dtype)
        self._array = array

    def _fill(self, frames: NDArray, indices: NDArray[np.intp]) -> None:
        scan_axes = self._array.shape[:-2]
        for frame, index in zip(frames, indices, strict=True):
            frame[...] = self._array[tuple(map(int, np.unravel_index(index, scan_axes)))]
