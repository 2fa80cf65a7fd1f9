"""The compiled form of `model.prediction`, up to the detector's face."""

from numpy.typing import NDArray

from .compiler import entry
from .forward import aim, detect_band, through_slices, transform_columns
from .frames import Frames
from .memory import pointer
from .rows import take_probe
from .vectors import LANES
from .workspace import Workspace


@entry
def intensities(
    space: Workspace,
    frames: Frames,
    corners: NDArray,
    which: NDArray,
    obj: NDArray,
    probes: NDArray,
    out: NDArray,
) -> None:
    """Write each frame to `out`, transposed. It has the probe that `which` names."""
    slices, stride, rows = len(obj), 2 * obj.shape[2], space.y.length
    pixels, tilted = rows * space.x.length, slices > 1 or len(frames.descan) > 0
    for frame in range(len(corners)):
        if frame == 0 or which[frame] != which[frame - 1]:
            take_probe(space, pointer(probes) + 2 * which[frame] * space.modes * pixels)
        patch = pointer(obj) + 2 * (corners[frame, 0] * obj.shape[2] + corners[frame, 1])
        through_slices(space, patch, slices, stride, stride * obj.shape[1])
        if tilted:
            aim(space, frames, frame)
        transform_columns(space, tilted, False)
        for row in range(0, rows, LANES):
            detect_band(space, row, pointer(space.lines), pointer(out) + frame * pixels + row, rows)
