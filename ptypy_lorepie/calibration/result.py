"""From a measurement and the values given, to the values to use and what to tell the user."""

import cmath
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..findings import Finding
from ..findings import calibration as say
from ..model import aberrations
from ..model.geometry import Geometry
from ..units import show_degrees, show_length
from .fit import Fit
from .measure import Measurement
from .parallax import Parallax, wrap
from .twin import SignEvidence

CalibrationResult = tuple[Geometry, list[Finding]]

# All empirical. A gap is reported if it exceeds both so many standard errors and what is harmless.
_CLEAR_ERRORS = 4.0
_HARMLESS_TURN, _HARMLESS_RELATIVE_DEFOCUS = math.radians(2.0), 0.1
_HARMLESS_FRESNEL_NUMBER = 0.1  # 0.3 rad at the aperture's rim.
_SIGNED_FRESNEL_NUMBER = 0.05  # Nearer to focus, the measured defocus has no reliable sign.
_ROUGH = 0.75  # A standard error above this share of what is harmless draws a warning.
_TELLING_TURN = math.radians(60)  # A rotation that is further from both twins picks neither.
_MODEL_ERROR = 0.01  # What a first-order model and a finite scan leave in the defocus, relatively.
# A specimen that casts strong shadows scatters more than once, and most in some layer other than
# its middle. In Fresnel numbers for unit contrast: what that adds to the defocus, and to the parts
# of the parallax that depend on direction.
_STRONG_DEFOCUS_ERROR, _STRONG_SHEAR_ERROR = 0.12, 0.03
_BALANCE_ERROR = 0.2  # The defocus that Cs mimics varies so much with the specimen's spectrum.


def sides_given(measurement: Measurement, given: Geometry, unit: float) -> dict[str, int]:
    """For each given value that picks one, 1 for the measurement or -1 for its twin.

    `unit` is the defocus, in metres, whose Fresnel number is 1.
    """
    fit, sides = measurement.fit, {}
    if given.rotation is not None and given.transpose in (None, fit.parallax.transpose):
        alignment = math.cos(given.rotation - fit.parallax.rotation)
        if abs(alignment) > math.cos(_TELLING_TURN):
            sides["rotation"] = 1 if alignment > 0 else -1
    if given.defocus is None or abs(given.defocus) < _HARMLESS_FRESNEL_NUMBER * unit:
        return sides
    ratio = fit.parallax.defocus * unit / given.defocus
    has_sign = abs(fit.parallax.defocus) > max(
        _CLEAR_ERRORS * fit.defocus_error, _SIGNED_FRESNEL_NUMBER
    )
    if has_sign and (measurement.has_focus or 0.5 < abs(ratio) < 2):
        sides["defocus"] = 1 if ratio > 0 else -1
    return sides


def with_defaults(
    known: Geometry, obstacle: str, radius_px: float | None = None
) -> CalibrationResult:
    """No transposition and no astigmatism, where they are neither given nor measured."""
    filled = known.filled("assumed", transpose=False, astigmatism=0.0, astigmatism_angle=0.0)
    if known.transpose is None:
        return filled, [say.transposition_assumed(obstacle, radius_px)]
    return filled, []


def conclude(
    measurement: Measurement, given: Geometry, unit: float, frames: int
) -> CalibrationResult:
    """Fill in `given` from a measurement that is already on the right side of its twin."""
    measurement = _beside_given_cs(measurement, given, unit)
    findings = _against_orientation(measurement, given)
    is_oriented = not findings
    if given.defocus is not None and _contradicts_defocus(measurement, given.defocus / unit):
        shown = measurement.fit.parallax.defocus * unit
        # A defocus of the other sign may as well mean a rotation that is 180 degrees off.
        is_oriented = is_oriented and given.defocus * shown >= 0
        remedy = {"defocus": show_length(shown)}
        findings.append(say.defocus_contradicted(given.defocus, shown, is_oriented, remedy))
        if is_oriented:
            given = replace(given, shown_defocus=shown)
    elif is_oriented:
        findings += _against_astigmatism(measurement, given, unit)

    values = _orientation_and_defocus(measurement, given, unit)
    # Aberrations in the detector's axes mean nothing beside an orientation that is wrong.
    if is_oriented or given.astigmatism is not None:
        values |= _astigmatism(measurement, given, unit)
    if is_oriented:
        values |= _higher_order(measurement, given, unit)
    errors = _errors(measurement, given, unit)
    errors = {name: error for name, error in errors.items() if name in values}
    if values:
        findings.append(
            say.geometry_measured(measurement.route, frames, values, errors, measurement.trial)
        )
    if measurement.trial:
        findings += _doubts(measurement, given)
    measured = replace(given.filled("measured", **values), errors=given.errors | errors)
    completed, assumed = with_defaults(measured, "only_defocus")
    return completed, findings + assumed


