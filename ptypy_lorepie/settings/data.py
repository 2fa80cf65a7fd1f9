"""The settings that say how to read and correct the frames."""

# ruff: noqa: RUF009 (every call in the class body makes a dataclasses.field)

from dataclasses import dataclass
from typing import Any

from . import scan_values, values
from .option import count, option, switch
from .values import Quantity


def _file(help: str) -> Any:
    return option("data", values.file_or_array, "FILE", help)


@dataclass(frozen=True, eq=False, kw_only=True)
class DataSettings:
    dataset: str | None = option(
        "data",
        values.text,
        "NAME",
        "the array or channel to read; for a folder, a pattern like scan_*.tif",
    )
    scan_shape: tuple[int, int] | None = option(
        "data", values.scan_shape, "ROWSxCOLUMNS", "the raster of a flat stack, like 64x64"
    )
    flyback: int = count("data", 0, "extra frames at the end of each scan row (default: 0)", 0)
    serpentine: bool = switch("data", "every second scan row runs backward")
    positions: Any = _file("a table of probe positions (y, x), with a row for each frame")
    position_unit: str | None = option(
        "data",
        values.position_unit,
        "UNIT",
        "like nm, or px for object pixels (default: the table's unit, else m)",
    )
    mask: Any = _file("detector mask, non-zero where a pixel is good")
    mask_marks: str | None = option(
        "data",
        values.one_of("good", "bad"),
        "WHICH",
        "good or bad: the pixels that are non-zero in the mask",
    )
    probe: Any = _file("start probe: an array, an earlier .ptyr, or frames taken through vacuum")
    object: Any = _file("start object: an earlier .ptyr, a complex array, or a phase in radians")
    region: scan_values.Region | None = option(
        "data",
        scan_values.region,
        "ROWS,COLUMNS",
        "use only this part of the scan, like 10:50,20:60",
    )
    every: int = count("data", 1, "use every N-th scan row and column (default: 1)", 1)
    bin: int = count("data", 1, "add up N x N detector pixels (default: 1)", 1)

    dark: Any = _file("frames with no beam, to subtract")
    gain: Any = _file("frames of even light, to divide by")
    detector_offset: float | None = option(
        "data",
        values.number(0, "2.5"),
        "COUNTS",
        "what a pixel reads in the dark (default: measured)",
    )
    descan: tuple[float, ...] | bool | None = option(
        "data",
        values.descan,
        "Y,X,Y,X",
        "pixels that the disc moves over the whole slow, then fast axis; or on, or off "
        "(default: measured)",
    )
    shadows: bool | None = option(
        "data",
        values.switch,
        "",
        "mask the shadow of a beam stop or the like (default: if it is clear)",
    )
    detector_stretch: float | None = option(
        "data",
        values.number(1, "1.5"),
        "RATIO",
        "long over short axis of an oval disc (default: measured)",
    )
    detector_stretch_angle: float | None = option(
        "data",
        Quantity("angle", "deg", "90deg"),
        "ANGLE",
        "direction of the long axis, from x toward y",
    )
