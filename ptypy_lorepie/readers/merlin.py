"""Quantum Detectors' Merlin: .mib frames, with an .hdr file beside them.

RosettaSciIO refuses RAW files and maps the others into memory, so the records are read here. The
frames are the same as its own, which it turns upside down. The RAW layout is as LiberTEM
describes it.
"""

import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..findings import flag
from ..findings.readers import fewer_frames_than_set
from ..reading import read_text, truncated
from .binary import Bytes, RecordFrames
from .limits import check_cube
from .source import FrameSource
from .stopped import completed, extra_frames

_PROCESSED = {"U01": ">u1", "U08": ">u1", "U16": ">u2", "U32": ">u4", "U64": ">u8"}
_RAW_BITS = {1: 1, 6: 8, 12: 16, 24: 32}
_PROMISED = "frames in acquisition"
_PITCH = 55e-6
_LONGEST_LINE = 4096


@dataclass(frozen=True)
class _Record:
    """The header that opens every frame."""

    header_bytes: int
    shape: tuple[int, int]
    encoding: str
    layout: str
    depth: int | None

    @classmethod
    def first_of(cls, content: Bytes) -> "_Record":
        size = int(content.read(0, 32).split(b",")[2])
        text = content.read(0, min(size, 8192)).decode("latin-1")
        fields = [field.strip() for field in text.split(",")]
        depth = re.search(r"ns,(\d+),", text)
        shape = int(fields[5]), int(fields[4])
        return cls(size, shape, fields[6], fields[7], int(depth[1]) if depth else None)


def open_merlin(name: str, path: Path, resources: ExitStack) -> FrameSource:
    content = Bytes(name, path.open("rb"), resources)
    record = _Record.first_of(content)
    check_cube(name, 1, record.shape)
    settings = _settings(path)
    pixel_bits, decode = _decoder(name, record, settings)
    record_bytes = record.header_bytes + record.shape[0] * record.shape[1] * pixel_bits // 8

    def frame_of(bytes_of_record: bytes) -> NDArray:
        if not bytes_of_record.startswith(b"MQ1,"):
            raise ValueError("a frame's header is not where it should be")
        return decode(bytes_of_record[record.header_bytes :])[::-1]

    found, left_over = divmod(content.size, record_bytes)
    promised = settings.get(_PROMISED, 0)
    blank = decode(bytes(record_bytes - record.header_bytes))
    scan = None if left_over else _scan_shape(content, record, record_bytes, settings)
    source: FrameSource
    if found < promised:
        sizes = f" ({content.size:,} bytes of {promised * record_bytes:,})"
        refusal = truncated(name, promised, found, "frames", sizes)
        if left_over:
            raise refusal
        refusal = InputError(
            f"{refusal} To read it as it is, move the .hdr file away and give {flag('scan_shape')}."
        )
        source = RecordFrames(content, (found, *blank.shape), blank.dtype, record_bytes, frame_of)
        source = completed(source, scan or [promised], [path], refusal)
    else:
        shape = (*(scan or [found + bool(left_over)]), *blank.shape)
        source = RecordFrames(content, shape, blank.dtype, record_bytes, frame_of)
    source.can_grow = not promised
    stated = settings.get("scany", 0), settings.get("scanx", 0)
    if 1 < stated[0] * stated[1] < source.count:
        source.header = source.header.noting(extra_frames(source.count, stated))
    elif stated[0] * stated[1] > source.count:
        source.header = source.header.noting(fewer_frames_than_set(found, stated[0] * stated[1]))
    if blank.shape[1] >= 256:  # In colour mode, pixels are joined in fours.
        source.header = source.header.stating(pixel_pitch=_PITCH)
    kind = "Merlin, RAW" if record.encoding == "R64" else "Merlin"
    source.description = f"{name} ({kind})"
    return source


def header_of_part(name: str, exists: Callable[[str], bool]) -> str | None:
    """The name of the .hdr file whose scan is split into numbered files, such as this one."""
    stem = name.removesuffix(".mib")
    for end in range(len(stem), max(0, len(stem.rstrip("0123456789").rstrip("_- .")) - 1), -1):
        if exists(f"{stem[:end]}.hdr"):
            return None if exists(f"{stem[:end]}.mib") else f"{stem[:end]}.hdr"
    return None


def as_its_header_says(source: FrameSource, files: list[Path]) -> FrameSource:
    """The joined frames of numbered files, held against the .hdr file that they share, if any."""
    header = header_of_part(files[0].name, lambda name: files[0].with_name(name).exists())
    settings = _settings(files[0].with_name(header)) if header else {}
    promised = settings.get(_PROMISED, 0)
    scan = settings.get("scany", 0), settings.get("scanx", 0)
    if source.count < promised:
        refusal = truncated(source.name, promised, source.count, "frames")
        source = completed(source, [promised], files[-1:], refusal)
    if source.count == promised:
        source.parts = ()
        if scan[0] * scan[1] == promised and min(scan) > 1:
            source.scan_shape, source.can_grow = scan, False
    return source


