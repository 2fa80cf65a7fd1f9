"""The compiled form of `model.prediction`, but for any background."""

from numpy.typing import NDArray

from .blur import blur
from .compiler import entry, inner
from .forward import detect_band
from .frames import Frames
from .memory import pointer, transpose
from .multislice import take_entering, through_specimen
from .transforms import Pointer
from .vectors import LANES
from .workspace import COLUMN_GAP, HALO, Workspace


@inner
def _read_out(space: Workspace, out: Pointer) -> None:
    rows, columns, blurs = space.y.length, space.x.length, len(space.taps) > 1
    lines, sharp = pointer(space.lines), pointer(space.intensities) + HALO
    step = rows + COLUMN_GAP if blurs else LANES
    if blurs:
        for row in range(0, rows, LANES):
            detect_band(space, row, lines, sharp + row, step)
        blur(space, sharp, sharp + columns * step, step)
    for row in range(0, rows, LANES):
        if not blurs:
            detect_band(space, row, lines, sharp, step)
        band = sharp + (columns * step + row) if blurs else sharp
        for column in range(0, columns, LANES):
            transpose(band + column * step, step, out + (row * columns + column), columns)


@entry
def intensities(
    space: Workspace,
    frames: Frames,
    corners: NDArray,
    which: NDArray,
    obj: NDArray,
    probes: NDArray,
    places: NDArray,
    out: NDArray,
) -> None:
    """Write each frame to its place in `out`. It has the probe that `which` names."""
    pixels, width = space.y.length * space.x.length, obj.shape[2]
    for frame in range(len(corners)):
        if frame == 0 or which[frame] != which[frame - 1]:
            take_entering(space, pointer(probes) + 2 * which[frame] * space.modes * pixels)
        patch = pointer(obj) + 2 * (corners[frame, 0] * width + corners[frame, 1])
        through_specimen(space, frames, frame, patch, width, 2 * width * obj.shape[1], False)
        _read_out(space, pointer(out) + places[frame] * pixels)
