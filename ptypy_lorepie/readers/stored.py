"""Named arrays inside a file, known by shape and type before any value is read."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..findings import Finding
from ..reading import truncated
from .binary import Bytes
from .limits import check_array, show_shape


class Stored(ABC):
    """An array in a file. `layout` is its shape in the order of storage, slowest axis first."""

    suits_threads = False
    """Whether several may read rows at once."""
    can_grow = False
    """Whether it was made to be extended."""
    findings: tuple[Finding, ...] = ()
    """What the user should know if this array is read as the frames."""

    def __init__(
        self, file: str, name: str, layout: Sequence[int], dtype: DTypeLike, column_major: bool
    ) -> None:
        self.name = name
        self.label = f"{file}:{name}" if name else file
        self.layout = tuple(int(side) for side in layout)
        self.dtype = np.dtype(dtype)
        self.column_major = column_major

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the program which wrote the array shows."""
        return self.layout[::-1] if self.column_major else self.layout

    @property
    def sides(self) -> tuple[int, ...]:
        """The shape without its axes of length 1."""
        return tuple(side for side in self.shape if side != 1)

    @property
    def leaf(self) -> str:
        """The last part of the name, in lower case."""
        return self.name.replace(".", "/").rpartition("/")[2].lower()

    @property
    def unit(self) -> str:
        return ""

    def __str__(self) -> str:
        return f"{self.name} ({show_shape(self.shape)}, {self.dtype.name})"

    def load(self) -> NDArray:
        """The whole array, indexed as `shape` says."""
        check_array(self.label, self.shape, self.dtype.itemsize)
        self.check()
        values = self.rows(0, np.zeros(1, np.intp)).reshape(self.layout)
        return values.T if self.column_major else values

    @abstractmethod
    def check(self) -> None:
        """Refuse an array whose values cannot be had."""

    @abstractmethod
    def rows(self, split: int, indices: NDArray[np.intp]) -> NDArray:
        """Rows of the matrix whose row index runs over `layout[:split]`, in native byte order."""

    def chunk_numbers(self, split: int, indices: NDArray[np.intp]) -> NDArray[np.intp]:
        """Rows with the same number are compressed together, and are best read together."""
        return indices

    def _empty_rows(self, split: int, count: int) -> NDArray:
        return np.empty((count, math.prod(self.layout[split:])), self.dtype.newbyteorder("="))


class PlainArray(Stored):
    """Values one after another, from byte `offset` on. `end` is where the room for them ends."""

    def __init__(
        self,
        content: Bytes,
        name: str,
        shape: Sequence[int],
        dtype: DTypeLike,
        offset: int,
        end: int,
        column_major: bool = False,
    ) -> None:
        layout = shape[::-1] if column_major else shape
        super().__init__(content.name, name, layout, dtype, column_major)
        self._content = content
        self._offset = offset
        self._end = end

    def check(self) -> None:
        needed = self._offset + math.prod(self.layout) * self.dtype.itemsize
        if needed > self._end:
            claim = f" (its header says {show_shape(self.shape)}, {self.dtype.name})"
            raise truncated(self.label, needed, self._end, more=claim)

    def rows(self, split: int, indices: NDArray[np.intp]) -> NDArray:
        rows = self._empty_rows(split, len(indices))
        size = rows.shape[1] * self.dtype.itemsize
        for row, index in zip(rows, indices.tolist(), strict=True):
            row[...] = np.frombuffer(
                self._content.read(self._offset + index * size, size), self.dtype
            )
        return rows
