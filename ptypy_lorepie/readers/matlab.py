"""MATLAB files up to version 7. SciPy reads a variable only whole, so this finds its bytes."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..reading import truncated
from .binary import PIECE_BYTES, Bytes, Unpacked
from .container import Container
from .stored import PlainArray, Stored

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = {1: "b", 2: "B", 3: "h", 4: "H", 5: "i4", 6: "u4", 7: "f", 9: "d", 12: "i8", 13: "u8"}
_STRUCT_CLASS, _NUMERIC_CLASSES, _COMPLEX_FLAG = 2, range(6, 16), 0x800


class MatlabFile(Container):
    def usual_order(self, array: Stored) -> bool:
        """MATLAB's users put the detector first, but SciPy's save NumPy's order: go by shape."""
        first, last = array.sides[:2], array.sides[-2:]
        if len(array.sides) == 3 and (first[0] == first[1]) != (last[0] == last[1]):
            return first[0] == first[1]
        return len(array.sides) > 2 and min(first) >= min(last)


def open_matlab(name: str, path: Path, resources: ExitStack) -> Container:
    content = Bytes(name, path.open("rb"), resources)
    order = "<" if content.read(_HEADER_BYTES - 2, 2) == b"IM" else ">"
    arrays: list[Stored] = []
    offset = _HEADER_BYTES
    while offset + 8 <= content.size:
        kind, size = struct.unpack(f"{order}II", content.read(offset, 8))
        if offset + 8 + size > content.size:
            raise truncated(name, offset + 8 + size, content.size, at_least=True)
        if kind == _COMPRESSED:
            unpacked = Unpacked(name, _inflated(content, offset + 8, size), resources)
            arrays += _variable(_Elements(unpacked, order, 0))
        elif kind == _MATRIX:
            arrays += _variable(_Elements(content, order, offset))
        offset += 8 + size
    return MatlabFile(name, "MATLAB", arrays)


class _Elements:
    """A cursor over tagged elements."""

    def __init__(self, content: Bytes, order: str, offset: int) -> None:
        self.content, self.order, self.offset = content, order, offset

    def skip(self) -> tuple[int, int, int]:
        """Pass the next element, and return its kind, start and size."""
        kind, size = struct.unpack(f"{self.order}II", self.content.read(self.offset, 8))
        if kind >> 16:  # Up to four bytes share the tag's eight.
            self.offset += 8
            return kind & 0xFFFF, self.offset - 4, kind >> 16
        start = self.offset + 8
        self.offset = start + size + -size % 8
        return kind, start, size

    def take(self) -> bytes:
        _, start, size = self.skip()
        if size > PIECE_BYTES:
            raise ValueError(f"a variable's description claims {size:,} bytes")
        return self.content.read(start, size)

    def integers(self) -> list[int]:
        return np.frombuffer(self.take(), f"{self.order}i4").tolist()

    def array(self, name: str, shape: list[int]) -> PlainArray:
        # Whole numbers are often stored in a narrower type than the variable's own.
        kind, start, size = self.skip()
        dtype = self.order + _NUMBERS[kind]
        return PlainArray(self.content, name, shape, dtype, start, start + size, column_major=True)


def _variable(outer: _Elements, name: str = "") -> list[Stored]:
    """The numeric arrays in the next matrix element: itself, or the fields of a struct."""
    _, start, size = outer.skip()
    if not size:
        return []
    elements = _Elements(outer.content, outer.order, start)
    flags = elements.integers()[0]
    if flags & 0xFF not in (_STRUCT_CLASS, *_NUMERIC_CLASSES):
        return []
    shape = elements.integers()
    name += elements.take().decode("latin-1")
    if flags & 0xFF in _NUMERIC_CLASSES:
        real = elements.array(name, shape)
        return [_Complex(real, elements) if flags & _COMPLEX_FLAG else real] if name else []
    if shape != [1, 1] or not name:
        return []
    width, fields = elements.integers()[0], elements.take().decode("latin-1")
    return [
        array
        for at in range(0, len(fields), width)
        for array in _variable(elements, name + "." + fields[at : at + width].partition("\0")[0])
    ]


class _Complex(Stored):
    """MATLAB stores all the real parts, then all the imaginary parts."""

    def __init__(self, real: PlainArray, rest: _Elements) -> None:
        dtype = np.result_type(real.dtype, np.complex64)
        super().__init__(rest.content.name, real.name, real.layout, dtype, column_major=True)
        self._real = real
        self._rest = rest

    def check(self) -> None:
        self._real.check()

    def rows(self, split: int, indices: NDArray[np.intp]) -> NDArray:
        rest = _Elements(self._rest.content, self._rest.order, self._rest.offset)
        imaginary = rest.array(self.name, list(self.shape))
        return self._real.rows(split, indices) + 1j * imaginary.rows(split, indices)


def _inflated(content: Bytes, start: int, size: int) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for offset in range(start, start + size, PIECE_BYTES):
        packed = content.read(offset, min(PIECE_BYTES, start + size - offset))
        while packed and not inflater.eof:
            yield inflater.decompress(packed, PIECE_BYTES)
            packed = inflater.unconsumed_tail
    yield inflater.flush()
