"""MRC stacks, by the MRC2014 standard and IMOD's additions to it.

RosettaSciIO 0.16 swaps no bytes, takes no byte for signed and lacks the 4-bit mode.
"""

import re
import struct
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..findings import readers as found
from ..reading import read_text
from .binary import Bytes
from .container import Container
from .header import Header
from .scales import Axis, electron_beam, header_of_axes, positive
from .source import FrameSource
from .stored import PlainArray, Stored

MRC_SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".map")
_HEADER_BYTES = 1024
_MODES = {0: "i1", 1: "i2", 2: "f4", 4: "c8", 6: "u2", 12: "f2", 101: "u1"}
_OTHER_MODES = {3: "complex integers", 16: "colour pictures"}
_IMOD_STAMP = 1146047817
_VOLUME_STACKS = range(401, 631)


class MrcFile(Container):
    def __init__(self, name: str, path: Path, array: Stored) -> None:
        super().__init__(name, "MRC", [array])
        self._path = path

    def stated_order(self, array: Stored, axes: Sequence[Axis]) -> bool:
        return False

    def header(self, array: Stored, source: FrameSource) -> Header:
        """The cell's size is not used: it has no unit for diffraction, and holds placeholders."""
        return _stated_beside(self._path, source)


class _HalfBytes(Stored):
    """A byte holds two pixels, the first in the lower half. Each row begins a new byte."""

    def __init__(self, packed: PlainArray, columns: int) -> None:
        super().__init__(packed.label, "", (*packed.shape[:-1], columns), "u1", column_major=False)
        self._packed = packed

    def check(self) -> None:
        self._packed.check()

    def rows(self, split: int, indices: NDArray[np.intp]) -> NDArray:
        packed = self._packed.rows(split, indices).reshape(-1, self._packed.shape[-1])
        pixels = np.stack([packed & 15, packed >> 4], axis=-1).reshape(len(packed), -1)
        return pixels[:, : self.shape[-1]].reshape(len(indices), -1)


def byte_order(start: bytes) -> str | None:
    """The order in which the header's sizes and mode make sense. Many a stamp is blank or wrong."""
    if len(start) < _HEADER_BYTES:
        return None
    for order in "<>":
        *sides, mode = struct.unpack_from(f"{order}4i", start)
        is_sized = min(sides) >= 0 and max(sides[:2]) < 2**16 and sides[2] <= 2**24
        if is_sized and mode in _MODES | _OTHER_MODES:
            return order
    return None


def open_mrc(name: str, path: Path, order: str, resources: ExitStack) -> Container:
    content = Bytes(name, path.open("rb"), resources)
    header = content.read(0, _HEADER_BYTES)
    words = np.frombuffer(header, f"{order}i4").tolist()
    columns, rows, count, mode = words[:4]
    if mode in _OTHER_MODES:
        raise InputError(
            f"{name} holds {_OTHER_MODES[mode]} (MRC mode {mode}). Save the counts themselves."
        )
    depth, space_group, extended_bytes = words[9], words[22], words[23]
    if extended_bytes < 0:
        raise ValueError("its extended header has a negative size")
    is_volumes = space_group in _VOLUME_STACKS and depth > 0 and count % depth == 0
    scan = (count // depth, depth) if is_volumes else (count,)
    kind = "u1" if mode == 0 and not _has_signed_bytes(header, order) else _MODES[mode]
    shape = (*scan, rows, (columns + 1) // 2 if mode == 101 else columns)
    start = _HEADER_BYTES + extended_bytes
    array = PlainArray(content, "", shape, order + kind, start, content.size)
    frames = _HalfBytes(array, columns) if mode == 101 else array
    if words[16:19] not in ([1, 2, 3], [0, 0, 0]):
        stated = "{}, {}, {}".format(*words[16:19])
        frames.findings += (
            found.setting_not_read("order of axes (MAPC, MAPR, MAPS)", stated, {"rotation": None}),
        )
    held = (content.size - start) // max(1, rows * shape[-1] * array.dtype.itemsize)
    if held > count:
        frames.findings += (found.frames_beyond_the_header(count, held),)
    return MrcFile(name, path, frames)


def _has_signed_bytes(header: bytes, order: str) -> bool:
    """They are signed since 2014. IMOD has a flag for it, and the stated range can tell too."""
    lowest, highest = struct.unpack_from(f"{order}2f", header, 76)
    (version,) = struct.unpack_from(f"{order}i", header, 108)
    stamp, flags = struct.unpack_from(f"{order}2i", header, 152)
    if stamp == _IMOD_STAMP:
        return bool(flags & 1)
    if lowest < highest and (lowest < 0 or highest > 127):
        return lowest < 0
    return version // 10 == 2014


def sidecars(movie: Path) -> list[Path | None]:
    """The settings and the scan's coordinates that Direct Electron's server writes beside it."""
    groups = (map(movie.with_name, names) for names in sidecar_names(movie))
    return [next(filter(Path.exists, paths), None) for paths in groups]


def sidecar_names(movie: Path) -> list[list[str]]:
    """The names that each may have. A movie's is DATE_NUMBER[_SUFFIX][_PART]_movie.mrc."""
    stem = movie.stem.removesuffix("_movie")
    stems = [stem]
    if stem != movie.stem:
        stems += re.findall(r"^(\d{8}_\d+.*)_\d+$", stem) + re.findall(r"^\d{8}_\d+", stem)
    return [[f"{each}_{end}" for each in stems] for end in ("info.txt", "scan_coordinates.csv")]


def _stated_beside(movie: Path, source: FrameSource) -> Header:
    """What the sidecars state. A raster that fits the frames becomes the source's."""
    info, coordinates = sidecars(movie)
    if info is None:
        return Header()
    stated = dict(re.findall(r"^(.+?) *= *(.*?) *$", read_text(info), re.MULTILINE))
    steps, pixels = (
        [Axis(positive(stated.get(key.format(axis))) or 0, unit) for axis in "YX"]
        for key, unit in (
            ("Specimen Pixel Size {} (nanometers)", "nm"),
            ("Diffraction Pixel Size {}", "1/nm"),
        )
    )
    header = electron_beam(positive(stated.get("Instrument Accelerating Voltage (V)")))
    header = header.filled_from(header_of_axes([], pixels, None))
    if stated.get("Scan - Enable") != "Enable":
        is_imaging = stated.get("Instrument Project TEMorSTEM Mode") == "0" and not positive(
            stated.get("Instrument Project Camera Length (centimeters)")
        )
        return header.noting(found.frames_are_images()) if is_imaging else header
    header = header.naming_unread(stated.items())
    scan = "Scan - ROI " if stated.get("Scan - ROI Enable") == "Enable" else "Scan - "
    pattern = stated.get(scan + "Type", "Raster")
    rows, columns = (int(positive(stated.get(f"{scan}Size {axis}")) or 0) for axis in "YX")
    if pattern == "Raster" and rows * columns == source.count and min(rows, columns) > 1:
        source.scan_shape = rows, columns
        return header.filled_from(header_of_axes(steps, [], source.scan_shape))
    if pattern != "Raster" and coordinates:
        sites = np.loadtxt(coordinates, delimiter=",", ndmin=2)[:, ::-1]
        if sites.shape == (source.count, 2):
            has_scale = all(step.kind for step in steps)
            positions = sites * [step.spacing for step in steps] if has_scale else None
            return header.filled_from(Header(positions=positions, sites=sites))
    listed = coordinates.name if coordinates else None
    return header.noting(
        found.stated_scan_misfits(info.name, (rows, columns), pattern, source.count, listed)
    )