def _orientation_and_defocus(
    measurement: Measurement, given: Geometry, unit: float
) -> dict[str, Any]:
    parallax, found = measurement.fit.parallax, {}
    if given.rotation is None:
        found["rotation"] = parallax.rotation
    if given.transpose is None and measurement.has_orientation:
        found["transpose"] = parallax.transpose
    if given.defocus is None:
        found["defocus"] = parallax.defocus * unit
    return found


def _astigmatism(measurement: Measurement, given: Geometry, unit: float) -> dict[str, float]:
    """Its size and its angle, as far as they are not given. Each suits the other."""
    shown = measurement.fit.parallax.astigmatism
    least = max(_CLEAR_ERRORS * measurement.fit.astigmatism_error, _HARMLESS_FRESNEL_NUMBER)
    if not (measurement.has_focus and abs(shown) > least):
        return {}
    size, found = given.astigmatism, {}
    if size is None:
        size = abs(shown) * unit
        if given.astigmatism_angle is not None:
            size *= math.cos(cmath.phase(shown) - 2 * given.astigmatism_angle)
        found["astigmatism"] = size
    if size and given.astigmatism_angle is None:
        found["astigmatism_angle"] = cmath.phase(shown * size) / 2
    return found


def _errors(measurement: Measurement, given: Geometry, unit: float) -> dict[str, float]:
    """The fit's own, and the model's, which all frequencies share and so no scatter shows."""
    fit, defocus = measurement.fit, abs(measurement.fit.parallax.defocus)
    shear = _STRONG_SHEAR_ERROR * fit.contrast
    depth = _STRONG_DEFOCUS_ERROR * fit.contrast
    own = {
        "rotation": math.hypot(fit.rotation_error, shear / max(defocus, 1)),
        "defocus": unit
        * math.hypot(fit.defocus_error, _MODEL_ERROR * defocus, 2 * _MODEL_ERROR, depth),
        "astigmatism": unit * math.hypot(fit.astigmatism_error, shear),
    }
    bent = aberrations.size_errors(_in_metres(measurement.term_errors, given, unit))
    return own | {name: max(error, own.get(name, 0)) for name, error in bent.items()}


def _in_metres(terms: NDArray, given: Geometry, unit: float) -> NDArray:
    assert given.wavelength is not None
    semiangle = math.sqrt(given.wavelength / unit)
    return terms / aberrations.radians_per_metre(given.wavelength, semiangle)


def mimicked(cs: float | None, given: Geometry, unit: float) -> float:
    """Over the whole disc, Cs looks like an overfocus of Cs semi-angle^2 / 2. In `unit`."""
    assert given.wavelength is not None
    return (cs or 0.0) * given.wavelength / unit**2 / 2


def _beside_given_cs(measurement: Measurement, given: Geometry, unit: float) -> Measurement:
    """The measurement with the focus that goes with the given Cs, not with the one measured."""
    if given.cs is None:
        return measurement
    fit, missing = measurement.fit, given.cs - _in_metres(measurement.higher, given, unit)[-1]
    shift = mimicked(missing, given, unit)
    parallax = replace(fit.parallax, focus=fit.parallax.focus + shift * np.eye(2))
    error = math.hypot(fit.defocus_error, _BALANCE_ERROR * shift)
    return replace(measurement, fit=replace(fit, parallax=parallax, defocus_error=error))


