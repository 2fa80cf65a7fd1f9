"""A file of named arrays, and finding the frames among them."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

from numpy.typing import NDArray

from ..errors import InputError
from ..findings import Finding, flag
from ..findings import readers as found
from ..findings.hosts import running
from .cubes import detector_comes_first, frames_of
from .header import Header
from .limits import check_cube
from .scales import Axis, detector_first_by_units, header_of_axes
from .source import FrameSource, NoFrames, line_of
from .stored import Stored

_ORDERS = {"detector-first": True, "detector-last": False}
_NOT_FRAMES = re.compile(r"probe|mask|dark|flat_?field|gain|weight|position|thumbnail|preview")
_LISTED = 12


class Container:
    """A format overrides the methods for what it knows beyond names, shapes and types."""

    def __init__(self, name: str, kind: str, arrays: Sequence[Stored]) -> None:
        self.name = name
        self.kind = kind
        self.arrays = list(arrays)

    def frames(self, dataset: str | None) -> FrameSource:
        """`dataset` is an array's name, an axis order, or both: "cbed:detector-first"."""
        name, _, order = (dataset or "").rpartition(":")
        if order.lower() not in _ORDERS:
            name, order = dataset or "", ""
        findings: list[Finding] = []
        array = self.named(name) if name else self._only_cube(findings)
        axes = [a for a, side in zip(self.axes(array), array.shape, strict=True) if side != 1]
        if not order and self.holds_spectra(array, axes):
            raise NoFrames(
                f"{array.label} holds spectra, as an EELS or EDS spectrum image does, and no "
                "diffraction frames. Is it the right file? If only its calibration is wrong, give "
                f"{dataset_flag(f'{array.name}:detector-last'.lstrip(':'))}."
            )
        first = _ORDERS.get(order.lower(), self.stated_order(array, axes))
        if first is None:
            first = self._judge_order(array, findings)
        source = frames_of(array, first)
        scan, detector = (axes[2:], axes[:2]) if first else (axes[:-2], axes[-2:])
        if len(array.sides) == 3:
            source.line = line_of(array.shape[2:] if first else array.shape[:-2])
        header = header_of_axes(scan, detector, source.scan_shape)
        if len(scan) == 1 and header.geometry.step:
            source.line = source.line or (1, source.count)
        header = header.filled_from(self.header(array, source))
        source.header = header.noting(*findings, *array.findings)
        if source.header.probe is None:
            source.header = replace(source.header, probe=self._probe(source.frame_shape))
        source.description = f"{source.name} ({self.kind})"
        return source

    def named(self, name: str) -> Stored:
        """The array with this name, or the only one whose path ends with it or lies under it."""
        wanted = name.strip().strip("/")
        part = f"/{wanted.lower()}/"
        for matches in (
            [array for array in self.arrays if array.name == wanted],
            [array for array in self.arrays if f"/{array.name.lower()}/".endswith(part)],
            [array for array in self.cubes() if part in f"/{array.name.lower()}/"],
        ):
            if len(matches) == 1:
                return matches[0]
        if len(self.arrays) == 1 and not self.arrays[0].name:
            raise InputError(f"{self.name} holds one array, with no name: leave out '{name}'.")
        raise InputError(
            f"{self.name} has no single array named '{name}'. It holds:{listing(self.arrays)}"
        )

    def cubes(self) -> list[Stored]:
        return [a for a in self.arrays if len(a.sides) > 2 and a.dtype.kind in "buif"]

    def axes(self, array: Stored) -> list[Axis]:
        """The calibration of each axis of `array.shape`."""
        return [Axis()] * len(array.shape)

    def header(self, array: Stored, source: FrameSource) -> Header:
        """What the file states beside the axes of `array`."""
        return Header()

    def holds_spectra(self, array: Stored, axes: Sequence[Axis]) -> bool:
        """Volts are no energy here, since they may be those of the scan's coils."""
        return any(a.kind == "energy" and re.search("e_?v", a.unit.lower()) for a in axes)

    def stated_order(self, array: Stored, axes: Sequence[Axis]) -> bool | None:
        """Whether the detector comes first in `array.shape`, if the file says."""
        return detector_first_by_units(axes)

    def preferred(self, cubes: list[Stored]) -> list[Stored]:
        """Keep those of several likely cubes that the file marks as its measurement."""
        return cubes

    def usual_order(self, array: Stored) -> bool:
        """Whether the detector comes first in `array.shape`, if nothing else tells."""
        return False

    def _judge_order(self, array: Stored, findings: list[Finding]) -> bool:
        usual = self.usual_order(array)
        if len(array.sides) not in (3, 4) or array.dtype.kind not in "buif":
            return usual
        sides = array.sides[::-1] if usual else array.sides
        check_cube(array.label, math.prod(sides[:-2]), sides[-2:])
        array.check()
        judged = detector_comes_first(array)
        first = usual if judged is None else judged
        if first or (judged is None and array.column_major):
            other = f"{array.name}:detector-{'last' if first else 'first'}".lstrip(":")
            findings.append(found.axis_order_judged(array.shape, first, {"dataset": other}))
        return first

    def _only_cube(self, findings: list[Finding]) -> Stored:
        cubes = self.cubes()
        # Positions on a grid and colour pictures have three axes too.
        likely = [a for a in cubes if len(a.sides) > 3 or min(a.sides[0], a.sides[-1]) > 4] or cubes
        likely = [a for a in likely if not _NOT_FRAMES.search(a.leaf)] or likely
        scans = [array for array in likely if len(array.sides) > 3]
        if len(scans) == 1:
            size = math.prod(scans[0].sides)
            likely = [array for array in likely if 10 * math.prod(array.sides) > size]
        if len(likely) > 1 and len(likely := self.preferred(likely)) > 1:
            example = dataset_flag(likely[0].name)
            raise InputError(
                f"{self.name} holds {len(likely)} cubes. Choose one, as in "
                f"{example}:{listing(likely)}"
            )
        if likely:
            cube = likely[0]
            if any(other is not cube and min(other.sides[-2:]) > 4 for other in cubes):
                findings.append(found.array_chosen(cube.name, cube.shape, cube.dtype.name))
            return cube
        images = [array for array in self.arrays if len(array.sides) >= 2]
        if len(images) == 1:
            return images[0]
        raise NoFrames(
            f"{self.name} holds no cube of frames (real numbers with 3 or 4 axes). "
            f"Is it the right file? It holds:{listing(self.arrays)}"
        )

    def _probe(self, frame_shape: tuple[int, int]) -> NDArray | None:
        probes = [
            array
            for array in self.arrays
            if array.leaf == "probe" and array.dtype.kind == "c" and array.sides == frame_shape
        ]
        if len(probes) != 1:
            return None
        return probes[0].load().reshape(1, *frame_shape).astype("complex64", order="C")


def dataset_flag(name: str) -> str:
    """A shell needs quotes around a blank or a wildcard."""
    needs_quotes = re.search(r"[ *]", name) and not running().in_ptypy
    return flag("dataset", f'"{name}"' if needs_quotes else name)


def listing(arrays: Sequence[Stored]) -> str:
    """The largest arrays, one a line."""
    largest = sorted(arrays, key=lambda array: -math.prod(array.shape))
    lines = [str(array).strip() for array in largest[:_LISTED]]
    if len(arrays) > _LISTED:
        lines.append(f"and {len(arrays) - _LISTED:,} more")
    return "".join(f"\n  {line}" for line in lines) or " nothing."
