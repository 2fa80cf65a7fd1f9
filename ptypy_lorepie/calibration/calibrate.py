"""Rotation, transposition, defocus and astigmatism from the frames of a scan."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..model.disc import Disc
from ..model.geometry import Geometry
from . import result
from .bright_field import Reader, central_frames, read_bright_field
from .measure import Measurement, measure
from .result import CalibrationResult
from .spectrum import Spectrum, covers_an_area
from .twin import SignEvidence, weigh_sign
from .weak_phase import WeakPhase

_SMALLEST_DISC_PX = 3.0  # Empirical: a smaller disc has too few pixels to show fringes.
# These bound the time. A budget is the number of frequencies to fit times the number of pixels.
_FRAMES_BY_ATTEMPT, BUDGET = (4096, 16384), 2_000_000
_CHECK_FRAMES, _CHECK_BUDGET = (1024,), 600_000
_LARGEST_FRESNEL_NUMBER = 300


def calibrate(
    read: Reader,
    positions: NDArray,
    disc: Disc | None,
    known: Geometry,
    mask: NDArray | None = None,
    binning: int = 1,
) -> CalibrationResult:
    """Measure what `known` lacks, and check what it has. It needs the energy and detector pixel.

    `read(indices)` returns the frames at `positions[indices]`, which are in the scan's own axes.
    With rotation, transposition and defocus all known, the check is a quick one that never fails.
    """
    if disc is None:
        return _unmeasured(known, "the frames show no bright-field disc")
    if disc.radius_px < _SMALLEST_DISC_PX:
        return _unmeasured(known, f"the disc's radius is only {disc.radius_px:.1f} pixels")
    assert known.wavelength is not None and known.detector_pixel is not None
    semiangle = disc.radius_px * (known.detector_pixel * binning)
    scaled = np.asarray(positions, float) * semiangle / known.wavelength
    is_check = None not in (known.rotation, known.transpose, known.defocus)
    budget = _CHECK_BUDGET if is_check else BUDGET
    turn = None if known.rotation is None else (known.rotation, bool(known.transpose))
    # A probe that fills its window has a Fresnel number of half the disc's radius.
    largest_defocus = min(disc.radius_px, _LARGEST_FRESNEL_NUMBER)
    for count in _CHECK_FRAMES if is_check else _FRAMES_BY_ATTEMPT:
        frames = central_frames(scaled, count)
        if not covers_an_area(scaled[frames]):
            return _unmeasured(known, "the scan is smaller than 5 x 5 frames, or than the probe")
        field = read_bright_field(read, frames, scaled[frames], disc, mask)
        measurement, obstacle = None, "the disc is the same in every frame, or empty in most"
        if field and covers_an_area(field.positions):
            spectrum = Spectrum(field)
            measurement = measure(spectrum, largest_defocus, budget, turn)
            obstacle = (
                "the contrast is too weak, the probe too focused for its step, or the specimen "
                "too regular"
            )
        if not _unknown(known, measurement) or len(frames) == len(scaled):
            break
    if measurement is None or _unknown(known, measurement):
        return _unmeasured(known, obstacle, measurement)
    return _with_sign(known, measurement, spectrum, known.wavelength / semiangle**2, budget)


def _with_sign(
    known: Geometry, measurement: Measurement, spectrum: Spectrum, unit: float, budget: int
) -> CalibrationResult:
    """Choose between the measurement and its twin, and complete `known` from the one chosen."""
    fit = measurement.fit
    side, source = result.side_given(measurement, known, unit) or (0, None)
    evidence = None
    if not (source or known.xray) and (specimen := WeakPhase.fit(spectrum, fit.parallax, budget)):
        evidence = weigh_sign(specimen)
        side = evidence.leaning
    # With nothing to go by, underfocus is the custom.
    if side < 0 or (side == 0 and fit.parallax.defocus < 0):
        measurement = replace(measurement, fit=replace(fit, parallax=fit.parallax.twin()))
        evidence = evidence and SignEvidence(-evidence.skewness, -evidence.absorption)
    found, messages = result.conclude(measurement, known, unit, len(spectrum.positions))
    if not source:
        messages.add(result.sign_messages(found, known, evidence))
    elif None in (known.rotation, known.defocus):
        messages.notes.append(
            f"The given {source} rules out (rotation + 180deg, -defocus), the negative image."
        )
    return found, messages


def _unmeasured(
    known: Geometry, obstacle: str, measurement: Measurement | None = None
) -> CalibrationResult:
    if unknown := _unknown(known, measurement):
        flags = " and ".join(f"--{name}" for name in unknown)
        if "rotation" in unknown and known.transpose is None:
            flags += ", with --transpose if the scan's axes are swapped"
        raise InputError(
            f"Cannot measure the {' or the '.join(unknown)}: {obstacle}. Give {flags}."
        )
    return result.with_defaults(known, obstacle)


def _unknown(known: Geometry, measurement: Measurement | None) -> list[str]:
    """Which of the two values that have no default are neither known nor measured."""
    has = {
        "rotation": known.rotation is not None or (measurement and measurement.has_orientation),
        "defocus": known.defocus is not None or (measurement and measurement.has_focus),
    }
    return [name for name, present in has.items() if not present]
