"""The EMPAD and EMPAD2: an .xml file that describes a .raw file of float32 frames.

RosettaSciIO reads these through dask and a memory map, and checks no size. The layout is three
lines of NumPy, and the step is worked out as there.
"""

import math
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..findings import readers as found
from .binary import Bytes, RecordFrames, short_of_frames
from .header import Header
from .limits import show_shape
from .scales import electron_beam, positive, raster
from .source import FrameSource
from .stopped import completed, extra_frames
from .writers import stamp, unchanged

_SIDE = 128
_PITCH = 150e-6
# Two more rows follow each frame. They hold the detector's own status, and no counts.
_RECORD_BYTES = (_SIDE + 2) * _SIDE * 4
_BARE_BYTES = _SIDE * _SIDE * 4
_SECOND_FIELD = "ColumnOpticsGetFullScanFieldOfViewx"
_FIELD_IN_PIXELS = 25_000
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
            "Copy the two files into one folder, or wait until it has been written."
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
    raw_name = raw_named_in(path)
    return [path.with_name(raw_name), path.with_suffix(".raw")] if raw_name else []


def raw_named_in(header: Path) -> str:
    return _raw_name(ElementTree.parse(header).getroot())


def _header_of(raw: Path) -> Path | None:
    for header in sorted(raw.parent.glob("*.xml")):
        try:
            named = raw_named_in(header)
        except ElementTree.ParseError:
            continue
        if named == raw.name or (named and header.stem == raw.stem):
            return header
    return None


def _raw_name(root: ElementTree.Element) -> str:
    raw_file = root.find("raw_file")
    named = root.findtext("rawfile/filename") if raw_file is None else raw_file.get("filename")
    return PureWindowsPath((named or "").strip()).name


def _frames(name: str, path: Path, root: ElementTree.Element, resources: ExitStack) -> FrameSource:
    resources.enter_context(unchanged(name, lambda: stamp(path)))
    content = Bytes(name, path.open("rb"), resources)
    held, left_over = divmod(content.size, _RECORD_BYTES)
    scan = _scan(root, _raw_name(root) or path.name)
    is_second = root.find("rawfile") is not None or "EMPAD2" in root.findtext("sensor/type", "")
    if is_second or (not len(root) and scan and content.size == math.prod(scan) * _BARE_BYTES):
        return _second_generation(content, root, scan)
    if not scan and left_over:
        raise InputError(
            f"{name} holds {content.size:,} bytes, which is no whole number of EMPAD frames of "
            f"{_RECORD_BYTES:,}. It is truncated, or still being written (wait), or from an "
            "EMPAD2 (keep its .xml file beside it), or from another detector (convert it to "
            ".npy)."
        )
    shape = (*(scan or [held]), _SIDE, _SIDE)
    source: FrameSource
    if scan and 0 < held < math.prod(scan) and not left_over:
        source = RecordFrames(content, (held, _SIDE, _SIDE), "<f4", _RECORD_BYTES, _frame)
        refusal = short_of_frames(name, math.prod(scan), _RECORD_BYTES, content.size)
        source = completed(source, scan, [path], refusal)
    else:
        source = RecordFrames(content, shape, "<f4", _RECORD_BYTES, _frame)
    if held > source.count or left_over:
        raise InputError(
            f"{name} holds {content.size:,} bytes ({held:,} frames), but a scan of "
            f"{show_shape(scan)} has {source.count * _RECORD_BYTES:,} ({source.count:,} frames). "
            "Check that the .xml file and the file's name belong to this scan."
        )
    source.header = _optics(root).filled_from(_step(root, source.scan_shape or source.line))
    if not scan and not len(root):
        source.header = source.header.noting(found.taken_as_empad())
    source.description = f"{name} (EMPAD)"
    return source


