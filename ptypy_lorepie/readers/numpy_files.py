""".npy and .npz files. NumPy reads their headers; it would load or map the values whole."""

import io
import struct
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from numpy.lib import format as npy

from ..errors import InputError
from ..reading import truncated
from . import records
from .binary import PIECE_BYTES, Bytes, Unpacked
from .container import Container
from .header import Header
from .scales import Axis
from .source import FrameSource
from .stored import PlainArray, Stored

# The fields of a zip member's own header that matter here: its size, and two lengths after it.
_ZIP_MEMBER = struct.Struct("<4s14xI4xHH")
_LARGEST_RECORD = 2**24
_OF_A_WORKBOOK = ("xl/workbook.", "content.xml")
"""The parts by which Excel's and OpenDocument's zip files are known."""


class _NumpyFile(Container):
    """Nion Swift keeps a record in a .json beside a .npy, or zips the two into a .ndata."""

    def __init__(self, name: str, arrays: Sequence[Stored], record: bytes | None) -> None:
        super().__init__(name, "NumPy", arrays)
        self._record = records.parsed(record)

    def axes(self, array: Stored) -> list[Axis]:
        return records.axes_in(self._record, len(array.shape)) or super().axes(array)

    def header(self, array: Stored, source: FrameSource) -> Header:
        return records.beam_in(self._record)


def open_npy(name: str, path: Path, resources: ExitStack) -> Container:
    content = Bytes(name, path.open("rb"), resources)
    array = _array(content, "", 0, content.size)
    if array.dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are unsafe to load. "
            "Save it as a plain array of numbers."
        )
    beside = path.with_suffix(".json")
    is_record = beside.is_file() and beside.stat().st_size <= _LARGEST_RECORD
    return _NumpyFile(name, [array], beside.read_bytes() if is_record else None)


def open_npz(name: str, path: Path, resources: ExitStack) -> Container:
    content = Bytes(name, path.open("rb"), resources)
    if not zipfile.is_zipfile(path):
        raise truncated(name, _least_zip_size(content), content.size, at_least=True)
    archive = resources.enter_context(zipfile.ZipFile(path))
    arrays = []
    for member in archive.infolist():
        if not member.filename.endswith(".npy"):
            continue
        key = member.filename.removesuffix(".npy")
        if member.compress_type == zipfile.ZIP_STORED:
            start, _ = _member_span(content, member.header_offset)
            arrays.append(_array(content, key, start, start + member.file_size))
        else:
            unpacked = Unpacked(name, _pieces(archive, member), resources)
            arrays.append(_array(unpacked, key, 0, member.file_size))
    if any(part.startswith(_OF_A_WORKBOOK) for part in archive.namelist()):
        raise InputError(
            f"{name} is a spreadsheet's workbook. Save its sheet as CSV, and give that."
        )
    if not arrays and archive.infolist():
        raise InputError(f"{name} is a zip archive. Unzip it, and give the file or folder inside.")
    record = archive.read("metadata.json") if "metadata.json" in archive.namelist() else None
    return _NumpyFile(name, [array for array in arrays if not array.dtype.hasobject], record)


def _array(content: Bytes, name: str, start: int, end: int) -> PlainArray:
    version = npy.read_magic(io.BytesIO(content.read(start, 8)))
    width = 2 if version == (1, 0) else 4
    length = width + int.from_bytes(content.read(start + 8, width), "little")
    if start + 8 + length > end:
        raise truncated(content.name, start + 8 + length, end, at_least=True)
    read_header = npy.read_array_header_1_0 if width == 2 else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(io.BytesIO(content.read(start + 8, length)))
    return PlainArray(content, name, shape, dtype, start + 8 + length, end, fortran)


def _pieces(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    with archive.open(member) as stream:
        while piece := stream.read(PIECE_BYTES):
            yield piece


def _member_span(content: Bytes, offset: int) -> tuple[int, int]:
    """Where the bytes of the member whose header is at `offset` start, and how many they are."""
    _, size, name_length, extra_length = _ZIP_MEMBER.unpack(content.read(offset, _ZIP_MEMBER.size))
    extra = offset + _ZIP_MEMBER.size + name_length
    if size == 0xFFFFFFFF:  # Zip64 keeps it in the extra field.
        size = int.from_bytes(content.read(extra + 12, 8), "little")
    return extra + extra_length, size


def _least_zip_size(content: Bytes) -> int:
    """The end of the last member that a zip file without its index has begun."""
    end = 0
    while end + _ZIP_MEMBER.size <= content.size and content.read(end, 4) == b"PK\3\4":
        end = sum(_member_span(content, end))
    return max(end, content.size + 1)
