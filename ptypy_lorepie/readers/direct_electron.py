"""The text files that Direct Electron's server writes beside an MRC movie."""

import glob
import re
from pathlib import Path

import numpy as np

from ..findings import readers as found
from ..reading import read_text
from .header import Header
from .scales import Axis, electron_beam, header_of_axes, positive
from .source import FrameSource


def sidecars(movie: Path) -> list[Path | None]:
    """Its settings and its scan's coordinates. Their names share its date and number."""
    stem = movie.stem.removesuffix("_movie")
    stems = [stem, *re.findall(r"^\d{8}_\d+", stem)] if stem != movie.stem else [stem]
    return [
        next((p for s in stems for p in movie.parent.glob(f"{glob.escape(s)}_{end}")), None)
        for end in ("info.txt", "scan_coordinates.csv")
    ]


def stated_beside(movie: Path, source: FrameSource) -> Header:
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
        return header
    scan = "Scan - ROI " if stated.get("Scan - ROI Enable") == "Enable" else "Scan - "
    pattern = stated.get(scan + "Type", "Raster")
    rows, columns = (int(positive(stated.get(f"{scan}Size {axis}")) or 0) for axis in "YX")
    if pattern == "Raster" and rows * columns == source.count and min(rows, columns) > 1:
        source.scan_shape = rows, columns
        return header.filled_from(header_of_axes(steps, [], source.scan_shape))
    if pattern != "Raster" and coordinates and all(step.kind for step in steps):
        places = np.loadtxt(coordinates, delimiter=",", ndmin=2)
        if places.shape == (source.count, 2):
            positions = places[:, ::-1] * [step.spacing for step in steps]
            return header.filled_from(Header(positions=positions))
    listed = coordinates.name if coordinates else None
    return header.noting(
        found.stated_scan_misfits(info.name, (rows, columns), pattern, source.count, listed)
    )
