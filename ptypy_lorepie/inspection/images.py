"""The bright-field and the parallax image of a scan."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .. import physics
from ..calibration.bright_field import BrightField, central_frames, read_bright_field
from ..calibration.calibrate import BUDGET
from ..calibration.measure import measure
from ..calibration.parallax import Parallax
from ..calibration.spectrum import Spectrum, covers_an_area
from ..calibration.weak_phase import WeakPhase
from ..cleaning.descan import descan_shifts
from ..cleaning.layout import Layout
from ..cleaning.recentring import recentred
from ..model.geometry import Geometry
from ..units import show_degrees
from .preview import Preview

_MOST_FRAMES = 2**14
_MOST_PIXELS_READ = 2**30
_IMAGE_BUDGET = 6_000_000
_TYPICAL_STEPS = (2.0, 0.7, 6.0)
"""In wavelength / semi-angle. The fringes do not depend on it, but the search for them does."""


@dataclass(frozen=True, eq=False)
class ParallaxImage:
    image: NDArray[np.float64]
    """From the first to the last position."""
    is_phase: bool
    """Else it is the bright field, with the contrast of the defocus."""
    lines: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class ScanImages:
    places: NDArray
    """In the layout's unit, along the scan's own axes."""
    bright_field: NDArray[np.float64]
    """The counts in the disc, or where there is none in the frame, at each of `places`."""
    totals: NDArray[np.float64]
    brightest: float
    is_whole: bool
    parallax: ParallaxImage | None


def scan_images(
    preview: Preview, layout: Layout, geometry: Geometry, detector: dict[str, float]
) -> ScanImages:
    """Reads every frame, or the middle of a very large scan. `detector` may hold a descan."""
    source, disc = preview.source, preview.rounded.disc
    most = min(_MOST_FRAMES, _MOST_PIXELS_READ // math.prod(source.frame_shape))
    rows = central_frames(layout.places, most)
    places = layout.places[rows]
    bright_field, totals, peaks = np.zeros((3, len(rows)))
    inside = np.ones_like(preview.mask) if disc is None else disc.depth_px(preview.mask.shape) > 0

    shifts = descan_shifts(detector, layout.places, layout.scan_places)[rows]
    if preview.survey.stretch:
        shifts = shifts @ preview.survey.stretch.matrix

    def read(indices: NDArray) -> NDArray:
        frames = preview.read(layout.stored[rows[indices]])
        if shifts.any():
            frames = recentred(frames, shifts[indices], preview.mask, preview.rounded.pattern)
        bright_field[indices] = frames.sum((1, 2), dtype=float, where=inside)
        totals[indices], peaks[indices] = frames.sum((1, 2), dtype=float), frames.max((1, 2))
        return frames

    parallax = None
    if disc and covers_an_area(places, 0):
        field = read_bright_field(read, np.arange(len(rows)), places * 1.0, disc, preview.mask)
        if field and covers_an_area(field.positions, 0):
            if known := _in_fresnel_units(geometry, layout, disc.radius_px):
                parallax = _with_optics(field, *known)
            elif geometry.in_pixels or (layout.unit == "step" and geometry.step is None):
                parallax = _without_optics(field, disc.radius_px)
    else:
        batches = max(1, len(rows) * source.frame_bytes // 2**24)
        for batch in np.array_split(np.arange(len(rows)), min(batches, len(rows))):
            read(batch)
    is_whole = len(rows) == len(layout.places)
    return ScanImages(places, bright_field, totals, float(peaks.max()), is_whole, parallax)


def _with_optics(field: BrightField, length: float, matrix: Parallax) -> ParallaxImage | None:
    if not covers_an_area(field.positions * length):
        return None
    spectrum = Spectrum(replace(field, positions=field.positions * length), keep_axes=True)
    specimen = WeakPhase.fit(spectrum, matrix, _IMAGE_BUDGET)
    return ParallaxImage(_scanned_part(specimen.image(), spectrum), True) if specimen else None


def _without_optics(field: BrightField, radius_px: float) -> ParallaxImage | None:
    """The shadows' motion gives the orientation and the overlap, whatever the scale."""
    own_step = math.sqrt(np.ptp(field.positions, axis=0).prod() / len(field.positions))
    for step in _TYPICAL_STEPS:
        spectrum = Spectrum(
            replace(field, positions=field.positions * step / own_step), keep_axes=True
        )
        found = measure(spectrum, radius_px, BUDGET)
        if found is None or found.route != "parallax":
            continue
        matrix = found.fit.parallax
        overlap = physics.overlap(2 * abs(matrix.defocus), spectrum.step)
        handedness = "transposed" if matrix.transpose else "not transposed"
        line = (
            f"The shadows in the disc show a rotation of {show_degrees(matrix.rotation)} if "
            f"underfocused, {handedness}, and an overlap of "
            f"{overlap:.0%} between the file's neighbouring frames."
        )
        if specimen := WeakPhase.fit(spectrum, matrix, _IMAGE_BUDGET):
            return ParallaxImage(_scanned_part(specimen.shadow_image(), spectrum), False, (line,))
    return None


def _in_fresnel_units(
    geometry: Geometry, layout: Layout, radius_px: float
) -> tuple[float, Parallax] | None:
    """The layout's unit of length and the parallax matrix, as the calibration measures them."""
    wavelength, pixel, defocus = geometry.wavelength, geometry.detector_pixel, geometry.defocus
    length = {"step": geometry.step, "m": 1.0, "px": None}[layout.unit]
    if not (wavelength and pixel and length) or defocus is None or geometry.rotation is None:
        return None
    semiangle = radius_px * pixel
    return length * semiangle / wavelength, Parallax.of(geometry, wavelength / semiangle**2)


def _scanned_part(image: NDArray, spectrum: Spectrum) -> NDArray[np.float64]:
    rows, columns = np.ceil(spectrum.positions.max(0) / spectrum.period * image.shape).astype(int)
    return image[: rows + 1, : columns + 1]
