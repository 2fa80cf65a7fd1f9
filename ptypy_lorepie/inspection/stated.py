"""Every value that the file and the user state, whether or not a run would use it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..cleaning.layout import Layout
from ..pipeline.record import plain
from ..preparation.geometry import camera_of
from ..readers import Header
from ..readers.limits import show_shape
from ..settings import Settings
from ..settings.schema import OPTIONS
from ..units import show_length


def header_lines(header: Header) -> list[str]:
    length = camera_of(header)[0]
    values = replace(header.geometry, camera_length=length).to_user(6)
    parts = [_named(name, value) for name, value in values.items()]
    if header.reciprocal_pixel:
        parts.append(f"reciprocal pixel {header.reciprocal_pixel * 1e-9:.6g}/nm")
    if header.positions is not None:
        parts.append(f"{len(header.positions):,} positions over {_extent(header.positions, 'm')}")
    if header.mask is not None:
        parts.append(f"a mask of {(~header.mask).sum():,} bad pixels")
    if header.probe is not None:
        parts.append(f"a probe of {show_shape(header.probe.shape)} pixels")
    return [f"The file states: {', '.join(parts) or 'nothing but the frames'}."]


def given_lines(settings: Settings) -> list[str]:
    defaults = Settings().to_user()
    parts = [
        _named(name, plain(value))
        for name, value in settings.to_user().items()
        if OPTIONS[name].group in ("data", "geometry") and plain(value) != defaults.get(name)
    ]
    return [f"The settings state: {', '.join(parts)}."] if parts else []


def layout_line(layout: Layout) -> str:
    if layout.raster is None:
        scan = f"{len(layout.places):,} positions"
    else:
        scan = "{} rows of {} positions".format(*np.ptp(layout.raster, axis=0) + 1)
    if layout.unit != "step":
        scan += f", listed, over {_extent(layout.places, layout.unit)}"
    return f"Scan: {scan}; {len(layout.used):,} frames are used."


def _named(name: str, value: object) -> str:
    if isinstance(value, bool):
        value = "yes" if value else "no"
    return f"{name.replace('_', ' ')} {value}"


def _extent(places: NDArray, unit: str) -> str:
    spans = np.ptp(places, axis=0)
    y, x = (show_length(span) if unit == "m" else f"{span:.4g}px" for span in spans)
    return f"{y} by {x} (y, x)"
