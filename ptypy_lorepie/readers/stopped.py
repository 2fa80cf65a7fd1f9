"""Frames against the scan that their file states. A stopped one has never recorded the last."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..findings import Finding
from ..findings import readers as found
from .source import FrameSource
from .writers import REST_MINUTES, has_rested

_SAMPLED = 16


def are_blank(source: FrameSource, indices: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Which frames hold one value throughout, as a file does where nothing was written."""
    blank = np.zeros(len(indices), bool)
    for places, frames in source.blocks(indices):
        pixels = frames.reshape(len(frames), -1)
        # These two pass over NaN, unless there is nothing else.
        blank[places] = ~(np.fmin.reduce(pixels, axis=1) < np.fmax.reduce(pixels, axis=1))
    return blank


def is_blank_run(source: FrameSource, indices: NDArray[np.intp]) -> bool:
    """Whether a sample of these frames is all blank. Mostly the last one settles it."""
    sample = np.unique(indices[np.linspace(0, len(indices) - 1, _SAMPLED).astype(int)])
    return all(are_blank(source, part).all() for part in (sample[-1:], sample[:-1]))


def recorded(source: FrameSource, stored: NDArray[np.intp], raster: NDArray[np.intp] | None) -> int:
    """How many of the frames `stored` are left, without blank last rows and a partial one.

    A list or a line is taken in pieces as long as the rows of a square.
    """
    if raster is not None and np.ptp(raster, axis=0).all():
        rows = np.split(stored, np.flatnonzero(np.diff(raster[:, 0])) + 1)
    else:
        rows = np.array_split(stored, math.isqrt(len(stored)))
    kept = len(rows)
    while kept and is_blank_run(source, rows[kept - 1]):
        kept -= 1
    if 1 < kept < len(rows) and are_blank(source, rows[kept - 1].max(keepdims=True))[0]:
        kept -= 1
    return sum(map(len, rows[:kept]))


def extra_frames(held: int, scan: Sequence[int]) -> Finding:
    """The warning for more frames than the stated scan has, which may be flyback."""
    extra, left_over = divmod(held - math.prod(scan), scan[0])
    as_flyback = {"scan_shape": f"{scan[0]}x{scan[-1]}", "flyback": extra}
    return found.more_frames_than_the_scan(held, scan, {} if left_over else as_flyback)


def completed(
    source: FrameSource, scan: Sequence[int], files: Sequence[Path], refusal: InputError
) -> FrameSource:
    """The shorter `source` as a scan of this shape that ends in blanks, if it was stopped.

    A row or two may also be lost one frame at a time, which would shear all the others.
    """
    count = math.prod(scan)
    if not 0 < source.count < count - 2 * math.isqrt(count):
        raise refusal
    if not has_rested(*files):
        raise InputError(
            f"{refusal} If the scan was stopped, its rows are read once it has not changed for "
            f"{REST_MINUTES} minutes."
        )
    return _Completed(source, scan)


class _Completed(FrameSource):
    def __init__(self, source: FrameSource, scan: Sequence[int]) -> None:
        super().__init__(source.name, (*scan, *source.frame_shape), source.dtype)
        self._source, self.resources = source, source.resources
        self.header, self.description = source.header, source.description

    def _fill(self, frames: NDArray, indices: NDArray[np.intp]) -> None:
        is_there = indices < self._source.count
        frames[is_there], frames[~is_there] = self._source.read(indices[is_there]), 0