def _higher_order(measurement: Measurement, given: Geometry, unit: float) -> dict[str, float]:
    found = aberrations.as_settings(_in_metres(measurement.higher, given, unit))
    return {name: value for name, value in found.items() if given.value(name) is None}


def of_the_sign(found: Parallax, given: Geometry, unit: float, evidence: SignEvidence) -> Finding:
    """How the twin was ruled out, or that it was not. `evidence` is for `found`."""
    if evidence.is_decisive:
        return say.sign_measured(asdict(evidence))
    twin = {"rotation": show_degrees(found.rotation + math.pi)}
    if given.defocus is None:
        twin["defocus"] = show_length(-found.defocus * unit)
    return say.sign_ambiguous(None if evidence == SignEvidence() else asdict(evidence), twin)


def negative(right: Parallax, given: Geometry, unit: float, evidence: SignEvidence) -> Finding:
    """The finding for values that pick the twin of `right`, which `evidence` is for."""
    remedy: dict[str, Any] = {
        "rotation": show_degrees(right.rotation),
        "defocus": show_length(right.defocus * unit + 0.0),
    }
    if given.transpose not in (None, right.transpose):
        remedy["transpose"] = bool(right.transpose)
    if given.astigmatism:
        remedy["astigmatism_angle"] = show_degrees((given.astigmatism_angle or 0) + math.pi / 2)
    return say.negative_geometry(asdict(evidence), remedy)


def _doubts(measurement: Measurement, given: Geometry) -> list[Finding]:
    """Trials accept fits that the bright field alone would not."""
    fit = measurement.fit
    if measurement.may_be_folded:
        return [say.lattice_may_be_folded()]
    shares = {
        "rotation": fit.rotation_error / _HARMLESS_TURN,
        "defocus": fit.defocus_error / _harmless_focus(fit),
    }
    return [
        say.measured_roughly(name, remedy={name: None})
        for name, share in shares.items()
        if given.value(name) is None and share > _ROUGH
    ]


def _harmless_focus(fit: Fit) -> float:
    return max(_HARMLESS_RELATIVE_DEFOCUS * abs(fit.parallax.defocus), _HARMLESS_FRESNEL_NUMBER)


def _against_orientation(measurement: Measurement, given: Geometry) -> list[Finding]:
    if not measurement.has_orientation:
        return []
    fit, parallax = measurement.fit, measurement.fit.parallax
    turned = {"rotation": show_degrees(parallax.rotation)}
    mirrored = {"transpose": bool(parallax.transpose), **turned}
    if given.transpose not in (None, parallax.transpose):
        return [say.scan_mirrored(None, mirrored)]
    least = max(_HARMLESS_TURN, _CLEAR_ERRORS * fit.rotation_error)
    if given.rotation is None or abs(wrap(given.rotation - parallax.rotation)) <= least:
        return []
    if given.transpose is None and parallax.transpose:
        return [say.scan_mirrored(given.rotation, mirrored)]
    return [say.rotation_contradicted(given.rotation, parallax.rotation, turned)]


def _contradicts_defocus(measurement: Measurement, fresnel_number: float) -> bool:
    fit = measurement.fit
    least = max(_harmless_focus(fit), _CLEAR_ERRORS * fit.defocus_error)
    return measurement.has_focus and abs(fresnel_number - fit.parallax.defocus) > least


def _against_astigmatism(measurement: Measurement, given: Geometry, unit: float) -> list[Finding]:
    if given.astigmatism is None or not measurement.has_focus:
        return []
    fit, shown = measurement.fit, measurement.fit.parallax.astigmatism
    gap = abs(abs(given.astigmatism) / unit - abs(shown))
    if given.astigmatism_angle is not None:
        gap = abs(cmath.rect(given.astigmatism / unit, 2 * given.astigmatism_angle) - shown)
    if gap <= max(_harmless_focus(fit), _CLEAR_ERRORS * fit.astigmatism_error):
        return []
    remedy = {
        "astigmatism": show_length(abs(shown) * unit, 3),
        "astigmatism_angle": show_degrees(cmath.phase(shown) / 2),
    }
    return [say.astigmatism_contradicted(given.astigmatism, abs(shown) * unit, remedy)]