def _second_generation(
    content: Bytes, root: ElementTree.Element, scan: tuple[int, ...]
) -> FrameSource:
    """Its frames have no status rows. The file may or may not hold the flyback frames."""
    kind, sensor = root.findtext("rawfile/datatype", "float32"), _numbers(root, "sensor/shape")
    if kind.strip() != "float32" or sensor not in ((), (_SIDE, _SIDE)):
        raise InputError(
            f"{content.name} holds EMPAD2 frames of {show_shape(sensor or (_SIDE, _SIDE))} {kind}. "
            "Export them calibrated, as 128 x 128 float32."
        )
    held, header = -(-content.size // _BARE_BYTES), _optics(root)
    if len(scan) == 2:
        header = header.filled_from(_step(root, (scan[0], scan[1])))
    if not scan or held > math.prod(scan):
        if scan:
            header = header.noting(extra_frames(held, scan))
        scan = (held,)
    source = RecordFrames(content, (*scan, _SIDE, _SIDE), "<f4", _BARE_BYTES, _frame)
    # The sensor's own words are labelled float32 too. Taken so, they are next to nothing.
    sample = np.abs(source.read([0, source.count // 2]))
    if np.mean((sample > 0) & (sample < 1e-20)) > 0.1:
        raise InputError(
            f"{content.name} holds the EMPAD2's encoded words, which only its sensor's calibration "
            "turns into counts. Export the frames calibrated, as float32."
        )
    source.header, source.description = header, f"{content.name} (EMPAD2)"
    return source


def _numbers(root: ElementTree.Element, key: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", root.findtext(key, ""))))


def _frame(record: bytes) -> NDArray:
    return np.frombuffer(record, "<f4", _SIDE * _SIDE).reshape(_SIDE, _SIDE)


def _scan(root: ElementTree.Element, raw_name: str) -> tuple[int, ...]:
    """The file's name outranks scan_parameters, which also lists a mode that was not used."""
    if shape := _numbers(root, "scan/shape"):
        return shape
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
    voltages = ("high_voltage", "source.get_voltage", "ColumnSourceHighVoltage")
    header = electron_beam(next(filter(None, (positive(values.get(k)) for k in voltages)), None))
    header = header.stating(pixel_pitch=_PITCH).naming_unread(values.items())
    # In real files this is 0.31 mm over the nominal camera length, which is therefore left out.
    if angle := positive(values.get("calibrated_diffraction_angle")):
        return header.stating(detector_pixel=angle)
    size = positive(values.get("calibrated_pixelsize"))
    if size is None:
        return header
    # RosettaSciIO takes it for 1e-9 / nm, but in real files it only repeats the field of view.
    fields = [field / _FIELD_IN_PIXELS for field in _fields_of_view(values)]
    if not fields or any(math.isclose(size, field, rel_tol=1e-2) for field in fields):
        return header.noting(found.empad_pixel_ignored())
    pixel = size * 1e18
    return replace(header, reciprocal_pixel=pixel).noting(found.empad_pixel_doubtful(pixel))


def _full_field(values: dict[str, str]) -> list[str]:
    return values.get("optics.get_full_scan_field_of_view", "").strip("[]() ").split(",")


def _fields_of_view(values: dict[str, str]) -> list[float]:
    """The fields of view in metres, under each name that the software has had for them."""
    texts = _full_field(values) + [values.get(key, "") for key in ("x", "y", _SECOND_FIELD)]
    fields = [field for text in texts if (field := positive(text))]
    return fields + [field / (positive(values.get("scale_factor")) or 1) for field in fields]


def _step(root: ElementTree.Element, scan_shape: tuple[int, int] | None) -> Header:
    if scan_shape is None:
        return Header()
    values = _measurements(root)
    old = _full_field(values)
    if len(old) == 2 and (height := positive(old[0])) and (width := positive(old[1])):
        # Equal sides describe the full square, which the longer axis of the scan spans.
        lengths = (max(scan_shape),) * 2 if height == width else scan_shape
        header = raster(height / lengths[0], width / lengths[1])
    elif (field := positive(values.get("x"))) and (factor := positive(values.get("scale_factor"))):
        header = Header().stating(step=field / factor / max(scan_shape))
    elif field := positive(values.get(_SECOND_FIELD)):
        header = Header().stating(step=field / max(scan_shape))
        return header.noting(found.empad_step_from_full_field())
    else:
        return Header()
    size = positive(root.findtext("scan_parameters[@mode='acquire']/scan_size"))
    return header.noting(found.empad_scan_size_ignored(size)) if size and size != 1 else header
