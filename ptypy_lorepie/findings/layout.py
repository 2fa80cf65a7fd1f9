"""Which frames belong to the scan, where they sit, and whether they are in order."""

from collections.abc import Mapping
from typing import Any

from .finding import counted, fault, note, warning
from .hosts import flag, flags


@note("every")
def list_thinned(every: int) -> str:
    return f"The scan has no rows, so one frame in {every} is used."


@warning("scan_shape")
def scan_shape_overruled(stored: tuple[int, int], read: tuple[int, int]) -> str:
    return (
        f"The file stores a {stored[0]} x {stored[1]} scan, which is read as {read[0]} x "
        f"{read[1]}, as {flag('scan_shape')} says."
    )


@note("flyback")
def flyback_left_out(frames: int) -> str:
    return f"Left out {counted(frames, 'flyback frame')} after each scan row."


@note("serpentine")
def serpentine_undone() -> str:
    return "Read every second scan row backward."


@note("scan_shape")
def square_scan_assumed(frames: int, side: int) -> str:
    return f"Took the stack of {frames:,} frames as a {side} x {side} scan."


@note("positions")
def positions_from_file() -> str:
    return "Took the probe positions from the file."


@warning("position_unit", "positions")
def position_unit_unused() -> str:
    return (
        f"{flag('position_unit')} has no effect on the file's own positions. If their unit is "
        f"wrong, give them as {flag('positions')}."
    )


@note("position_unit")
def position_unit_assumed(in_pixels: bool) -> str:
    unit = "object pixels" if in_pixels else "metres"
    return f"Took the positions as {unit}; {flag('position_unit')} sets another."


@note("step", "positions")
def step_unused() -> str:
    return "The listed positions are used, not the step."


@note("region")
def region_taken(region: str, ranges: Mapping[str, tuple[int, int]], kept: int, total: int) -> str:
    """`ranges` are the first and last "rows" and "columns", or "frames". A box has none."""
    part = " and ".join(f"{axis} {first} to {last}" for axis, (first, last) in ranges.items())
    part = part or f"the box {region} (y, x)"
    return f"Took {part}: {kept:,} of the scan's {total:,} positions."


@warning()
def scan_stopped(kept: int, total: int) -> str:
    return (
        f"The scan's last rows are blank or absent, so only its first {kept:,} of {total:,} "
        "positions are used. It was stopped, or is still being written: if so, wait and run again."
    )


@fault("scan_shape")
def whole_scans_joined(files: int, part: tuple[int, ...], read: tuple[int, ...]) -> str:
    """`part` has the scan axes of the first file."""
    row = part[-1] if len(part) == 2 else read[1]
    one = flag("scan_shape", f"ROWSx{row}")
    return (
        f"The folder's {files:,} files seem to be separate scans, the first of "
        f"{' x '.join(map(str, part))} frames. Joined as {read[0]} x {read[1]}, they give a false "
        f"image. Run lorepie batch on the folder. If they are the rows of one scan, give {one}."
    )


@fault("serpentine", "positions")
def serpentine_missed(remedy: Mapping[str, Any]) -> str:
    """Listed positions have no remedy but to be mended."""
    mend = f"Give {flags(remedy)}" if remedy else "Reverse those rows of the positions"
    return (
        "The scan is a serpentine: neighbouring rows match only if every second one is read "
        f"backward. As it is, the image will show ghosts. {mend}."
    )


@fault("serpentine", "positions")
def not_serpentine(remedy: Mapping[str, Any]) -> str:
    """Listed positions have no remedy but to be mended."""
    mend = f"Leave out {flag('serpentine', True)}" if remedy else "List the positions row by row"
    return f"The scan is no serpentine: its rows match only if all run one way. {mend}."


@fault("scan_shape", "flyback", "positions")
def rows_sheared(shown: int, read: int, keep: int | None, remedy: Mapping[str, Any]) -> str:
    """The lengths of a row are in frames. If the file ends within one, `keep` fill whole rows."""
    if not remedy:
        mend = "Check the positions"
    elif "flyback" in remedy:
        mend = f"Give {flags(remedy)}"
    else:
        give = "Give" if keep is None else f"Keep only the first {keep} frames and give"
        mend = (
            f"{give} {flags(remedy)}, but count any flyback frames in {flag('flyback')}, not in "
            "the columns"
        )
    return (
        f"The frames show a new scan row every {shown} frames, not every {read}, so the rows are "
        f"sheared. {mend}."
    )


@fault()
def frames_slipped(row: int, frame: int, lost: int) -> str:
    """`lost` is negative for frames too many."""
    frames = counted(abs(lost), "frame")
    if lost > 0:
        cause, when = f"to have lost {frames}", "early"
        mend = f"Insert {counted(lost, 'blank frame')} there and drop as many at the end"
    else:
        cause, when = f"to have {frames} too many, perhaps doubled,", "late"
        mend = f"Drop {frames} there and add as many blank ones at the end"
    return (
        f"The scan seems {cause} in row {row}, near frame {frame} (counting from 0): all later "
        f"frames come too {when}, which shifts the rest of the image. {mend}. Blank frames are "
        "left out."
    )


@fault()
def rows_start_late(frames: int, columns: int) -> str:
    return (
        f"The beam runs on through the end of each row, and jumps back about {frames} of its "
        f"{columns} frames into the next, so a strip of the image lies on the wrong side. The "
        f"detector seems to have started too early: drop the first {counted(frames, 'frame')} and "
        f"add as many blank ones at the end. If it started late, put {columns - frames} blank ones "
        "first instead, and drop as many at the end."
    )


@fault("positions")
def frames_repeated(times: int) -> str:
    return (
        f"The detector seems to have taken {times} frames at each position: the specimen moves "
        f"only after every {times}. As it is, the image is stretched along the rows. Sum each "
        f"{times} frames into one, or list each position so often in {flag('positions')}."
    )


@fault()
def frames_split() -> str:
    return (
        "The disc is split between the top and the bottom of the frames, so each holds parts of "
        "two patterns. The file was likely cut into frames at the wrong place: check the length "
        "of its header. If instead the frames were shifted along one axis, shift them back."
    )