def _settings(path: Path) -> dict[str, int]:
    """The whole numbers in the .hdr file, by their names in lower case and without brackets."""
    for suffix in (".hdr", ".HDR"):
        if path.with_suffix(suffix).is_file():
            text = read_text(path.with_suffix(suffix)).lower()
            lines = re.findall(r"^([a-z ]+?) *(?:\(.*\))?:\s*(\d+)\s*$", text, re.MULTILINE)
            return {key: int(value) for key, value in lines}
    return {}


def _decoder(
    name: str, record: _Record, settings: dict[str, int]
) -> tuple[int, Callable[[bytes], NDArray]]:
    """The bits that a pixel takes, and the function from a record's pixels to its frame."""
    if record.encoding in _PROCESSED:
        dtype = np.dtype(_PROCESSED[record.encoding])
        return 8 * dtype.itemsize, lambda pixels: np.frombuffer(pixels, dtype).reshape(record.shape)
    depth = record.depth or settings.get("counter depth", 0)
    if record.encoding != "R64" or depth not in _RAW_BITS:
        raise InputError(
            f"{name} has pixels of kind {record.encoding} and depth {depth or 'unknown'}. "
            "Keep its .hdr file beside it, or save it from Merlin without RAW mode."
        )
    rows, columns = record.shape
    if depth == 24 and columns > 512:
        raise InputError(
            f"{name} is 24-bit RAW from several chips, whose layout is not known. "
            "Save it from Merlin without RAW mode."
        )
    if depth == 24:
        # The header counts the columns of both 12-bit halves.
        return 16, lambda pixels: _raw_24(pixels).reshape(rows, columns // 2)
    return _RAW_BITS[depth], lambda pixels: _assembled(
        _raw(pixels, depth).reshape(rows, columns), record
    )


def _raw(pixels: bytes, depth: int) -> NDArray:
    """RAW pixels fill big-endian 64-bit words from the lowest bit up."""
    words = np.frombuffer(pixels, ">u8").astype("<u8")
    if depth == 1:
        return np.unpackbits(words.view("u1"), bitorder="little")
    return words.view("u1" if depth == 6 else "<u2")


def _raw_24(pixels: bytes) -> NDArray:
    high, low = _raw(pixels, 12).astype(np.uint32).reshape(2, -1)
    return high << 12 | low


def _assembled(strip: NDArray, record: _Record) -> NDArray:
    """RAW has a quad's chips side by side, last first. The lower two are upside down."""
    if not record.layout.startswith("2x2") or strip.shape[1] != 1024:
        return strip
    fourth, third, second, first = np.split(strip, 4, axis=1)
    return np.block([[first, second], [third[::-1, ::-1], fourth[::-1, ::-1]]])


def _scan_shape(
    content: Bytes, record: _Record, record_bytes: int, settings: dict[str, int]
) -> tuple[int, int] | None:
    found = content.size // record_bytes
    count = max(found, settings.get(_PROMISED, 0))
    rows, columns = settings.get("scany", 0), settings.get("scanx", 0)
    if rows * columns > 1:
        return (rows, columns) if rows * columns == count else None
    line: int | None = settings.get("frames per trigger", 1)
    if line == 1 and found > 3:
        starts = range(0, min(found, 2 * _LONGEST_LINE) * record_bytes, record_bytes)
        line = _line_from_pauses([content.read(start, record.header_bytes) for start in starts])
    return (count // line, line) if line and 1 < line < count and count % line == 0 else None


def _line_from_pauses(headers: list[bytes]) -> int | None:
    """The frames a line, if the clock shows one pause at every line's end and nowhere else."""
    stamps = [re.search(rb",(\d{4}-\d\d-\d\dT[\d:.]+)Z", header) for header in headers]
    if not all(stamps):
        return None
    times = np.array([stamp[1].decode() for stamp in stamps if stamp], "datetime64[ns]")
    waits_ns = np.diff(times).astype(np.int64)
    is_pause = waits_ns > (waits_ns.max() + np.median(waits_ns)) / 2
    line = int(is_pause.argmax()) + 1
    if line == 1 or not np.array_equal(is_pause, np.arange(1, len(times)) % line == 0):
        return None
    usual = waits_ns[~is_pause]
    return line if waits_ns[is_pause].min() - usual.max() > max(1000, 3 * np.ptp(usual)) else None
