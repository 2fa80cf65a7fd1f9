"""The EMPAD: an .xml file that describes a .raw file of float32 frames.

RosettaSciIO reads these through dask and a memory map, and checks no size. The layout is three
lines of NumPy, and the step is worked out as there.
"""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .binary import Bytes, RecordFrames
from .header import Header
from .limits import show_shape
from .scales import electron_beam, positive, raster
from .source import FrameSource

_SIDE = 128
# Two more rows follow each frame. They hold the detector's own status, and no counts.
_RECORD_BYTES = (_SIDE + 2) * _SIDE * 4
_SCAN_IN_NAME = re.compile(r"x(\d+)_y(\d+)", re.IGNORECASE)


def open_empad_xml(name: str, path: Path, resources: ExitStack) -> FrameSource:
    root = ElementTree.parse(path).getroot()
    raw_name = _raw_name(root)
    if not raw_name:
        raise InputError(f"{name} is not an EMPAD header: it names no raw_file.")
    raw = path.with_name(raw_name)
    if not raw.is_file() and not (raw := path.with_suffix(".raw")).is_file():
        raise InputError(
            f"{name} describes the frames in {raw_name}, which is not beside it. "
            "Copy the two files into one folder."
        )
    return _frames(str(raw), raw, root, resources)


def open_empad_raw(name: str, path: Path, resources: ExitStack) -> FrameSource:
    header = _header_of(path)
    root = ElementTree.parse(header).getroot() if header else ElementTree.Element("root")
    return _frames(name, path, root, resources)


def empad_files(path: Path) -> list[Path]:
    """What may go with this .xml or .raw file."""
    if path.suffix.lower() == ".raw":
        return [header] if (header := _header_of(path)) else []
    raw_name = _raw_name(ElementTree.parse(path).getroot())
    return [path.with_name(raw_name), path.with_suffix(".raw")] if raw_name else []


def _header_of(raw: Path) -> Path | None:
    for header in sorted(raw.parent.glob("*.xml")):
        try:
            named = _raw_name(ElementTree.parse(header).getroot())
        except ElementTree.ParseError:
            continue
        if named == raw.name or (named and header.stem == raw.stem):
            return header
    return None


def _raw_name(root: ElementTree.Element) -> str:
    raw_file = root.find("raw_file")
    return "" if raw_file is None else PureWindowsPath(raw_file.get("filename", "")).name


def _frames(name: str, path: Path, root: ElementTree.Element, resources: ExitStack) -> FrameSource:
    content = Bytes(name, path.open("rb"), resources)
    found, left_over = divmod(content.size, _RECORD_BYTES)
    scan = _scan(root, _raw_name(root) or path.name)
    if not scan and left_over:
        raise InputError(
            f"{name} holds {content.size:,} bytes, which is no whole number of EMPAD frames of "
            f"{_RECORD_BYTES:,}. It is truncated, or from another detector: convert it to .npy."
        )
    shape = (*(scan or [found]), _SIDE, _SIDE)
    source = RecordFrames(content, shape, "<f4", _RECORD_BYTES, _frame)
    if found > source.count or left_over:
        raise InputError(
            f"{name} holds {content.size:,} bytes ({found:,} frames), but a scan of "
            f"{show_shape(scan)} has {source.count * _RECORD_BYTES:,} ({source.count:,} frames). "
            "Check that the .xml file and the file's name belong to this scan."
        )
    source.header = _optics(root).filled_from(_step(root, source.scan_shape))
    source.description = f"{name} (EMPAD)"
    return source


def _frame(record: bytes) -> NDArray:
    return np.frombuffer(record, "<f4", _SIDE * _SIDE).reshape(_SIDE, _SIDE)


def _scan(root: ElementTree.Element, raw_name: str) -> tuple[int, ...]:
    """The file's name outranks scan_parameters, which also lists a mode that was not used."""
    if count := root.findtext("scan_parameters/series_count"):
        return (int(count),)
    if (rows := root.findtext("pix_y")) and (columns := root.findtext("pix_x")):
        return int(rows), int(columns)
    if match := _SCAN_IN_NAME.search(raw_name):
        return int(match[2]), int(match[1])
    sides = [root.findtext(f"scan_parameters[@mode='acquire']/scan_resolution_{a}") for a in "yx"]
    return tuple(int(side) for side in sides if side) if all(sides) else ()


def _measurements(root: ElementTree.Element) -> dict[str, str]:
    return {item.tag: item.text or "" for item in root.iterfind("iom_measurements//*")}


def _optics(root: ElementTree.Element) -> Header:
    values = _measurements(root)
    header = electron_beam(positive(values.get("high_voltage") or values.get("source.get_voltage")))
    # RosettaSciIO takes calibrated_pixelsize for 1e-9 / nm. In its own sample that number is the
    # field of view over 25,000, so the angle is believed first.
    if angle := positive(values.get("calibrated_diffraction_angle")):
        return header.stating(detector_pixel=angle)
    return replace(header, reciprocal_pixel=positive(values.get("calibrated_pixelsize"), 1e18))


def _step(root: ElementTree.Element, scan_shape: tuple[int, int] | None) -> Header:
    if scan_shape is None:
        return Header()
    values = _measurements(root)
    old = values.get("optics.get_full_scan_field_of_view", "").strip("[]() ").split(",")
    if len(old) == 2 and (height := positive(old[0])) and (width := positive(old[1])):
        # Equal sides describe the full square, which the longer axis of the scan spans.
        lengths = (max(scan_shape),) * 2 if height == width else scan_shape
        header = raster(height / lengths[0], width / lengths[1], scan_shape)
    elif (field := positive(values.get("x"))) and (factor := positive(values.get("scale_factor"))):
        header = Header().stating(step=field / factor / max(scan_shape))
    else:
        return Header()
    size = positive(root.findtext("scan_parameters[@mode='acquire']/scan_size"))
    if size in (None, 1):
        return header
    return header.noting(
        f"The EMPAD's step is its field of view over its scan. It also records a scan size of "
        f"{size:g}, which is not applied: check the step, and give --step if it is wrong."
    )
