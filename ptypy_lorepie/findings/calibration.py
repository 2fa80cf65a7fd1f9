"""The orientation and the aberrations that the frames show, and what they say of the given ones."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..units import show, show_degrees, show_length
from .finding import Finding, fault, note, warning
from .hosts import flag, flags

Evidence = Mapping[str, Any]
"""For the sign of the phase, in standard deviations: the fields of a `SignEvidence`."""

ROTATION_NAMED = frozenset(
    {"scan_mirrored", "rotation_contradicted", "negative_geometry", "positions_contradicted"}
)
"""The findings that name a better rotation than was given."""
ORIENTATION_NAMED = ROTATION_NAMED | {"defocus_contradicted"}
"""Those that name a better rotation, transposition or defocus than was given, or the twin."""
UNCONFIRMED = ORIENTATION_NAMED | {"astigmatism_contradicted", "sign_ambiguous"}
"""Those by which the frames speak against a geometry, or as much for its twin."""
GEOMETRY_DOUBTS = UNCONFIRMED | {
    "transposition_assumed",
    "lattice_may_be_folded",
    "measured_roughly",
}
"""Those that advise on the far field's geometry."""
IF_THIN = frozenset({"defocus_contradicted", "negative_geometry"})
"""Those that hold only for a thin specimen.

A thick one shows the defocus of the layer that scatters most, and heavy columns can reverse their
contrast.
"""
UNTIL_THE_END = IF_THIN | {"sign_ambiguous", "lattice_may_be_folded"}
"""Those that the adaptive method may yet settle."""


_MAY_BE_MENDED = IF_THIN | {"frames_slipped"}
"""A row that lies far astray looks like a slip."""


def is_misplaced(findings: Iterable[Finding]) -> bool:
    """Whether the frames contradict their order or their orientation, whatever the thickness."""
    return any(
        each.code not in _MAY_BE_MENDED and (each.level == "fault" or each.code in ROTATION_NAMED)
        for each in findings
    )


OBSTACLES = {
    "no_disc": "the frames show no bright-field disc",
    "small_disc": "the disc's radius is only {radius_px:.1f} pixels",
    "small_scan": "the scan is smaller than 5 x 5 frames, or than the probe",
    "no_contrast": "the disc is the same in every frame, or empty in most",
    "weak_contrast": (
        "the contrast is too weak, the probe too focused for its step, or the specimen too regular"
    ),
    "empty_field": "the contrast is too weak, or the field is empty",
    "only_defocus": "only the defocus shows in the frames",
}
"""Why the frames may not tell a value."""


@note("rotation", "transpose", "defocus", "astigmatism")
def geometry_measured(
    route: str,
    frames: int,
    measured: Mapping[str, Any],
    errors: Mapping[str, float],
    trial: Mapping[str, float],
) -> str:
    """If a trial chose it, `trial` has its "score", the "error" of that, and any "rival" score."""
    values = ", ".join(_measured(name, value, errors) for name, value in measured.items())
    words = f"Measured from the {route} of {frames} frames: {values}"
    if trial:
        words += (
            ". A trial reconstruction confirms it: it predicts unseen frames with a score of "
            f"{trial['score']:.3f} ± {trial['error']:.3f}"
        )
    if "rival" in trial:
        words += f", and the next best geometry with {trial['rival']:.3f}"
    return f"{words}."


def _measured(name: str, value: Any, errors: Mapping[str, float]) -> str:
    if name == "transpose":
        return "transposed" if value else "not transposed"
    if name == "rotation":
        return f"rotation {show_degrees(value)} ± {show(errors[name], 'deg', 1)}"
    return aberration(name, value, errors)


def aberration(name: str, value: float, errors: Mapping[str, float]) -> str:
    """Word one under the name of its setting, and so that the setting takes it."""
    if name.endswith("_angle"):
        return f"{name.replace('_', ' ')} {show_degrees(value)}"
    shown = _length(value, 4 if name == "defocus" else 3)
    return f"{name} {shown} ± {_length(errors[name], 2)}"


def _length(value: float, digits: int) -> str:
    if abs(value) < 1e-3:
        return show_length(value, digits)
    return show(float(f"{value:.{digits}g}"), "mm", 6)


@warning()
def measured_roughly(name: str, remedy: Mapping[str, Any]) -> str:
    return (
        f"The frames give the {name} only roughly, which may blur or distort the image. Give "
        f"{flags(remedy)} if it is known."
    )


