"""The geometry of a near-field scan, and what the image that moves in its frames says of it."""

from collections.abc import Mapping
from typing import Any

from ..units import show
from .finding import fault, note, warning
from .hosts import flag, flags, listed


def show_distance(length: float, digits: int = 4) -> str:
    unit = "m" if abs(length) >= 1 else "mm" if abs(length) >= 1e-3 else "um"
    return show(length, unit, digits)


@note("focus_distance", "camera_length")
def near_field_scaled(distance: float, detector_distance: float | None) -> str:
    """`distance` is that of the parallel beam which gives the same frames."""
    if not detector_distance:
        return (
            "Near field: assumed that the detector is much further from the specimen than the "
            f"focus is. If it is not, give z1 z2 / (z1 + z2) as {flag('focus_distance')}."
        )
    return (
        f"Near field: the detector, {show_distance(detector_distance)} behind the specimen, "
        f"magnifies it {abs(detector_distance / distance):.4g} times, and acts as "
        f"{show_distance(distance)} of propagation in a parallel beam."
    )


@note()
def padded_for_fringes(side: int) -> str:
    return f"Left room for the fringes, in frames of {side} x {side} pixels."


@warning("bin")
def fringes_binned_away(width_px: float) -> str:
    return (
        f"After binning, the first Fresnel fringe is only {width_px:.1f} pixels wide, so the phase "
        f"will come out too weak. Lower {flag('bin')}."
    )


@warning("focus_distance", "defocus")
def looks_far_field(spread_px: float, side: int) -> str:
    return (
        f"At this focus distance the finest detail spreads over {spread_px:,.0f} pixels, more than "
        f"a frame's {side}: that is the far field. Check {flag('focus_distance')} and its unit, or "
        f"give it as {flag('defocus')} with the opposite sign."
    )


@warning("focus_distance")
def looks_near_field(beam_windows: float, remedy: Mapping[str, Any]) -> str:
    """Without a scale, no distance can be advised."""
    if remedy:
        how = f", which they put at about {flags(remedy)}"
    else:
        how = f" as {flag('focus_distance')}, with {listed('energy', 'detector_pixel')}"
    return (
        "The frames look like near field: they show an image that moves with the scan, in a beam "
        f"{beam_windows:.1f} times as wide as the far field allows. Give the distance from the "
        f"focus to the specimen{how}."
    )


@note("rotation", "transpose", "focus_distance")
def no_image_motion() -> str:
    return (
        "The frames show no image that moves with the scan, so its orientation and the focus "
        "distance were not checked."
    )


@fault("focus_distance")
def image_motion_contradicts(other_focus: float | None, remedy: Mapping[str, Any]) -> str:
    """If it only moves backward, a focus at `other_focus` explains that as well."""
    other = "" if other_focus is None else f", or {_focus(other_focus)}"
    return (
        f"The image in the frames moves as with {flags(remedy)}, not as the orientation says. Give "
        f"that{other}."
    )


@warning("rotation", "focus_distance")
def image_moves_backward(other_focus: float) -> str:
    return (
        "The image in the frames moves against the positions, which were therefore taken as the "
        f"specimen's: {flag('rotation', '180deg')} confirms that. If they are the probe's, the "
        "focus is on the specimen's other side and this phase is negated: give "
        f"{_focus(other_focus)}."
    )


@note("transpose")
def image_unmirrored() -> str:
    return "The image in the frames shows the scan mirrored, which was undone."


@warning("step")
def magnification_contradicted(ratio: float, remedy: Mapping[str, Any]) -> str:
    return (
        f"The image in the frames moves {ratio:.3g} times as far as this geometry says. Try "
        f"{flags(remedy)}, or check the scan's step."
    )


@note("probe")
def probe_is_empty_beam() -> str:
    return "Took the start probe as a frame of the empty beam."


def _focus(distance: float) -> str:
    return flag("focus_distance", show_distance(distance, 3))
