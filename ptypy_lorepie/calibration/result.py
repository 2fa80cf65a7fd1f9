"""From a measurement and the values given, to the values to use and what to tell the user."""

import cmath
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..messages import Messages
from ..model import aberrations
from ..model.geometry import Geometry
from ..units import show, show_degrees, show_length
from .fit import Fit
from .measure import Measurement
from .parallax import Parallax, wrap
from .twin import SignEvidence

CalibrationResult = tuple[Geometry, Messages]

# All empirical. A gap is reported if it exceeds both so many standard errors and what is harmless.
_CLEAR_ERRORS = 4.0
_HARMLESS_TURN, _HARMLESS_RELATIVE_DEFOCUS = math.radians(2.0), 0.1
_HARMLESS_FRESNEL_NUMBER = 0.1  # 0.3 rad at the aperture's rim.
_SIGNED_FRESNEL_NUMBER = 0.05  # Nearer to focus, the measured defocus has no reliable sign.
_ROUGH = 0.75  # A standard error above this share of what is harmless draws a warning.
_TELLING_TURN = math.radians(60)  # A rotation that is further from both twins picks neither.
_MODEL_ERROR = 0.01  # What a first-order model and a finite scan leave in the defocus, relatively.
_BALANCE_ERROR = 0.2  # The defocus that Cs mimics varies so much with the specimen's spectrum.
AS_GIVEN = "used as given"
"""In every warning that names better values than the user's."""


class IfThin(str):
    """A warning that holds only for a thin specimen.

    A thick one shows the defocus of the layer that scatters most, and heavy columns can reverse
    their contrast.
    """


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


def with_defaults(known: Geometry, cause: str) -> CalibrationResult:
    """No transposition and no astigmatism, where they are neither given nor measured."""
    guess = (
        f"Could not measure whether the scan is transposed ({cause}), so it is taken not to be. "
        "Give --transpose or --no-transpose."
    )
    filled = known.filled("assumed", transpose=False, astigmatism=0.0, astigmatism_angle=0.0)
    return filled, Messages(warnings=[guess] if known.transpose is None else [])


def conclude(
    measurement: Measurement, given: Geometry, unit: float, frames: int
) -> CalibrationResult:
    """Fill in `given` from a measurement that is already on the right side of its twin."""
    measurement = _beside_given_cs(measurement, given, unit)
    fit, parallax = measurement.fit, measurement.fit.parallax
    clashes = _disagreements(measurement, given, unit)
    warnings: list[str] = [
        (IfThin if what.startswith("defocus") else str)(
            f"The frames disagree with the given {what}: they show {wanted}. It is {AS_GIVEN}."
        )
        for what, wanted in clashes
    ]
    ratio = parallax.defocus * unit / given.defocus if given.defocus else 1.0
    # A defocus of the other sign may as well mean a rotation that is 180 degrees off.
    if len(clashes) == 1 and clashes[0][0].startswith("defocus") and ratio > 0:
        given = replace(given, shown_defocus=parallax.defocus * unit)
        warnings = [IfThin(f"{warnings[0][:-1]}, unless the method refines the aberrations.")]
    found: dict[str, tuple[float, str]] = {}
    if given.rotation is None:
        error = show(fit.rotation_error, "deg", 1)
        found["rotation"] = (
            parallax.rotation,
            f"rotation {show_degrees(parallax.rotation)} ± {error}",
        )
    if given.transpose is None and measurement.has_orientation:
        found["transpose"] = parallax.transpose, ("not " * (not parallax.transpose) + "transposed")
    if given.defocus is None:
        model_error = math.hypot(_MODEL_ERROR * parallax.defocus, 2 * _MODEL_ERROR)
        value = show_length(parallax.defocus * unit)
        error = show_length(math.hypot(fit.defocus_error, model_error) * unit, 2)
        found["defocus"] = parallax.defocus * unit, f"defocus {value} ± {error}"
    # Astigmatism in the detector's axes means nothing beside an orientation that is wrong.
    if given.astigmatism is None and measurement.has_focus and not warnings and _is_astigmatic(fit):
        size, angle = abs(parallax.astigmatism) * unit, cmath.phase(parallax.astigmatism) / 2
        if given.astigmatism_angle is not None:
            size *= math.cos(2 * (angle - given.astigmatism_angle))
        found["astigmatism"] = size, f"astigmatism {show_length(size, 3)}"
    if given.astigmatism_angle is None and measurement.has_focus and _is_astigmatic(fit):
        size = found["astigmatism"][0] if "astigmatism" in found else given.astigmatism or 0.0
        if size:
            angle = cmath.phase(parallax.astigmatism * size) / 2
            found["astigmatism_angle"] = angle, f"its angle {show_degrees(angle)}"
    if not warnings:
        found |= _higher_order(measurement, given, unit)
    measured = given.filled("measured", **{name: value for name, (value, _) in found.items()})
    completed, assumed = with_defaults(measured, "only the defocus shows in the frames")
    words = ", ".join(text for _, text in found.values())
    note = f"Measured from the {measurement.route} of {frames} frames: {words}."
    if measurement.trials:
        note += f" {measurement.trials}."
        warnings += _doubts(measurement, given)
    return completed, Messages([note] if found else [], warnings + assumed.warnings)


