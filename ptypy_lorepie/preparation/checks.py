"""Values that no experiment can have, frames without a pattern, and a probe that does not suit."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .. import units
from ..cleaning.frames import CleanFrames
from ..errors import InputError
from ..findings import Finding, flag, listed
from ..findings import preparation as say
from ..model.geometry import Geometry
from ..settings import Settings
from ..solver.slices import MOST_SLICES
from .experiment import Experiment

_WIDEST_SEMIANGLE = math.radians(45)
_LOW_OVERLAP = 0.1
_FULL_WINDOW = 0.6
"""A wider probe draws fringes so fine that binning them costs over a tenth of the contrast."""
_STRAY_STEPS, _STRAY_GROUP = 10, 3
_LEAST_CONTRAST = 2.0
"""This is a far field's brightest part over its faintest tenth. Real ones have hundreds."""


def refuse_absurd(settings: Settings, frame_shape: tuple[int, int]) -> None:
    """This needs no frame, so it comes before any is read."""
    side, geometry = min(frame_shape), settings.geometry
    if (settings.slices or 1) > MOST_SLICES:
        raise InputError(
            f"{flag('slices', settings.slices)} is too many. The limit is {MOST_SLICES}."
        )
    if (settings.detector_blur or 0) > side / 4:
        blur = flag("detector_blur", f"{settings.detector_blur:g}")
        raise InputError(
            f"{blur} would wipe out frames of {side} pixels. It is a deviation in pixels, like 1.5."
        )
    if (geometry.semiangle or 0) > _WIDEST_SEMIANGLE:
        raise InputError(
            f"{flag('semiangle', units.show(geometry.semiangle or 0, 'rad'))} is wider than any "
            "lens makes. Check its unit, which is usually mrad."
        )
    pixel, flags = geometry.detector_pixel, flag("detector_pixel")
    if geometry.camera_length and geometry.pixel_pitch and not pixel:
        pixel = geometry.pixel_pitch / geometry.camera_length
        flags = listed("pixel_pitch", "camera_length")
    if pixel and pixel * side > math.pi:
        raise InputError(
            f"By {flags}, a frame of {side} pixels spans {math.degrees(pixel * side):,.0f} "
            "degrees. Check the unit."
        )


def pattern_warnings(cleaned: CleanFrames, geometry: Geometry, has_probe: bool) -> list[Finding]:
    """X-rays need no disc, and a given probe may have any shape. But no far field is level."""
    if cleaned.disc is not None:
        return []
    good, size = cleaned.mask, 1 + len(cleaned.mask) // 16
    smooth, share = (
        ndimage.uniform_filter(each, size)[good] for each in (cleaned.mean_frame * good, good * 1.0)
    )
    levels = smooth / share
    if levels.max() < _LEAST_CONTRAST * np.quantile(levels, 0.1):
        # Only a probe that is known can make an image of a disc that overfills the detector.
        return [replace(say.no_pattern(), level="warning" if has_probe else "fault")]
    return [] if geometry.xray or geometry.in_pixels or has_probe else [say.no_disc()]


def sampling_warnings(experiment: Experiment) -> list[Finding]:
    """Whether the probe fits its window, and overlaps its neighbours everywhere."""
    summary, findings = experiment.summary(), []
    diameter, in_pixels = summary.probe_diameter, summary.in_pixels
    window = experiment.pixel_size * len(experiment.mean_frame)
    near_field = experiment.near_field is not None
    if diameter > window and not near_field:
        findings.append(say.probe_overfills_window(diameter, window, in_pixels, experiment.binning))
    elif diameter > _FULL_WINDOW * window and experiment.binning > 1 and not near_field:
        findings.append(say.binned_too_far(diameter / window, experiment.binning))
    if summary.overlap < _LOW_OVERLAP:
        step = summary.widest_step
        findings.append(say.low_overlap(summary.overlap, diameter, step, in_pixels, near_field))
    reach = max(_STRAY_STEPS * summary.widest_step, diameter)
    if stray := _stray_position(experiment.positions, reach):
        findings.append(say.stray_position(*stray, in_pixels))
    return findings


def _stray_position(positions: NDArray, reach: float) -> tuple[int, float] | None:
    """An outermost position with hardly any other within `reach`, and how far off those are."""
    if len(positions) > 3 * _STRAY_GROUP:
        for row in (*positions.argmin(axis=0), *positions.argmax(axis=0)):
            distances = np.hypot(*(positions - positions[row]).T)
            if (distance := np.partition(distances, _STRAY_GROUP)[_STRAY_GROUP]) > reach:
                return int(row), float(distance)
    return None
