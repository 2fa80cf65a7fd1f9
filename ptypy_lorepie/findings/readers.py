"""What was assumed or left out in reading a file."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from .finding import note, warning
from .hosts import flag, flags, listed


def show_shape(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape)) or "a single number"


# Which frames were read


@note("dataset")
def array_chosen(name: str, shape: Sequence[int], dtype: str) -> str:
    return f"Read {name} ({show_shape(shape)}, {dtype}); {flag('dataset')} chooses another array."


@note("dataset")
def channel_chosen(channel: str, others: Sequence[str]) -> str:
    more = "..." if len(others) > 5 else ""
    return (
        f"Read the channel {channel}, and not {', '.join(others[:5])}{more}: "
        f"{flag('dataset', others[0])} chooses another."
    )


@note("dataset")
def series_chosen(pattern: str, first_left_out: Sequence[str], more_left_out: int) -> str:
    more = f" and {more_left_out:,} more" if more_left_out else ""
    return f"Read the files {pattern}, and not {', '.join(first_left_out)}{more}."


@warning()
def chunks_absent(absent: int, chunks: int) -> str:
    return (
        f"{absent:,} of the Zarr array's {chunks:,} chunks are missing, and read as blank. Zarr "
        "leaves out those that are blank. If these were not, copy the store again, or wait until "
        "it has been written."
    )


@note()
def frames_summed(most: int) -> str:
    return f"Summed the camera's frames of each position, which are up to {most}."


@warning("scan_shape", "positions")
def gap_in_numbering(first: int, last: int, count: int, missing: int) -> str:
    return (
        f"The numbers run from {first} to {last}, but there are only {count:,} of them: "
        f"the first that is missing is {missing}."
    )


@note()
def axis_order_judged(shape: Sequence[int], detector_first: bool, remedy: Mapping[str, Any]) -> str:
    return (
        f"Took the {'first' if detector_first else 'last'} two axes of {show_shape(shape)} for the "
        f"detector's (if they are not: {flags(remedy)})."
    )


@warning()
def frames_outside_the_scan() -> str:
    return (
        "By its image_key the file has dark, flat or invalid frames among those of the scan, and "
        "all are read. Save the scan without them."
    )


@warning()
def frames_are_images() -> str:
    return (
        "The file describes these frames as images of the specimen, and not as diffraction "
        "patterns, so any scan step that it states is not used. If they are patterns, the camera "
        "did not know the microscope's state. If not, is it the right file?"
    )


@warning("positions")
def scan_axis_is_no_place(unit: str) -> str:
    return (
        f"An axis that is taken for the scan's is calibrated in {unit}, as that of a tilt series "
        "is. Is it the right file?"
    )


@warning("scan_shape", "positions")
def fewer_frames_than_set(frames: int, promised: int) -> str:
    return (
        f"The detector was set to {promised:,} frames, and the file holds {frames:,}: the rest are "
        f"missing. If these are the whole scan, confirm that with {flag('scan_shape')}."
    )


@warning()
def frames_never_written(array: str, share: float) -> str:
    return (
        f"{100 * share:.2g}% of {array} was never written, so those frames are missing and read as "
        "blank. If the file is still being written, wait and run again."
    )


@warning()
def frames_beyond_the_header(stated: int, held: int) -> str:
    return (
        f"The file's header counts {stated:,} frames, and only those are read, but it is long "
        f"enough for {held:,}. It may still be being written: if so, wait and run again."
    )


@warning("dataset")
def link_broken(path: str, file: str) -> str:
    return (
        f"The file's {path} is in {file}, which is missing or cannot be opened. If that holds "
        "frames of the scan, copy all its files into one folder."
    )


# The layout of the scan


@note("scan_shape")
def taken_as_line(frames: int) -> str:
    return (
        f"Took the {frames:,} frames as one line of the scan; {flag('scan_shape')} sets a raster."
    )


@warning("scan_shape")
def line_or_square(taken: tuple[int, int], other: tuple[int, int]) -> str:
    one, another = (f"{rows}x{columns}" for rows, columns in (taken, other))
    return (
        f"The file's {math.prod(taken):,} frames could be one line or a square. By the likeness of "
        f"neighbours they are taken as {one}: confirm that with {flag('scan_shape', one)}, or "
        f"give {flag('scan_shape', another)}."
    )


@warning("scan_shape", "positions")
def more_frames_than_the_scan(frames: int, scan: Sequence[int], remedy: Mapping[str, Any]) -> str:
    advice = f"If each row ends in flyback, give {flags(remedy)}." if remedy else ""
    return (
        f"The file holds {frames:,} frames for a scan of {show_shape(scan)}, and is "
        "read as a flat stack. " + (advice or f"Give {flag('scan_shape')}.")
    )


@warning("positions", "scan_shape")
def stated_scan_misfits(
    file: str, scan: Sequence[int], pattern: str, frames: int, coordinates_file: str | None
) -> str:
    hint = f" {coordinates_file} lists x and y in scan steps." if coordinates_file else ""
    return (
        f"By {file} the scan is {show_shape(scan)} of type '{pattern}', which does not place the "
        f"{frames:,} frames. Give {listed('positions', 'scan_shape', last='or')}.{hint}"
    )


@note()
def position_columns(file: str, columns: Sequence[int], names: Sequence[str]) -> str:
    """The columns of y and x count from 1. They have no `names` if the table gives none."""
    y, x = (f"column {number}" for number in columns)
    if not names:
        return f"{file} does not name its columns: took {y} for y, and {x} for x."
    return f"Took {y} ('{names[0]}') of {file} for y, and {x} ('{names[1]}') for x."


@warning("positions")
def file_positions_void() -> str:
    return "The file's positions are NaN or all alike, and are not used."


# What a file states of the experiment


@note()
def placeholder_scale(setting: str, scale: float, unit: str, remedy: Mapping[str, Any]) -> str:
    return (
        f"The file's {setting.replace('_', ' ')}, {scale:.6g} {unit}, looks like a placeholder "
        f"and is not used: see {flags(remedy)}."
    )


@warning()
def pixels_not_square(height: float, width: float, units: Sequence[str]) -> str:
    """Each size is in its entry of `units`."""
    return (
        f"The file's detector pixels are not square ({height:.6g} {units[0]} by {width:.6g} "
        f"{units[1]}), which the reconstruction assumes: its detector scale is not used. Bin or "
        "resample the frames to square pixels, or the image will be distorted."
    )


@note("step")
def step_not_calibrated(step: float) -> str:
    return (
        f"The file marks its step, {step * 1e9:.4g} nm, as not calibrated: "
        f"give {flag('step')} if you know better."
    )


@note("step")
def empad_step_from_full_field() -> str:
    return (
        "The EMPAD2's step is the microscope's full field of view over the scan: give "
        f"{flag('step')} if the scan covered less."
    )


@warning()
def taken_as_empad() -> str:
    return (
        "The .raw file has no .xml file, nor a name such as scan_x64_y64.raw, but is taken as an "
        "EMPAD's: 128 x 128 float32 with two status rows. If it is from another detector or a "
        "simulator, convert it to .npy."
    )


@warning("step")
def empad_scan_size_ignored(size: float) -> str:
    return (
        "The EMPAD's step is its field of view over its scan. It also records a scan size of "
        f"{size:g}, which is not applied: check the step, and give {flag('step')} if it is wrong."
    )


@note("detector_pixel")
def empad_pixel_ignored() -> str:
    return (
        "The EMPAD's calibrated_pixelsize follows the scan's field of view, and is not used as "
        "the detector's scale."
    )


@warning("detector_pixel")
def empad_pixel_doubtful(reciprocal_pixel: float) -> str:
    return (
        f"The EMPAD's calibrated_pixelsize is taken as {reciprocal_pixel * 1e-9:.4g} / nm a "
        "detector pixel, though it is often no such scale. Check it, or give "
        f"{flag('detector_pixel')}."
    )


@note("energy")
def file_energy_implausible() -> str:
    return (
        "The file's energy is a storage ring's or not in joules, and is not used: "
        f"see {flag('energy')}."
    )


@note()
def file_dark_unused(remedy: Mapping[str, Any]) -> str:
    return f"The file's dark frame is subtracted only with {flags(remedy)}."


@warning("mask")
def file_mask_mostly_bad(share: float, is_used: bool) -> str:
    return (
        f"The file's mask flags {share:.0%} of the pixels as bad, and is "
        f"{'used so' if is_used else 'not used'}. If that is wrong, give {flag('mask')}."
    )


@warning("mask")
def file_mask_misfits(field: str, shape: Sequence[int]) -> str:
    return (
        f"The file's {field} is {show_shape(shape)}, unlike the frames, and is not used: "
        f"see {flag('mask')}."
    )


@warning("positions")
def file_positions_misfit(field: str, shape: Sequence[int], frames: int) -> str:
    return (
        f"The file's {field} is {show_shape(shape)} for {frames:,} frames, and is not used: "
        f"see {flag('positions')}."
    )


@note("rotation", "transpose")
def axis_runs_backward(scale: float, unit: str) -> str:
    return (
        f"An axis of the file runs backward, by {scale:.6g} {unit}. That sign is not applied: "
        f"see {listed('rotation', 'transpose')}."
    )


@note()
def setting_not_read(field: str, value: str, remedy: Mapping[str, Any]) -> str:
    return (
        f"The file's {field} of {value} is not applied, since programs disagree on its sign and "
        f"axes: see {flags(remedy)}."
    )


@warning()
def field_not_applied(field: str, effect: str, remedy: Mapping[str, Any]) -> str:
    """`effect` is what the field does, as a clause of which it is the subject."""
    mend = f": see {flags(remedy)}" if remedy else ", so the image may be wrong"
    return f"The file's {field} {effect}. That is not applied{mend}."


@warning()
def field_unit_unknown(field: str, unit: str) -> str:
    cause = f"the unit '{unit}'" if unit else "no unit"
    return f"The file's {field} has {cause}, and is not used."


@warning()
def field_varies(field: str) -> str:
    return (
        f"The file's {field} changes from frame to frame, and is not used: the reconstruction "
        "takes one geometry for the whole scan."
    )
