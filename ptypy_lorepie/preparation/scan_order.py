"""The check for frames that are out of order: a serpentine, a wrong row length, a lost frame."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..calibration.frame_order import EarlyStart, Fault, Repeats, Reversal, RowLength, misorder
from ..calibration.likeness import Thumbnails
from ..cleaning.frames import CleanFrames
from ..cleaning.framing import Framing
from ..cleaning.layout import Layout
from ..findings import Finding
from ..findings import layout as say
from ..model.geometry import Geometry
from ..parallel.collective import on_each_rank, on_first_rank
from ..parallel.pool import WorkerPool
from ..readers import FrameSource

_THUMBNAIL_SIDE = 24
_BOX_RADII = 1.1
_BATCH_PIXELS = 2**22
_LIT_ROW = 0.4
"""Of the brightest. A shorter chord cuts under 2% off a disc."""


def order_faults(
    source: FrameSource, layout: Layout, cleaned: CleanFrames, stated: Geometry, pool: WorkerPool
) -> list[Finding]:
    """Every rank calls this. The first one decides, and the others hand it their frames."""
    if _is_split(cleaned.converter.repair.mean):
        return [say.frames_split()]
    grid = on_first_rank(pool, lambda: _grid(layout.whole or layout))
    if grid is None:
        return []
    own_share = _thumbnails(source, layout, cleaned, pool)

    def gathered(numbers: NDArray[np.intp]) -> NDArray[np.float32]:
        return pool.sum(on_each_rank(pool, lambda: own_share(numbers)))

    def read(numbers: NDArray[np.intp]) -> NDArray[np.float32]:
        pool.gather(numbers)
        return gathered(numbers)

    faults: Sequence[Fault] = []
    if pool.rank == 0:
        is_measured = stated.rotation is None or stated.defocus is None
        faults = _faults(read, grid, layout, source.count, is_measured)
        pool.gather(None)
    else:
        while (asked := pool.gather(None)[0]) is not None:
            gathered(asked)
    listed = layout.unit != "step"
    return [_finding(fault, grid, source.count, listed) for fault in pool.gather(faults)[0]]


def _is_split(mean: NDArray) -> bool:
    """Whether the pattern runs off the file's frames at the bottom and comes back at the top.

    If it does so at the sides too, zero frequency is in the corner, as an FFT leaves it.
    """

    def wraps(profile: NDArray) -> bool:
        profile = ndimage.median_filter(profile, 3, mode="wrap")
        ends, least = min(profile[0], profile[-1]), profile.min()
        return bool(ends > profile.max() * _LIT_ROW > 2 * least)

    return wraps(mean.sum(axis=1)) and not wraps(mean.sum(axis=0))


def _faults(
    read: Thumbnails, grid: NDArray[np.intp], layout: Layout, count: int, is_measured: bool
) -> Sequence[Fault]:
    """With the geometry given, frames that are not used are read only upon suspicion."""
    rows = np.flatnonzero(np.isin(grid, layout.stored).any(axis=1))
    grid = grid[rows[0] : rows[-1] + 1]
    is_used = np.isin(grid, layout.stored[layout.used])
    used = grid[np.ix_(is_used.any(axis=1), is_used.any(axis=0))]
    if not is_measured and used.size < grid.size:
        renumbered = np.arange(used.size).reshape(used.shape)
        if not misorder(lambda numbers: read(used.ravel()[numbers]), renumbered, used.size):
            return []
    return misorder(read, grid, count)


def _grid(layout: Layout) -> NDArray[np.intp] | None:
    """The number in the file of the frame at each (slow, fast), if they lie on a raster."""
    if layout.unit == "step":
        assert layout.raster is not None
        return layout.stored.reshape(np.ptp(layout.raster, axis=0) + 1)
    order = np.argsort(layout.stored)
    places = layout.places[order] @ [1j, 1]
    steps = np.diff(places)
    columns = int(np.argmax(np.abs(steps - steps[0]) > abs(steps[0]) / 2)) + 1
    if len(places) % columns or columns == 1:
        return None
    rows = np.arange(len(places)).reshape(-1, columns)
    backward = ((places[rows[:, -1]] - places[rows[:, 0]]) * steps[0].conjugate()).real < 0
    rows[backward] = rows[backward, ::-1]
    down = np.diff(places[rows], axis=0)
    is_raster = np.abs(down - down.mean()).max() < abs(down.mean()) / 2
    return layout.stored[order][rows] if is_raster else None


def _thumbnails(
    source: FrameSource, layout: Layout, cleaned: CleanFrames, pool: WorkerPool
) -> Thumbnails:
    """The disc, or else the whole frame, binned. Zero for the frames that are other ranks' work."""
    side = len(cleaned.mask)
    width = min(side, 2 * _BOX_RADII * cleaned.disc.radius_px) if cleaned.disc else side
    factor = max(1, round(width / _THUMBNAIL_SIDE))
    width = int(width) // factor * factor
    top, left = (min(max(round(at - width / 2), 0), side - width) for at in cleaned.axis_px)
    down, across = slice(top, top + width), slice(left, left + width)
    framing = Framing(np.arange(width), np.arange(width), factor)
    used = layout.stored[layout.used]
    in_memory, is_unread = np.full(source.count, -1), np.ones(source.count, bool)
    in_memory[used[cleaned.own]], is_unread[used] = np.arange(len(cleaned.own)), False

    def read(numbers: NDArray[np.intp]) -> NDArray[np.float32]:
        images = np.zeros((len(numbers), framing.side, framing.side), np.float32)
        held = np.flatnonzero(in_memory[numbers] >= 0)
        absent = np.array_split(np.flatnonzero(is_unread[numbers]), pool.size)[pool.rank]

        def copy(part: NDArray[np.intp]) -> None:
            images[part] = framing.apply(cleaned.frames[in_memory[numbers[part]], down, across])

        def load(part: NDArray[np.intp]) -> None:
            frames = cleaned.converter.convert(source.read(numbers[absent[part]]))
            images[absent[part]] = framing.apply(
                frames[:, down, across] * cleaned.mask[down, across]
            )

        pool.map(copy, np.array_split(held, math.ceil(len(numbers) * side**2 / _BATCH_PIXELS)))
        pool.map(load, source.batches(numbers[absent]))
        return images

    return read


