"""Rotation, transposition, defocus and astigmatism from the frames of a scan."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from . import verdict
from .bright_field import Reader, central_frames, read_bright_field
from .disc import Disc
from .measure import Measurement, measure
from .spectrum import Spectrum, covers_an_area
from .twin import SignEvidence, weigh_sign
from .verdict import Calibration, Given
from .weak_phase import WeakPhase

_SMALLEST_DISC_PX = 3.0


@dataclass(frozen=True)
class Effort:
    frames: tuple[int, ...]
    """How many to read at each attempt."""
    budget: int
    """The number of frequencies to fit, times the number of pixels."""


FULL = Effort(frames=(4096, 16384), budget=2_000_000)
QUICK = Effort(frames=(1024,), budget=600_000)


@dataclass(frozen=True)
class Survey:
    """What was read, and what could be measured from it."""

    spectrum: Spectrum | None = None
    measurement: Measurement | None = None
    obstacle: str = ""
    """Why something may be missing."""
    unit: float = 1.0
    """The defocus, in metres, whose Fresnel number is 1."""
    budget: int = FULL.budget

    def specimen(self) -> WeakPhase | None:
        if self.spectrum is None or self.measurement is None:
            return None
        return WeakPhase.fit(self.spectrum, self.measurement.fit.geometry, self.budget)


def calibrate(
    read: Reader,
    positions: NDArray,
    disc: Disc | None,
    *,
    wavelength: float,
    detector_pixel: float,
    mask: NDArray | None = None,
    xray: bool = False,
    rotation: float | None = None,
    transpose: bool | None = None,
    defocus: float | None = None,
    astigmatism: float | None = None,
    astigmatism_angle: float | None = None,
) -> Calibration:
    """Measure what is not given, and check what is. All values are SI.

    `read(indices)` returns the frames at `positions[indices]`, which are in the scan's own axes.
    With rotation, transposition and defocus all given, the check is a quick one that never fails.
    """
    given = Given(rotation, transpose, defocus, astigmatism, astigmatism_angle)
    effort = QUICK if not given.missing and transpose is not None else FULL
    found = survey(read, positions, disc, wavelength, detector_pixel, mask, given, effort)
    return settle(found, given, xray)[0]


def survey(
    read: Reader,
    positions: NDArray,
    disc: Disc | None,
    wavelength: float,
    detector_pixel: float,
    mask: NDArray | None,
    given: Given,
    effort: Effort = FULL,
) -> Survey:
    """Read the middle of the scan, and more of it if that does not give the missing values."""
    if disc is None:
        return Survey(obstacle="the frames show no bright-field disc")
    if disc.radius_px < _SMALLEST_DISC_PX:
        return Survey(obstacle=f"the disc's radius is only {disc.radius_px:.1f} pixels")
    semiangle = disc.radius_px * detector_pixel
    scaled = np.asarray(positions, float) * semiangle / wavelength
    known = None if given.rotation is None else (given.rotation, bool(given.transpose))
    for count in effort.frames:
        frames = central_frames(scaled, count)
        if not covers_an_area(scaled[frames]):
            return Survey(obstacle="the scan is smaller than 5 x 5 frames, or than the probe")
        field = read_bright_field(read, frames, scaled[frames], disc, mask)
        found = Survey(obstacle="the disc is the same in every frame, or empty in most")
        if field and covers_an_area(field.positions):
            spectrum = Spectrum(field)
            # A probe that fills its window has a Fresnel number of half the disc's radius.
            measurement = measure(spectrum, min(disc.radius_px, 300), effort.budget, known)
            obstacle = (
                "the contrast is too weak, the probe too focused for its step, or the specimen "
                "too regular"
            )
            found = Survey(
                spectrum, measurement, obstacle, wavelength / semiangle**2, effort.budget
            )
        if not given.missing or not _unknown(found, given) or len(frames) == len(scaled):
            break
    return found


def settle(found: Survey, given: Given, xray: bool = False) -> tuple[Calibration, Survey]:
    """The values to use, and `found` turned to the side of its twin that they are on."""
    if unknown := _unknown(found, given):
        flags = " and ".join(f"--{name}" for name in unknown)
        if "rotation" in unknown and given.transpose is None:
            flags += ", with --transpose if the scan's axes are swapped"
        raise InputError(
            f"Cannot measure the {' or the '.join(unknown)}: {found.obstacle}. Give {flags}."
        )
    if found.measurement is None or found.spectrum is None:
        return verdict.unmeasured(given, found.obstacle), found
    measurement, frames = found.measurement, len(found.spectrum.positions)
    side, source = verdict.side_given(measurement, given, found.unit) or (0, None)
    evidence = None
    if not source and not xray and (specimen := found.specimen()):
        evidence = weigh_sign(specimen)
        side = evidence.leaning
    # With nothing to go by, underfocus is the custom.
    if side < 0 or (side == 0 and measurement.fit.geometry.defocus < 0):
        twin = replace(measurement.fit, geometry=measurement.fit.geometry.twin())
        measurement = replace(measurement, fit=twin)
        evidence = evidence and SignEvidence(-evidence.skewness, -evidence.absorption)
    calibration = verdict.conclude(measurement, given, found.unit, frames)
    found = replace(found, measurement=measurement)
    if source:
        return verdict.with_sign_given(calibration, source), found
    return verdict.with_sign_weighed(calibration, evidence), found


def _unknown(found: Survey, given: Given) -> list[str]:
    """The values that are neither given nor measured."""
    if found.measurement is None:
        return given.missing
    has = {"rotation": found.measurement.has_orientation, "defocus": found.measurement.has_focus}
    return [name for name in given.missing if not has[name]]
