"""The one interface behind which every format hands out its frames."""

import math
import threading
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ..errors import InputError
from ..reading import explained
from .header import Header
from .limits import BLOCK_BYTES, check_cube, show_shape


class NoFrames(InputError):
    """The file is sound, but what it holds is no frames."""


class FrameSource(AbstractContextManager["FrameSource"]):
    """Diffraction frames, numbered in scan order and read only when they are asked for."""

    def __init__(self, name: str, shape: Sequence[int], dtype: DTypeLike) -> None:
        """`shape` is (slow, fast, row, column) or (frame, row, column).

        Scan axes of length 1 are dropped, so (1, n, row, column) is a flat stack with a `line`.
        """
        scan = [int(side) for side in shape[:-2] if side != 1]
        if len(shape) < 2 or len(scan) > 2:
            raise (NoFrames if len(shape) < 2 else InputError)(
                f"{name} has shape {show_shape(shape)}. Frames come as (slow, fast, row, column) "
                "or (frame, row, column): save one scan in one of these shapes."
            )
        self.name = name
        self.description = name
        self.header = Header()
        self.scan_shape = (scan[0], scan[1]) if len(scan) == 2 else None
        self.line = line_of(shape[:-2])
        """(1, n) or (n, 1), if the file lays a flat stack out so."""
        self.count = math.prod(scan)
        self.can_grow = False
        """Whether its writer could append rows, since nothing in the file fixes their number."""
        self.promised = 0
        """The count that the detector was set to, where fewer frames may yet be the whole scan."""
        self.parts: tuple[tuple[int, ...], ...] = ()
        """The scan axes of each file, if stacks are joined only because they share a folder."""
        self.frame_shape = (int(shape[-2]), int(shape[-1]))
        self.dtype = np.dtype(dtype).newbyteorder("=")
        self.resources = ExitStack()
        self._one_at_a_time: AbstractContextManager[Any] = threading.RLock()
        check_cube(name, self.count, self.frame_shape)
        if self.dtype.kind not in "buif":
            raise NoFrames(
                f"{name} holds {self.dtype.name} values, but frames are real intensities. "
                "Choose or save the detector's counts."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return (*(self.scan_shape or (self.count,)), *self.frame_shape)

    @property
    def frame_bytes(self) -> int:
        return math.prod(self.frame_shape) * self.dtype.itemsize

    def read(self, indices: ArrayLike) -> NDArray:
        """A new array of the frames with these flat indices, in the order given.

        Threads may call this at once.
        """
        wanted = self._checked(indices)
        if not len(wanted):
            return np.empty((0, *self.frame_shape), self.dtype)
        with self._one_at_a_time, explained(self.name):
            return self._frames(wanted)

    def batches(self, indices: ArrayLike) -> Iterator[NDArray[np.intp]]:
        """The places in `indices` that `blocks` reads together."""
        return self._batches(self._checked(indices))

    def blocks(self, indices: ArrayLike) -> Iterator[tuple[NDArray[np.intp], NDArray]]:
        """Yield `(places, frames)`, where `frames` are those of `indices[places]`.

        The blocks are small, and come in the order in which the file is quickest to read.
        """
        wanted = self._checked(indices)
        for places in self._batches(wanted):
            yield places, self.read(wanted[places])

    def mean(self, most: int | None = None) -> NDArray[np.float64]:
        """The mean of all frames, or of the first `most`."""
        count = min(self.count, most or self.count)
        total = np.zeros(self.frame_shape)
        for _, frames in self.blocks(np.arange(count)):
            total += frames.sum(axis=0, dtype=float)
        return total / count

    def __exit__(self, *exception: Any) -> None:
        self.resources.__exit__(*exception)

    def _frames(self, indices: NDArray[np.intp]) -> NDArray:
        frames = np.empty((len(indices), *self.frame_shape), self.dtype)
        self._fill(frames, indices)
        return frames

    @abstractmethod
    def _fill(self, frames: NDArray, indices: NDArray[np.intp]) -> None:
        """Put frame `indices[k]` into `frames[k]`."""

    def _batches(self, indices: NDArray[np.intp]) -> Iterator[NDArray[np.intp]]:
        order = np.argsort(indices, kind="stable")
        size = max(1, BLOCK_BYTES // self.frame_bytes)
        return (order[start : start + size] for start in range(0, len(order), size))

    def _checked(self, indices: ArrayLike) -> NDArray[np.intp]:
        wanted = np.asarray(indices, np.intp).ravel()
        if len(wanted) and not 0 <= wanted.min() <= wanted.max() < self.count:
            raise IndexError(f"{self.name} has frames 0 to {self.count - 1} only")
        return wanted


def line_of(scan: Sequence[int]) -> tuple[int, int] | None:
    """The scan's shape, if it has two axes and only one of them is longer than 1."""
    is_line = len(scan) == 2 and min(scan) == 1 < max(scan)
    return (int(scan[0]), int(scan[1])) if is_line else None


class ArrayFrames(FrameSource):
    """Anything with a shape, a type and NumPy's indexing. It is never copied whole.

    What a masked array hides is read as NaN, which the cleaning knows as a missing reading.
    """

    def __init__(self, array: Any) -> None:
        self._hides = np.ma.is_masked(array)
        dtype = np.result_type(array.dtype, np.float32) if self._hides else array.dtype
        super().__init__("the array", array.shape, dtype)
        self._array = array

    def _fill(self, frames: NDArray, indices: NDArray[np.intp]) -> None:
        scan_axes = self._array.shape[:-2]
        if type(self._array) is np.ndarray and scan_axes:
            frames[...] = self._array[np.unravel_index(indices, scan_axes)]
            return
        for frame, index in zip(frames, indices, strict=True):
            values = self._array[tuple(map(int, np.unravel_index(index, scan_axes)))]
            frame[...] = values
            if self._hides:
                frame[np.ma.getmaskarray(values)] = np.nan