def _in_metres(measurement: Measurement, given: Geometry, unit: float) -> NDArray:
    assert given.wavelength is not None
    semiangle = math.sqrt(given.wavelength / unit)
    return measurement.higher / aberrations.radians_per_metre(given.wavelength, semiangle)


def mimicked(cs: float | None, given: Geometry, unit: float) -> float:
    """Over the whole disc, Cs looks like an overfocus of Cs semi-angle^2 / 2. In `unit`."""
    assert given.wavelength is not None
    return (cs or 0.0) * given.wavelength / unit**2 / 2


def _beside_given_cs(measurement: Measurement, given: Geometry, unit: float) -> Measurement:
    """With the focus that goes with the given Cs, not with the one measured."""
    if given.cs is None:
        return measurement
    fit, missing = measurement.fit, given.cs - _in_metres(measurement, given, unit)[-1]
    shift = mimicked(missing, given, unit)
    parallax = replace(fit.parallax, focus=fit.parallax.focus + shift * np.eye(2))
    error = math.hypot(fit.defocus_error, _BALANCE_ERROR * shift)
    return replace(measurement, fit=replace(fit, parallax=parallax, defocus_error=error))


def _higher_order(
    measurement: Measurement, given: Geometry, unit: float
) -> dict[str, tuple[float, str]]:
    found, terms = {}, _in_metres(measurement, given, unit)
    for name, symbol in (("coma", "C21"), ("trefoil", "C23"), ("cs", "C30")):
        size, angle = aberrations.polar(terms, symbol)
        if size and given.value(name) is None:
            found[name] = size, f"{name} {show_length(size, 3)}"
        if size and angle is not None and given.value(f"{name}_angle") is None:
            found[f"{name}_angle"] = angle, f"{name} angle {show_degrees(angle)}"
    return found


def sign_messages(
    found: Parallax, given: Geometry, unit: float, evidence: SignEvidence
) -> Messages:
    """Say how the twin was ruled out, or that it was not. `evidence` is for `found`."""
    if evidence.is_decisive:
        note = (
            "(rotation + 180deg, -defocus), the negative image, is ruled out because matter "
            f"advances the phase: {evidence}."
        )
        return Messages([note])
    twin = f"--rotation {show_degrees(found.rotation + math.pi)}"
    if given.defocus is None:
        twin += f" --defocus {show_length(-found.defocus * unit)}"
    scores = "" if evidence == SignEvidence() else f" ({evidence})"
    warning = (
        f"The sign of the phase is ambiguous{scores}: {twin} fits the "
        "frames as well, and gives the negative image. Give --rotation to settle it, or, out of "
        "focus, --defocus (positive for underfocus)."
    )
    return Messages(warnings=[warning])


