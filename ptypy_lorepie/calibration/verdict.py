"""From a measurement and the values given, to the values to use and what to tell the user."""

import cmath
import math
from dataclasses import dataclass, field, replace

from ..units import show
from .fit import Fit
from .geometry import wrap
from .measure import Measurement
from .twin import SignEvidence

_CLEAR_ERRORS = 4.0
_MODEL_ERROR = 0.01
"""What a first-order model and a finite scan leave in the defocus, relatively."""
_HARMLESS_TURN = math.radians(2.0)
_HARMLESS_RELATIVE_DEFOCUS = 0.1
_HARMLESS_FRESNEL_NUMBER = 0.1


@dataclass(frozen=True)
class Given:
    """SI units, and None where a value is unknown."""

    rotation: float | None = None
    transpose: bool | None = None
    defocus: float | None = None
    astigmatism: float | None = None
    astigmatism_angle: float | None = None

    @property
    def missing(self) -> list[str]:
        """The values that no default can stand in for."""
        return [name for name in ("rotation", "defocus") if getattr(self, name) is None]


@dataclass(frozen=True)
class Calibration:
    """SI units, as `physics.raster_positions` and `physics.defocused_probe` take them."""

    rotation: float
    transpose: bool
    defocus: float
    astigmatism: float
    astigmatism_angle: float
    measured: tuple[str, ...] = ()
    """The names of the values that came from the frames."""
    errors: dict[str, float] = field(default_factory=dict)
    """Their standard errors, where they have one."""
    ambiguous: bool = False
    """Whether (rotation + 180 degrees, -defocus) is as likely."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def show_length(length: float, digits: int = 4) -> str:
    """As the command takes it, so that a message can be pasted into one."""
    return show(float(f"{length:.{digits}g}"), "um" if abs(length) >= 1e-6 else "nm", 6)


def show_turn(angle: float) -> str:
    return f"{round(math.degrees(wrap(angle)), 1) + 0:.1f}deg"


def side_given(measurement: Measurement, given: Given, unit: float) -> tuple[int, str] | None:
    """1 or -1 where a given value picks the measured geometry or its twin, and that value's name.

    `unit` is the defocus, in metres, whose Fresnel number is 1.
    """
    fit = measurement.fit
    if given.rotation is not None:
        return (1 if math.cos(given.rotation - fit.geometry.rotation) >= 0 else -1), "rotation"
    if given.defocus is None or abs(given.defocus) < _HARMLESS_FRESNEL_NUMBER * unit:
        return None
    ratio = fit.geometry.defocus * unit / given.defocus
    has_sign = abs(fit.geometry.defocus) > max(_CLEAR_ERRORS * fit.defocus_error, 0.05)
    if has_sign and (measurement.has_focus or 0.5 < abs(ratio) < 2):
        return (1 if ratio > 0 else -1), "defocus"
    return None


def unmeasured(given: Given, cause: str) -> Calibration:
    """The given values alone, which must include rotation and defocus."""
    assert given.rotation is not None and given.defocus is not None
    guess = (
        f"Could not measure whether the scan is transposed ({cause}), so it is taken not to be. "
        "Give --transpose or --no-transpose."
    )
    return Calibration(
        given.rotation,
        bool(given.transpose),
        given.defocus,
        given.astigmatism or 0.0,
        given.astigmatism_angle or 0.0,
        warnings=(guess,) if given.transpose is None else (),
    )


def conclude(measurement: Measurement, given: Given, unit: float, frames: int) -> Calibration:
    """Fill in `given` from a measurement that is already on the right side of its twin."""
    fit, geometry = measurement.fit, measurement.fit.geometry
    warnings = _disagreements(measurement, given, unit)
    found: dict[str, tuple[float, str]] = {}
    errors = {}
    if given.rotation is None:
        errors["rotation"] = fit.rotation_error
        error = show(fit.rotation_error, "deg", 1)
        found["rotation"] = geometry.rotation, f"rotation {show_turn(geometry.rotation)} ± {error}"
    if given.transpose is None and measurement.has_orientation:
        found["transpose"] = geometry.transpose, ("not " * (not geometry.transpose) + "transposed")
    if given.defocus is None:
        model_error = math.hypot(_MODEL_ERROR * geometry.defocus, 2 * _MODEL_ERROR)
        errors["defocus"] = math.hypot(fit.defocus_error, model_error) * unit
        value, error = show_length(geometry.defocus * unit), show_length(errors["defocus"], 2)
        found["defocus"] = geometry.defocus * unit, f"defocus {value} ± {error}"
    # Astigmatism in the detector's axes means nothing beside an orientation that is wrong.
    if given.astigmatism is None and measurement.has_focus and not warnings and _is_astigmatic(fit):
        errors["astigmatism"] = fit.astigmatism_error * unit
        size, angle = abs(geometry.astigmatism) * unit, cmath.phase(geometry.astigmatism) / 2
        if given.astigmatism_angle is not None:
            size *= math.cos(2 * (angle - given.astigmatism_angle))
        found["astigmatism"] = size, f"astigmatism {show_length(size, 3)}"
    if given.astigmatism_angle is None and measurement.has_focus and _is_astigmatic(fit):
        size = found["astigmatism"][0] if "astigmatism" in found else given.astigmatism or 0.0
        if size:
            angle = cmath.phase(geometry.astigmatism * size) / 2
            found["astigmatism_angle"] = angle, f"its angle {show_turn(angle)}"
    values = replace(given, **{name: value for name, (value, _) in found.items()})  # type: ignore[arg-type]
    result = unmeasured(values, "only the defocus shows in the frames")
    words = ", ".join(text for _, text in found.values())
    note = f"Measured from the {measurement.route} of {frames} frames: {words}."
    return replace(
        result,
        measured=tuple(found),
        errors=errors,
        notes=(note,) if found else (),
        warnings=(*warnings, *result.warnings),
    )


def with_sign_given(calibration: Calibration, name: str) -> Calibration:
    other = "defocus" if name == "rotation" else "rotation"
    if other not in calibration.measured:
        return calibration
    note = f"The given {name} rules out (rotation + 180deg, -defocus), the negative image."
    return replace(calibration, notes=(*calibration.notes, note))


def with_sign_weighed(calibration: Calibration, evidence: SignEvidence | None) -> Calibration:
    """Say how the twin was ruled out, or that it was not. `evidence` is for the geometry chosen."""
    scores = evidence and (
        f"skewness of the phase {evidence.skewness:+.1f} sigma, "
        f"absorption where it is high {evidence.absorption:+.1f} sigma"
    )
    if evidence and evidence.is_decisive:
        note = (
            "(rotation + 180deg, -defocus), the negative image, is ruled out because matter "
            f"advances the phase: {scores}."
        )
        return replace(calibration, notes=(*calibration.notes, note))
    twin = f"--rotation {show_turn(calibration.rotation + math.pi)}"
    if "defocus" in calibration.measured:
        twin += f" --defocus {show_length(-calibration.defocus)}"
    warning = (
        f"The sign of the phase is ambiguous{f' ({scores})' if scores else ''}: {twin} fits the "
        "frames as well, and gives the negative image. Give --rotation to settle it, or, out of "
        "focus, --defocus (positive for underfocus)."
    )
    return replace(calibration, ambiguous=True, warnings=(*calibration.warnings, warning))


def _is_astigmatic(fit: Fit) -> bool:
    least = max(_CLEAR_ERRORS * fit.astigmatism_error, _HARMLESS_FRESNEL_NUMBER)
    return abs(fit.geometry.astigmatism) > least


def _disagreements(measurement: Measurement, given: Given, unit: float) -> list[str]:
    fit, geometry = measurement.fit, measurement.fit.geometry
    clashes = []
    if measurement.has_orientation:
        least = max(_HARMLESS_TURN, _CLEAR_ERRORS * fit.rotation_error)
        if given.transpose not in (None, geometry.transpose):
            flag = "--transpose" if geometry.transpose else "--no-transpose"
            clashes.append(("transposition", f"{flag} --rotation {show_turn(geometry.rotation)}"))
        elif given.rotation is not None and abs(wrap(given.rotation - geometry.rotation)) > least:
            wanted = f"--rotation {show_turn(geometry.rotation)}"
            clashes.append((f"rotation, {show_turn(given.rotation)}", wanted))
    if measurement.has_focus:
        least = max(_HARMLESS_RELATIVE_DEFOCUS * abs(geometry.defocus), _HARMLESS_FRESNEL_NUMBER)
        if given.defocus is not None:
            gap = abs(given.defocus / unit - geometry.defocus)
            if gap > max(least, _CLEAR_ERRORS * fit.defocus_error):
                wanted = f"--defocus {show_length(geometry.defocus * unit)}"
                if given.defocus * geometry.defocus < 0:
                    wanted += " (positive is underfocus)"
                clashes.append((f"defocus, {show_length(given.defocus)}", wanted))
        if given.astigmatism is not None and not clashes:
            gap = abs(abs(given.astigmatism) / unit - abs(geometry.astigmatism))
            if given.astigmatism_angle is not None:
                stated = cmath.rect(given.astigmatism / unit, 2 * given.astigmatism_angle)
                gap = abs(stated - geometry.astigmatism)
            if gap > max(least, _CLEAR_ERRORS * fit.astigmatism_error):
                size = show_length(abs(geometry.astigmatism) * unit, 3)
                angle = show_turn(cmath.phase(geometry.astigmatism) / 2)
                wanted = f"--astigmatism {size} --astigmatism-angle {angle}"
                clashes.append((f"astigmatism, {show_length(given.astigmatism)}", wanted))
    return [
        f"The frames disagree with the given {what}: they show {wanted}. It is used as given."
        for what, wanted in clashes
    ]
