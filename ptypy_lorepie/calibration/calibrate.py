"""Rotation, transposition, defocus and astigmatism from the frames of a scan."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..errors import EmptyField, InputError
from ..findings import calibration as say
from ..findings import flag, listed
from ..model.disc import Disc
from ..model.geometry import Geometry
from ..parallel.pool import WorkerPool
from . import result
from .bright_field import Reader, central_frames, read_bright_field
from .contest import contest, shows_a_specimen
from .higher_order import fit_higher_order
from .measure import Measurement, measure
from .parallax import Parallax
from .result import CalibrationResult
from .spectrum import Spectrum, covers_an_area
from .trials import Trial, Trials
from .twin import SignEvidence, weigh_sign, with_trial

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
    trials: Trials | None = None,
    may_contest: bool = True,
    pool: WorkerPool | None = None,
) -> CalibrationResult:
    """Measure what `known` lacks, and check what it has. It needs the energy and detector pixel.

    `read(indices)` returns the frames at `positions[indices]`, which are in the scan's own axes.
    With rotation, transposition and defocus all known, the check is a quick one that never fails.
    `trials` are run only for what the bright field leaves open: the sign of the phase and, if
    `may_contest`, the geometry. Of `pool` only the threads are used, and they call `read`.
    """
    if disc is None:
        return _unmeasured(known, "no_disc")
    if disc.radius_px < _SMALLEST_DISC_PX:
        return _unmeasured(known, "small_disc", radius_px=disc.radius_px)
    assert known.wavelength is not None and known.detector_pixel is not None
    semiangle = disc.radius_px * (known.detector_pixel * binning)
    unit = known.wavelength / semiangle**2
    trials = None if known.xray else trials
    scaled = np.asarray(positions, float) * semiangle / known.wavelength
    is_check = None not in (known.rotation, known.transpose, known.defocus)
    budget = _CHECK_BUDGET if is_check else BUDGET
    turn = None if known.rotation is None else (known.rotation, bool(known.transpose))
    # A probe that fills its window has a Fresnel number of half the disc's radius.
    largest_defocus = min(disc.radius_px, _LARGEST_FRESNEL_NUMBER)
    for count in _CHECK_FRAMES if is_check else _FRAMES_BY_ATTEMPT:
        frames = central_frames(scaled, count)
        if not covers_an_area(scaled[frames]):
            return _unmeasured(known, "small_scan")
        field = read_bright_field(read, frames, scaled[frames], disc, mask, pool)
        spectrum = measurement = None
        obstacle = "no_contrast"
        if field and covers_an_area(field.positions):
            spectrum = Spectrum(field, pool=pool)
            measurement = measure(spectrum, largest_defocus, budget, turn)
            obstacle = "weak_contrast"
        if not _unknown(known, measurement) or len(frames) == len(scaled):
            break
    if spectrum is None:
        return _unmeasured(known, obstacle)
    if _unknown(known, measurement) and not shows_a_specimen(spectrum, largest_defocus, budget):
        return _unmeasured(known, "empty_field", measurement)
    sign_test = _SignTest(spectrum, known, unit, budget, trials)
    if trials and may_contest and _unknown(known, measurement):
        won = contest(spectrum, known, unit, largest_defocus, budget, trials)
        if won:
            return _with_sign(won[0], sign_test, won[1])
    if measurement and not _unknown(known, measurement):
        return _with_sign(measurement, sign_test)
    found, findings = _unmeasured(known, obstacle, measurement)
    given = Parallax.of(found, unit)
    over_disc = replace(
        given, focus=given.focus - result.mimicked(found.cs, found, unit) * np.eye(2)
    )
    evidence = sign_test.weigh(over_disc, expected=1, geometry=found)
    if evidence.is_decisive and evidence.leaning < 0:
        findings.append(result.negative(given.twin(), known, unit, evidence.for_twin()))
    return found, findings


@dataclass(frozen=True)
class _SignTest:
    spectrum: Spectrum
    known: Geometry
    unit: float
    budget: int
    trials: Trials | None

    def weigh(
        self,
        parallax: Parallax,
        expected: int,
        trial: Trial | None = None,
        geometry: Geometry | None = None,
    ) -> SignEvidence:
        """A trial is run unless the quick tests decide, and for the side `expected` if not 0."""
        if self.known.xray:
            return SignEvidence()
        evidence = weigh_sign(self.spectrum, parallax, self.budget)
        is_settled = evidence.is_decisive and evidence.leaning != -expected
        if self.trials and not (trial or is_settled):
            (trial,) = self.trials([geometry or parallax.applied_to(self.known, self.unit)])
        return with_trial(evidence, trial)


def _with_sign(
    measurement: Measurement, test: _SignTest, trial: Trial | None = None
) -> CalibrationResult:
    """Choose between the measurement and its twin, and complete the known values from it."""
    known, unit, parallax = test.known, test.unit, measurement.fit.parallax
    if measurement.has_focus and (found_too := fit_higher_order(test.spectrum, parallax)):
        on_axis, higher, errors = found_too
        measurement = replace(measurement.with_parallax(on_axis), higher=higher, term_errors=errors)
    sides = result.sides_given(measurement, known, unit)
    setting, given_side = next(iter(sides.items()), (None, 0))
    evidence = test.weigh(parallax, given_side, trial)
    shown_side = evidence.leaning if evidence.is_decisive else 0
    is_negative = set(sides.values()) == {-shown_side}
    if is_negative:
        # Values that all pick the negative image are still used, and the rest must suit them.
        side = given_side
    else:
        # With nothing to go by, underfocus is the custom.
        underfocus = -1 if measurement.fit.parallax.defocus < 0 else 1
        side = shown_side or given_side or evidence.leaning or evidence.shape or underfocus
    if side < 0:
        measurement, evidence = measurement.twin(), evidence.for_twin()
    parallax = measurement.fit.parallax
    found, findings = result.conclude(measurement, known, unit, len(test.spectrum.positions))
    is_complete = None not in (known.rotation, known.defocus)
    if is_negative:
        right = parallax.twin()
        if not measurement.has_focus:
            right = replace(right, focus=-Parallax.of(found, unit).focus)
        # Any other advice on the geometry would be for the negative image too.
        findings = [each for each in findings if each.code not in say.GEOMETRY_DOUBTS]
        findings.append(result.negative(right, known, unit, evidence.for_twin()))
    elif setting and not is_complete:
        findings.append(say.sign_given(setting))
    elif not setting and not (shown_side and is_complete):
        findings.append(result.of_the_sign(parallax, known, unit, evidence))
    return found, findings


def _unmeasured(
    known: Geometry,
    obstacle: str,
    measurement: Measurement | None = None,
    radius_px: float | None = None,
) -> CalibrationResult:
    """`obstacle` is one of the findings' `OBSTACLES`."""
    if unknown := _unknown(known, measurement):
        cause, mend = say.OBSTACLES[obstacle].format(radius_px=radius_px), listed(*unknown)
        if "rotation" in unknown and known.transpose is None:
            mend += f", with {flag('transpose', True)} if the scan's axes are swapped"
        kind = EmptyField if obstacle == "empty_field" else InputError
        raise kind(f"Cannot measure the {' or the '.join(unknown)}: {cause}. Give {mend}.")
    return result.with_defaults(known, obstacle, radius_px)


def _unknown(known: Geometry, measurement: Measurement | None) -> list[str]:
    """Which of the two values that have no default are neither known nor measured."""
    has = {
        "rotation": known.rotation is not None or (measurement and measurement.has_orientation),
        "defocus": known.defocus is not None or (measurement and measurement.has_focus),
    }
    return [name for name, present in has.items() if not present]
