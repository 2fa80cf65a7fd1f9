"""A stored array as frames, wherever its detector axes are and whichever way it is stored."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import nullcontext
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .binary import Scratch
from .limits import BLOCK_BYTES
from .source import FrameSource
from .stored import Stored

_CACHED_BYTES = 2**22
"""Frames are cleaned quickest in batches that stay in the processor's cache."""
_CELLS = 8
# A slice along one detector axis and one scan axis reaches 7/3, so that this proves a pattern.
_CERTAIN_CONTRAST = 4.0


def frames_of(array: Stored, detector_first: bool = False) -> FrameSource:
    """`detector_first` says that `array.shape` is (row, column, ...), not (..., row, column)."""
    sides = array.sides if len(array.sides) >= 2 else array.shape
    shape = (*sides[2:], *sides[:2]) if detector_first else sides
    in_one_piece = detector_first == array.column_major or len(sides) <= 2
    source = (_WholeFrames if in_one_piece else _ScatteredFrames)(array, shape)
    array.check()
    return source


def split_after(array: Stored, axes: int) -> int:
    """The place in `array.layout` with this many axes before it, not counting those of length 1."""
    long_axes = [axis for axis, side in enumerate(array.layout) if side != 1]
    return long_axes[axes] if 0 < axes < len(long_axes) else 0


class _ArrayInFile(FrameSource):
    def __init__(self, array: Stored, shape: tuple[int, ...]) -> None:
        super().__init__(array.label, shape, array.dtype)
        self._array = array
        self.can_grow = array.can_grow
        self._split = split_after(array, len(array.sides) - 2)

    def _fill(self, frames: NDArray, indices: NDArray[np.intp]) -> None:
        stored = self._stored_indices(indices)
        as_stored = frames.swapaxes(1, 2) if self._array.column_major else frames
        for places in self._batches(indices):
            as_stored[places] = self._rows(stored[places]).reshape(-1, *as_stored.shape[1:])

    def _stored_indices(self, indices: NDArray[np.intp]) -> NDArray[np.intp]:
        if self._array.column_major and self.scan_shape:
            slow, fast = np.divmod(indices, self.scan_shape[1])
            return fast * self.scan_shape[0] + slow
        return indices

    @abstractmethod
    def _rows(self, stored: NDArray[np.intp]) -> NDArray:
        """The pixels of these frames, in the order of storage."""


class _WholeFrames(_ArrayInFile):
    """Each frame's pixels lie together."""

    def __init__(self, array: Stored, shape: tuple[int, ...]) -> None:
        super().__init__(array, shape)
        if array.suits_threads:
            self._one_at_a_time = nullcontext()

    def _frames(self, indices: NDArray[np.intp]) -> NDArray:
        if self._array.column_major or self._split == 0:
            return super()._frames(indices)
        return self._rows(indices).reshape(-1, *self.frame_shape)

    def _batches(self, indices: NDArray[np.intp]) -> Iterator[NDArray[np.intp]]:
        stored = self._stored_indices(indices)
        return _batches_of_chunks(self._array, self._split, stored, _CACHED_BYTES)

    def _rows(self, stored: NDArray[np.intp]) -> NDArray:
        return self._array.rows(self._split, stored)


class _ScatteredFrames(_ArrayInFile):
    """Each detector pixel's values lie together, so that every frame is spread over the file.

    One pass turns the file, a slab of pixels at a time, into scratch space. Without it each
    request would cost a pass of its own.
    """

    @cached_property
    def _turned(self) -> tuple[Scratch, list[NDArray[np.intp]]]:
        scratch = Scratch(self.name, self.resources)
        split = split_after(self._array, 2)
        slabs = list(_batches_of_chunks(self._array, split, np.arange(math.prod(self.frame_shape))))
        for pixels in slabs:
            scratch.append(np.ascontiguousarray(self._array.rows(split, pixels).T).data)
        return scratch, slabs

    def _batches(self, indices: NDArray[np.intp]) -> Iterator[NDArray[np.intp]]:
        return super()._batches(self._stored_indices(indices))

    def _rows(self, stored: NDArray[np.intp]) -> NDArray:
        scratch, slabs = self._turned
        rows = np.empty((len(stored), math.prod(self.frame_shape)), self.dtype)
        first, span = int(stored.min()), int(np.ptp(stored)) + 1
        offset = 0
        for pixels in slabs:
            size = len(pixels) * self.dtype.itemsize
            slab = np.frombuffer(scratch.read(offset + first * size, span * size), self.dtype)
            rows[:, pixels] = slab.reshape(span, -1)[stored - first]
            offset += self.count * size
        return rows