@warning("rotation", "transpose")
def lattice_may_be_folded() -> str:
    return (
        "The measured geometry is the best that was found, but may be wrong: a step this coarse "
        "can fold a crystal's lattice onto another that fits nearly as well. Give "
        f"{flag('rotation')}, and {flag('transpose', True)} or {flag('transpose', False)}, if they "
        "are known."
    )


@warning("transpose")
def transposition_assumed(obstacle: str, radius_px: float | None) -> str:
    cause = OBSTACLES[obstacle].format(radius_px=radius_px)
    return (
        f"Could not measure whether the scan is transposed ({cause}), so it is taken not to be. "
        f"Give {flag('transpose', True)} or {flag('transpose', False)}."
    )


def _disagreement(given: str, shown: str) -> str:
    return f"The frames disagree with the given {given}: they show {shown}. It is used as given"


@fault()
def scan_mirrored(rotation: float | None, remedy: Mapping[str, Any]) -> str:
    """`rotation` is the given one, if it was given without a transposition."""
    given = "transposition" if rotation is None else f"rotation, {show_degrees(rotation)}"
    return _disagreement(given, f"{flags(remedy)}, a mirrored scan") + "."


@warning()
def rotation_contradicted(given: float, shown: float, remedy: Mapping[str, Any]) -> str:
    return _disagreement(f"rotation, {show_degrees(given)}", flags(remedy)) + "."


@warning("refine_aberrations")
def defocus_contradicted(
    given: float, shown: float, may_be_refined: bool, remedy: Mapping[str, Any]
) -> str:
    convention = " (positive is underfocus)" if given * shown < 0 else ""
    words = _disagreement(f"defocus, {show_length(given)}", flags(remedy) + convention)
    return f"{words}, unless the method refines the aberrations." if may_be_refined else f"{words}."


@warning()
def astigmatism_contradicted(given: float, shown: float, remedy: Mapping[str, Any]) -> str:
    return _disagreement(f"astigmatism, {show_length(given)}", flags(remedy)) + "."


@fault("positions")
def positions_contradicted(how: str, sign_is_open: bool, remedy: Mapping[str, Any]) -> str:
    """Against a given probe, they are "mirrored", "reversed" or "turned"."""
    cause = {
        "mirrored": "mirrored, or their axes swapped",
        "reversed": "mirrored along both axes, or the probe's defocus has the wrong sign",
        "turned": "turned",
    }[how]
    words = (
        f"The positions are {cause}: the frames match with {flags(remedy)}. The orientation is "
        "used as given."
    )
    return f"{words} If that gives the negative image, add 180deg." if sign_is_open else words


@note("rotation")
def rotation_negligible() -> str:
    return "Within its accuracy that is no rotation, so none is applied."


@note("transpose")
def positions_unmirrored() -> str:
    return "So the listed positions were mirrored or swapped, which was undone."


@note("rotation", "defocus")
def sign_given(setting: str) -> str:
    return f"The given {setting} rules out (rotation + 180deg, -defocus), the negative image."


@note("rotation", "defocus")
def sign_measured(evidence: Evidence) -> str:
    return (
        "(rotation + 180deg, -defocus), the negative image, is ruled out because matter advances "
        f"the phase: {_weighed(evidence)}."
    )


@warning("rotation", "defocus")
def sign_ambiguous(evidence: Evidence | None, remedy: Mapping[str, Any]) -> str:
    scores = f" ({_weighed(evidence)})" if evidence else ""
    return (
        f"The sign of the phase is ambiguous{scores}: {flags(remedy)} fits the frames as well, and "
        f"gives the negative image. Give {flag('rotation')} to settle it, or, out of focus, "
        f"{flag('defocus')} (positive for underfocus)."
    )


@fault()
def negative_geometry(evidence: Evidence, remedy: Mapping[str, Any]) -> str:
    return (
        "The geometry is used as given, but it gives the negative image. Matter advances the phase "
        f"with {flags(remedy)} (positive is underfocus): {_weighed(evidence)}. Only "
        "holes in a film that absorbs next to nothing would mislead these tests."
    )


def _weighed(evidence: Evidence) -> str:
    tried = "" if evidence["dark_field"] is None else " in a trial reconstruction"
    tests = {
        "transmission": "loss of electrons where the phase is high",
        "absorption": "absorption in its finer detail",
        "skewness": f"skewness of the phase{tried}",
        "dark_field": "dark field there",
    }
    return ", ".join(
        f"{words} {evidence[name]:+.1f} sigma"
        for name, words in tests.items()
        if evidence.get(name) is not None
    )
