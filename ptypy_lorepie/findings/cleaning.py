"""What the frames show of the detector, and what was done to them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from .finding import counted, note, warning
from .hosts import flag, flags

_FRAMES_NAMED = 5
_READINGS = {"saturated": "spiked or saturated"}
_BAD_PIXELS = {"uncalibrated": "without a dark or gain value"}


@note("mask")
def mask_from_file(left_out: int, pixels: int) -> str:
    return f"The file's mask leaves out {left_out:,} of {pixels:,} pixels."


@note("mask", "mask_marks")
def mask_applied(left_out: int, pixels: int, marks: str, is_boolean: bool, is_guess: bool) -> str:
    """`marks` says whether the non-zero pixels are the "good" or the "bad" ones."""
    if marks == "bad":
        side, other = "True" if is_boolean else "non-zero", "good"
    else:
        side, other = "False" if is_boolean else "zero", "bad"
    words = f"The mask leaves out {left_out:,} of {pixels:,} pixels, where it is {side}."
    if is_guess and not is_boolean:
        words += (
            f" That side is a guess: {flag('mask_marks', marks)} confirms it, and {other} reverses "
            "it."
        )
    return words


@warning("mask_marks")
def mask_reversed(marked: int) -> str:
    return (
        f"The mask is True on only {marked:,} pixels, so these were taken as the bad ones. "
        f"{flag('mask_marks', 'bad')} confirms that, and {flag('mask_marks', 'good')} keeps only "
        "them."
    )


@warning("mask")
def mask_hides_counts(share: float, remedy: Mapping[str, Any]) -> str:
    return (
        f"The mask hides {share:.0%} of the counts, and so most of the bright field. It is used as "
        f"it is. If it is the wrong way round, give {flags(remedy)}."
    )


@warning("dark")
def readings_wrapped(span: int, least: int) -> str:
    return (
        f"Dark pixels jump between about 0 and {span - 1:,}: a subtraction in an unsigned type has "
        f"wrapped their negative readings. Those from {least:,} up are read as negative. It is "
        f"safer to give the raw frames and {flag('dark')}."
    )


@note("dark")
def dark_subtracted(median: float) -> str:
    return f"Subtracted the dark frame, whose median is {median:.4g}."


@note("gain")
def gain_divided(spread: float, less_dark: bool) -> str:
    frame = "the gain frame, less the dark frame" if less_dark else "the gain frame"
    return f"Divided by {frame}, which varies by {spread:.1%}."


@note("gain")
def gain_measured(spread: float, lowest: float, highest: float) -> str:
    return (
        f"Evened out the pixels' gain, which varies by {spread:.0%} over the disc, from "
        f"{lowest:.2f} to {highest:.2f}: seams between chips, or a fixed pattern. That takes the "
        f"aperture as even. A {flag('gain')} frame overrules it."
    )


@warning("gain")
def gain_uneven(is_reciprocal: bool) -> str:
    mend = "give its reciprocal" if is_reciprocal else "they may be corrected already"
    return f"Dividing by {flag('gain')} makes the frames less even, not more: {mend}."


@note("detector_offset")
def offset_subtracted(offset: float, is_given: bool) -> str:
    if is_given:
        return f"Subtracted the given offset of {offset:.4g} from every reading."
    return (
        f"Subtracted an offset of {offset:.4g} from every reading: the level that stays flat far "
        f"from the disc. {flag('detector_offset')} sets it, and 0 turns it off."
    )


@warning("detector_offset", "dark")
def high_floor(level: float) -> str:
    return (
        f"Even the darkest pixels read about {level:.3g}. If that is the detector's offset, give "
        f"{flag('detector_offset')} or a {flag('dark')} frame."
    )


@warning()
def many_stuck_pixels(pixels: int) -> str:
    return f"{pixels:,} pixels are stuck or hot. Was the detector saturated?"


@warning()
def saturated(pixels: int, ceiling: float) -> str:
    return (
        f"{pixels:,} pixels often saturate at {ceiling:g}: too many to mask, so they are used as "
        "they are, and the contrast will be too low."
    )


@note("mask")
def bad_pixels_masked(pixels: Mapping[str, int]) -> str:
    kinds = (f"{count:,} {_BAD_PIXELS.get(kind, kind)}" for kind, count in pixels.items())
    return f"Masked bad detector pixels: {', '.join(kinds)}."


@note("shadows")
def shadow_masked(pixels: int, share_of_disc: float) -> str:
    return (
        f"Masked a shadow of {pixels:,} pixels, which hides {share_of_disc:.0%} of the disc. "
        f"{flag('shadows', False)} keeps them."
    )


@note("shadows")
def dark_patch_kept(pixels: int) -> str:
    return (
        f"Took {pixels:,} dark pixels in the disc for part of the aperture, as a zone plate has "
        f"it. If they are in a shadow, add {flag('shadows', True)}."
    )


@warning("shadows", "mask")
def no_shadow() -> str:
    return f"Found no shadow to mask. If there is one, draw it in a {flag('mask')}."


@note("detector_stretch", "detector_stretch_angle")
def stretch_undone(ratio: float, angle: float, shape: Sequence[int], is_given: bool) -> str:
    words = (
        f"Undid a stretch of {ratio:.3f} : 1 at {math.degrees(angle):.1f}deg, by resampling the "
        f"frames to {shape[0]} x {shape[1]} pixels."
    )
    if is_given:
        return words
    return (
        f"{words} That takes the aperture as round, and the detector as stretched. If the aperture "
        f"is oval, give {flag('detector_stretch', 1)}."
    )


@note("detector_stretch")
def oval_aperture(ratio: float) -> str:
    return (
        f"The disc is an oval of {ratio:.2f} : 1, but the parallax shows square pixels, so the "
        f"aperture was taken as oval. {flag('detector_stretch')} overrules that."
    )


@note()
def moved_from_corner() -> str:
    return "Moved zero frequency from the corner of the frames to their centre."


@note()
def frames_centred(rows: float, columns: float, has_disc: bool) -> str:
    return (
        f"Centred the {'disc' if has_disc else 'pattern'}, which was off-centre by "
        f"{round(rows, 1) + 0:+} rows and {round(columns, 1) + 0:+} columns."
    )


@note()
def disc_cut(share: float) -> str:
    return (
        f"The detector's edge cuts off {share:.0%} of the disc. That part is masked, and the probe "
        "is completed from the rest."
    )


@warning()
def cut_disc_not_padded(share: float) -> str:
    return (
        f"The detector's edge cuts off {share:.0%} of the disc, which the release that began this "
        "run did not allow for. A new run would complete the probe: for that, give "
        f"{flag('overwrite')} in place of {flag('resume')}."
    )


@note()
def frames_resized(shape: Sequence[int], side: int) -> str:
    if min(shape) < side < max(shape):
        done = "Cropped and padded"
    else:
        done = "Cropped" if max(shape) > side else "Padded"
    return (
        f"{done} the frames from {shape[0]} x {shape[1]} to {side} x {side} pixels, a square that "
        "transforms quickly."
    )


@note()
def noise_zeroed(negative_readings: int) -> str:
    return (
        f"Set {counted(negative_readings, 'negative reading')} to zero, and as many within the "
        "read-out noise as keeps each pixel's mean."
    )


@note()
def readings_replaced(kind: str, count: int) -> str:
    readings = counted(count, f"{_READINGS.get(kind, kind)} reading")
    return f"Replaced {readings} in single frames from the pixels around."


@note()
def frames_left_out(kind: str, numbers: Sequence[int]) -> str:
    named = ", ".join(map(str, numbers[:_FRAMES_NAMED]))
    if len(numbers) > _FRAMES_NAMED:
        named += ", ..."
    return f"Left out {counted(len(numbers), f'{kind} frame')} (counting from 0: {named})."


@note("shadows")
def frames_shaded(count: int, share: float) -> str:
    return (
        f"Left out {counted(count, 'frame')}, {share:.0%} of the scan, in which something opaque, "
        "such as a grid bar, stops all or part of the beam. The image shows nothing there. "
        f"{flag('shadows', False)} keeps them."
    )


@note("descan")
def descan_corrected(slow_px: Sequence[float], fast_px: Sequence[float], is_given: bool) -> str:
    slow_y, slow_x, fast_y, fast_x = (round(each, 2) + 0 for each in (*slow_px, *fast_px))
    words = (
        f"Corrected a descan: over the scan the disc moves by ({slow_y:g}, {slow_x:g}) pixels (y, "
        f"x) along the slow axis and ({fast_y:g}, {fast_x:g}) along the fast one"
    )
    if is_given:
        return f"{words}, as given."
    return (
        f"{words}, measured on its rim. That assumes that the specimen's phase is no bowl or "
        "saddle as wide as the scan, which would look the same and is lost. "
        f"{flag('descan', 'off')} keeps it."
    )


@note("descan")
def descan_left_in(size_px: float) -> str:
    return (
        f"The disc moves evenly by {size_px:.2g} pixels over the scan, which "
        f"{flag('descan', 'off')} leaves in the phase as a bowl or saddle. If that is not the "
        f"specimen's, leave out {flag('descan', 'off')}."
    )


@note("descan")
def disc_moves_unevenly(size_px: float) -> str:
    return (
        f"The disc moves by {size_px:.1f} pixels over the scan, but unevenly, so that was put down "
        f"to the specimen. If the phase shows a false bowl, add {flag('descan', 'on')}."
    )


@warning("descan")
def descan_unmeasured() -> str:
    return "Measuring descan needs a disc and 5 x 5 frames. Give its four numbers."
