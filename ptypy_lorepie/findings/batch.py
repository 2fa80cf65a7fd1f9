"""What a batch has measured of the microscope, and what it says of one of its scans."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..units import show, show_degrees
from .finding import counted, fault, note, warning
from .hosts import flag

_NAMED = 4


@note("rotation", "transpose", "detector_pixel")
def microscope_measured(values: Mapping[str, Any], bad_pixels: int, scans: Sequence[str]) -> str:
    shown = [_worded(name, value) for name, value in values.items()]
    shown += [counted(bad_pixels, "bad pixel")] if bad_pixels else []
    names = ", ".join(scans[:_NAMED]) + (", ..." if len(scans) > _NAMED else "")
    return f"Measured for the whole batch, from {names}: {', '.join(shown)}."


def _worded(name: str, value: Any) -> str:
    if name == "transpose":
        return "transposed" if value else "not transposed"
    if name in ("rotation", "detector_stretch_angle"):
        text = show_degrees(value)
    else:
        text = show(value, "urad") if name == "detector_pixel" else f"{value:.3g}"
    return f"{name.replace('_', ' ')} {text}"


@warning("rotation", "detector_pixel")
def differs_from_batch(name: str, own: float, usual: float) -> str:
    return (
        f"This scan disagrees with the rest of the batch: it shows {_worded(name, own)}, and they "
        f"show {_worded(name, usual)}. Its own is used. Was the microscope changed?"
    )


@fault("transpose")
def mirrored_against_batch() -> str:
    return (
        "This scan disagrees with the rest of the batch: it is mirrored against them. Its own "
        "orientation is used, but its particles may have the other hand, so it is not averaged."
    )


def sign_against_batch() -> str:
    """The words of `negative_geometry`, where the geometry is the batch's."""
    return (
        "This scan disagrees with the rest of the batch: by itself it would get the opposite sign "
        "of the phase. Theirs is used. Does it show holes, or was the scan turned by 180deg?"
    )


@fault("defocus")
def empty_field() -> str:
    return (
        "The frames show no specimen, so no image was made. If the field is only very faint, give "
        f"{flag('defocus')} to lorepie reconstruct."
    )


@fault()
def scan_refused(reason: str) -> str:
    return reason