def _finding(fault: Fault, grid: NDArray[np.intp], count: int, listed: bool) -> Finding:
    """No setting reorders positions that are `listed`, so those get no remedy."""
    if isinstance(fault, Reversal):
        if (np.diff(grid) < 0).any():
            return say.not_serpentine({} if listed else {"serpentine": False})
        return say.serpentine_missed({} if listed else {"serpentine": True})
    if isinstance(fault, RowLength):
        keep, remedy = (None, {}) if listed else _shape_to_give(fault, count)
        return say.rows_sheared(fault.frames, grid[1, 0] - grid[0, 0], keep, remedy)
    if isinstance(fault, EarlyStart):
        return say.rows_start_late(fault.frames, grid.shape[1])
    if isinstance(fault, Repeats):
        return say.frames_repeated(fault.frames)
    row = int(np.searchsorted(grid.min(axis=1), fault.frame, side="right")) - 1
    return say.frames_slipped(row, fault.frame, fault.lost)


def _shape_to_give(fault: RowLength, count: int) -> tuple[int | None, dict[str, Any]]:
    """How many frames to keep, unless all, and the settings that lay them out."""
    rows, spare = count // fault.frames, int(-count % fault.frames)
    if spare and fault.is_complete:
        return None, {"scan_shape": f"{rows + 1}x{fault.frames - spare}", "flyback": spare}
    return rows * fault.frames if spare else None, {"scan_shape": f"{rows}x{fault.frames}"}