def _batches_of_chunks(
    array: Stored, split: int, indices: NDArray[np.intp], usual_bytes: int = BLOCK_BYTES
) -> Iterator[NDArray[np.intp]]:
    """Places in `indices`, in batches that unpack each compressed chunk once if memory allows."""
    numbers = array.chunk_numbers(split, indices)
    order = np.lexsort((indices, numbers))
    ends = np.append(np.flatnonzero(np.diff(numbers[order])) + 1, len(order))
    row_bytes = math.prod(array.layout[split:]) * array.dtype.itemsize
    size, most = (max(1, room // row_bytes) for room in (usual_bytes, BLOCK_BYTES))
    start = 0
    while start < len(order):
        first_end = np.searchsorted(ends, start, "right")
        last_end = max(first_end, np.searchsorted(ends, start + size, "right") - 1)
        stop = min(int(ends[last_end]), start + 4 * most)
        yield order[start:stop]
        start = stop


def detector_comes_first(array: Stored) -> bool | None:
    """Whether `array.shape` is (row, column, ...). None if the values do not tell.

    A diffraction pattern is far brighter in its middle than along its edge (or the reverse, with
    zero frequency in the corner). An image of the scan is not: the specimen absorbs little.
    """
    sides = [side for side in array.layout if side != 1]
    if len(sides) not in (3, 4):
        return None
    inner = _contrast(_inner_image(array, sides)) if min(sides[-2:]) >= _CELLS else 1.0
    if inner > _CERTAIN_CONTRAST:
        return array.column_major
    outer = _contrast(_outer_image(array, sides)) if min(sides[:2]) >= _CELLS else 1.0
    if outer > max(2 * inner, _CERTAIN_CONTRAST):
        return not array.column_major
    return array.column_major if inner > 1.5 * outer else None


def _inner_image(array: Stored, sides: list[int]) -> NDArray:
    """The two fastest axes in coarse cells, summed over a few places along the others' diagonal."""
    diagonal = [[int(side * part) for part in (0, 0.4, 0.5, 0.6)] for side in sides[:-2]]
    places = np.ravel_multi_index(diagonal, sides[:-2])
    rows = array.rows(split_after(array, len(sides) - 2), np.unique(places))
    image = _counts(rows).sum(0).reshape(sides[-2:])
    bands = np.array_split(image, _CELLS)
    return np.array([[cell.mean() for cell in np.array_split(b, _CELLS, axis=1)] for b in bands])


def _outer_image(array: Stored, sides: list[int]) -> NDArray:
    """The two slowest axes at a coarse grid of places, summed over the others."""
    down, across = (np.linspace(0, side - 1, _CELLS).round().astype(np.intp) for side in sides[:2])
    split = split_after(array, 2)
    return np.array([_counts(array.rows(split, y * sides[1] + across)).sum(1) for y in down])


def _counts(values: NDArray) -> NDArray:
    return np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0).clip(0, 1e30)


def _contrast(image: NDArray) -> float:
    """The ratio, at least 1, between the middle and the edge. One hot cell does not count."""
    image = np.minimum(image, np.sort(image, axis=None)[-2]).astype(float)
    middle = image[1:-1, 1:-1]
    edge = (image.sum() - middle.sum()) / (image.size - middle.size)
    dim, bright = sorted((middle.mean(), edge))
    return bright / dim if dim > 0 else math.inf if bright > 0 else 1.0
