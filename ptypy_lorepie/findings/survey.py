"""What the survey has found of the experiment, and what it has seen but had to leave."""

from collections.abc import Sequence
from typing import Any

from ..units import show, show_degrees, show_length
from .finding import fault, note, warning
from .hosts import flag, flags, listed, running

_ENGINE_MOVES = "Set drift=True on the engine AdaptiveLoRePIE to let it move the positions"


def _length(value: float, error: float, in_pixels: bool = False) -> str:
    if in_pixels:
        return f"{value:.3g} ± {error:.2g} pixels"
    return f"{show_length(value, 3)} ± {show_length(error, 2)}"


def _lengths(values: Sequence[float], error: float, in_pixels: bool) -> str:
    return " and ".join(_length(each, error, in_pixels) for each in values) + " (y, x)"


def _angles(tilt: Sequence[float]) -> str:
    return ",".join(show(each, "mrad", 2) for each in tilt)


@note("thickness")
def thickness_measured(thickness: float, error: float | None = None) -> str:
    if not thickness:
        return "Unseen frames show no thickness, so one slice is used."
    shown = _length(thickness, error) if error else f"about {show_length(thickness, 2)}"
    return f"Unseen frames show a thickness of {shown}."


@note("slices")
def slices_chosen(slices: int, thickness: float, depth_of_field: float) -> str:
    depth = f"The depth of field is {show_length(depth_of_field, 2)}"
    if slices == 1:
        return f"{depth}, and one slice is used."
    return f"{depth}. Using {slices} slices of {show_length(thickness / slices, 3)}."


@note("tilt")
def tilt_measured(tilt: Sequence[float], error: float) -> str:
    return (
        f"The columns are tilted by {_angles(tilt)} (y, x), each ± {show(error, 'mrad', 1)}. The "
        "phase is the projection along them."
    )


@warning("tilt")
def tilt_left(tilt: Sequence[float]) -> str:
    return (
        f"The frames show a tilt of about {_angles(tilt)} (y, x), which was not used and smears "
        f"the columns. Leave out {flag('tilt')} to have it fitted."
    )


@note("source_size")
def source_measured(size: float, error: float, in_pixels: bool) -> str:
    return (
        f"Unseen frames show an incoherent source of {_length(size, error, in_pixels)} (FWHM). "
        "Vibration would look the same."
    )


@warning("source_size", "probe_modes")
def incoherent_source(share: float) -> str:
    return (
        "The frames are blurred over the scan, as by an incoherent source or vibration, which "
        f"weakens and blurs the phase. Leave out {listed('source_size', 'probe_modes')} to have "
        "the source's size fitted."
    )


@note("drift")
def drift_measured(drift: Sequence[float], error: float, in_pixels: bool) -> str:
    return (
        f"The scan drifted steadily, by {_lengths(drift, error, in_pixels)} from its first row to "
        "its last. That was corrected."
    )


@note("drift")
def rows_measured(deviation: float, error: float, in_pixels: bool) -> str:
    shown = _length(deviation, error, in_pixels)
    return f"The scan's rows lie {shown} astray (rms). Each was put back."


@note("drift")
def jump_measured(jump: Sequence[float], error: float, frame: int, in_pixels: bool) -> str:
    return (
        f"The scan jumped by {_lengths(jump, error, in_pixels)} at frame {frame:,}, counted from "
        "0. That was corrected."
    )


@note("drift")
def positions_freed(deviation: float, error: float, in_pixels: bool) -> str:
    shown = _length(deviation, error, in_pixels)
    return f"The positions have random errors of {shown} (rms). Each was refined."


@warning("positions")
def positions_far_astray() -> str:
    return (
        "The random position errors are near the focused probe's width, so some frames will not "
        f"have found their place, which blurs the image. Give {flag('positions')} if you know them."
    )


@warning("drift")
def drift_left(kinds: Sequence[str]) -> str:
    words = {
        "drift": "a steady drift",
        "row_offsets": "a drift from row to row",
        "jump": "a jump in mid-scan",
        "position_errors": "random position errors",
    }
    mend = _ENGINE_MOVES if running().in_ptypy else f"Leave out {flag('drift')} to correct that"
    return f"The frames show {' and '.join(map(words.__getitem__, kinds))}. {mend}."


@note("rotation")
def rotation_refined(rotation: float, error: float) -> str:
    return (
        f"Unseen frames refine the rotation to {show_degrees(rotation)} ± {show(error, 'deg', 1)}."
    )


@note("detector_pixel")
def scale_refined(factor: float, error: float, detector_pixel: float, semiangle: float) -> str:
    return (
        f"The step and the semi-angle disagree by {abs(factor - 1):.1%} ± {error:.1%}. The step "
        f"was kept, and the detector pixel refined to {show(detector_pixel, 'urad')}, which makes "
        f"the semi-angle {show(semiangle, 'mrad', 3)}."
    )


@warning("energy", "semiangle", "step")
def scale_far_off(factor: float) -> str:
    return (
        f"A disagreement of {abs(factor - 1):.0%} is more than a microscope's calibration "
        f"explains. Check {listed('energy', 'semiangle', 'step')}: the image's scale is the step's."
    )


@warning("detector_pixel", "step", "energy")
def scale_contradicted(factor: float) -> str:
    mend = f"Leave out {flag('detector_pixel')} and give the semi-angle, to have the pixel refined"
    if running().in_ptypy:
        mend = "An engine cannot change Ptypy's pixel, so check the geometry"
    return (
        f"The step and the detector pixel disagree: the frames ask for a pixel roughly "
        f"{abs(factor - 1):.0%} {'larger' if factor > 1 else 'smaller'}. Both were used as given, "
        f"which distorts the atoms. {mend}. A wrong energy looks the same."
    )


@note("rotation", "defocus")
def sign_by_slices(is_turned: bool, rotation: float, defocus: float) -> str:
    if not is_turned:
        return "With slices, the negative image predicts unseen frames worse, and is ruled out."
    return (
        "With slices, unseen frames show that the calibration had the negative image. The run "
        f"went on with rotation {show_degrees(rotation)} and defocus {show_length(defocus)}."
    )


@fault()
def negative_by_slices(remedy: dict[str, Any]) -> str:
    engine = f" {_ENGINE_MOVES}, if the loader measured both." if running().in_ptypy else ""
    return (
        "This is the negative image: with slices, its twin predicts unseen frames clearly better. "
        f"Give {flags(remedy)}.{engine}"
    )