def negative(right: Parallax, given: Geometry, unit: float, evidence: SignEvidence) -> str:
    """The warning for values that pick the twin of `right`, which `evidence` is for."""
    flags = f"--rotation {show_degrees(right.rotation)}"
    flags += f" --defocus {show_length(right.defocus * unit + 0.0)}"
    if given.transpose not in (None, right.transpose):
        flags += " --transpose" if right.transpose else " --no-transpose"
    if given.astigmatism:
        flags += (
            f" --astigmatism-angle {show_degrees((given.astigmatism_angle or 0) + math.pi / 2)}"
        )
    return IfThin(
        f"The geometry is {AS_GIVEN}, but it gives the negative image. Matter advances the "
        f"phase with {flags} (positive is underfocus): {evidence}."
    )


def _doubts(measurement: Measurement, given: Geometry) -> list[str]:
    """Trials accept fits that the bright field alone would not."""
    fit = measurement.fit
    if measurement.may_be_folded:
        return [
            "The measured geometry is the best that was found, but may be wrong: a step this "
            "coarse can fold a crystal's lattice onto another that fits nearly as well. "
            "Give --rotation, and --transpose or --no-transpose, if they are known."
        ]
    harmless = max(_HARMLESS_RELATIVE_DEFOCUS * abs(fit.parallax.defocus), _HARMLESS_FRESNEL_NUMBER)
    shares = {
        "rotation": fit.rotation_error / _HARMLESS_TURN,
        "defocus": fit.defocus_error / harmless,
    }
    return [
        f"The frames give the {name} only roughly, which may blur or distort the image. "
        f"Give --{name} if it is known."
        for name, share in shares.items()
        if given.value(name) is None and share > _ROUGH
    ]


def _is_astigmatic(fit: Fit) -> bool:
    least = max(_CLEAR_ERRORS * fit.astigmatism_error, _HARMLESS_FRESNEL_NUMBER)
    return abs(fit.parallax.astigmatism) > least


def _disagreements(measurement: Measurement, given: Geometry, unit: float) -> list[tuple[str, str]]:
    """What is given, and the flags that the frames would prefer."""
    fit, parallax = measurement.fit, measurement.fit.parallax
    clashes = []
    if measurement.has_orientation:
        least = max(_HARMLESS_TURN, _CLEAR_ERRORS * fit.rotation_error)
        if given.transpose not in (None, parallax.transpose):
            flag = "--transpose" if parallax.transpose else "--no-transpose"
            wanted = f"{flag} --rotation {show_degrees(parallax.rotation)}, a mirrored scan"
            clashes.append(("transposition", wanted))
        elif given.rotation is not None and abs(wrap(given.rotation - parallax.rotation)) > least:
            wanted = f"--rotation {show_degrees(parallax.rotation)}"
            if given.transpose is None and parallax.transpose:
                wanted = f"--transpose {wanted}, a mirrored scan"
            clashes.append((f"rotation, {show_degrees(given.rotation)}", wanted))
    if measurement.has_focus:
        least = max(_HARMLESS_RELATIVE_DEFOCUS * abs(parallax.defocus), _HARMLESS_FRESNEL_NUMBER)
        if given.defocus is not None:
            gap = abs(given.defocus / unit - parallax.defocus)
            if gap > max(least, _CLEAR_ERRORS * fit.defocus_error):
                wanted = f"--defocus {show_length(parallax.defocus * unit)}"
                if given.defocus * parallax.defocus < 0:
                    wanted += " (positive is underfocus)"
                clashes.append((f"defocus, {show_length(given.defocus)}", wanted))
        if given.astigmatism is not None and not clashes:
            gap = abs(abs(given.astigmatism) / unit - abs(parallax.astigmatism))
            if given.astigmatism_angle is not None:
                stated = cmath.rect(given.astigmatism / unit, 2 * given.astigmatism_angle)
                gap = abs(stated - parallax.astigmatism)
            if gap > max(least, _CLEAR_ERRORS * fit.astigmatism_error):
                size = show_length(abs(parallax.astigmatism) * unit, 3)
                angle = show_degrees(cmath.phase(parallax.astigmatism) / 2)
                wanted = f"--astigmatism {size} --astigmatism-angle {angle}"
                clashes.append((f"astigmatism, {show_length(given.astigmatism)}", wanted))
    return clashes
