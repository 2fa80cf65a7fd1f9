"""From the detector's pixels to the solver's: centred, square, of a fast size, and binned."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..findings import flag
from ..model.disc import Disc
from ..model.sizes import is_fast, next_fast
from .sums import sum_type

_SMALLEST_BINNED_SIDE = 4
_NEGLIGIBLE_SHARE = 1e-4
_AFFORDABLE_SHARE = 0.01
_WINDOW_RADII = 2.5, 4
"""A window holds a disc with a margin. What lies further out does not reach the bright field."""


@dataclass(frozen=True, eq=False)
class Framing:
    """For each row and column of the unbinned window, the detector's, or -1 for padding."""

    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    binning: int

    @property
    def side(self) -> int:
        return len(self.rows) // self.binning

    def window(self, frames: NDArray) -> NDArray:
        """It may be `frames` itself."""
        shape, (row_runs, column_runs) = (len(self.rows), len(self.columns)), self._runs
        if frames.shape[-2:] == shape and self._runs == [[(slice(0, n),) * 2] for n in shape]:
            return frames
        made = np.zeros if min(self.rows.min(), self.columns.min()) < 0 else np.empty
        window = made((*frames.shape[:-2], *shape), frames.dtype)
        for to_rows, from_rows in row_runs:
            for to_columns, from_columns in column_runs:
                window[..., to_rows, to_columns] = frames[..., from_rows, from_columns]
        return window

    def apply(self, frames: NDArray) -> NDArray:
        """The binned windows, in a type that cannot overflow."""
        window, size = self.window(frames), self.binning
        if size == 1:
            return window
        rows = window[..., ::size, :].astype(sum_type(frames.dtype, size**2))
        for first in range(1, size):
            rows += window[..., first::size, :]
        binned = rows[..., ::size].copy()
        for first in range(1, size):
            binned += rows[..., first::size]
        return binned

    @cached_property
    def _runs(self) -> list[list[tuple[slice, slice]]]:
        """Slices copy several times faster than index arrays do."""
        runs = []
        for taken in (self.rows, self.columns):
            places = np.flatnonzero(taken >= 0)
            breaks = np.flatnonzero((np.diff(taken[places]) != 1) | (np.diff(places) != 1)) + 1
            runs.append(
                [
                    (slice(run[0], run[-1] + 1), slice(taken[run[0]], taken[run[-1]] + 1))
                    for run in np.split(places, breaks)
                ]
            )
        return runs


def likely_side(frame_shape: tuple[int, ...], binning: int) -> int:
    """The side of the solver's frames, as far as it can be told without reading any."""
    short, long = sorted(frame_shape)
    if short < _SMALLEST_BINNED_SIDE * binning:
        mend = (
            f"Lower {flag('bin')}."
            if binning > 1
            else "Check that the last two axes are the detector's."
        )
        binned = f", binned {binning} times," if binning > 1 else ""
        raise InputError(
            f"Frames of {frame_shape[0]} x {frame_shape[1]} pixels{binned} are too small to "
            f"reconstruct. {mend}"
        )
    return _nearest_fast((long if long < 1.5 * short else short) / binning)


def _nearest_fast(side: float) -> int:
    above = next_fast(math.ceil(side))
    below = next((size for size in range(math.floor(side), 0, -1) if is_fast(size)), above)
    return below if side - below < above - side else above


def choose_framing(
    pattern: NDArray, centre_px: tuple[float, float], in_corner: bool, binning: int
) -> Framing:
    """Put `centre_px` of the mean `pattern` at the middle of a window that keeps its counts.

    If the detector has zero frequency `in_corner`, `pattern` has already been fftshifted.
    """

    def framing(side: int, shifted: bool = False) -> Framing:
        rows, columns = (
            _axis(size, centre, side * binning, binning, shifted)
            for size, centre in zip(pattern.shape, centre_px, strict=True)
        )
        return Framing(rows, columns, binning)

    def lost(side: int) -> float:
        return 1 - framing(side).window(pattern).sum(dtype=float) / pattern.sum(dtype=float)

    short, long = (size / binning for size in sorted(pattern.shape))
    side = likely_side(pattern.shape, binning)
    if lost(_nearest_fast(short)) < _NEGLIGIBLE_SHARE:
        side = _nearest_fast(short)
    elif lost(side) > _AFFORDABLE_SHARE:
        side = next_fast(math.ceil(long))
    return framing(side, in_corner)


def cut_share(pattern: NDArray, disc: Disc) -> float:
    """How much of the `disc` lies beyond the edge of `pattern`, and does not wrap around to it."""
    reach = math.ceil(disc.semi_axes_px[0]) + 1
    corner = np.rint(disc.centre_px).astype(int) - reach
    y, x = disc.centre_px - corner
    inside = replace(disc, centre_px=(y, x)).depth_px((2 * reach + 1,) * 2) > 0
    pixels = np.argwhere(inside) + corner
    lost = ((pixels < 0) | (pixels >= pattern.shape)).any(axis=1)
    seen, wrapped = (tuple((pixels[part] % pattern.shape).T) for part in (~lost, lost))
    beside = pattern[wrapped][disc.depth_px(pattern.shape)[wrapped] < 0]
    wraps = beside.size and beside.mean() > pattern[seen].mean() / 2
    return 0.0 if wraps else float(lost.mean())


def framing_of_cut_disc(frame_shape: tuple[int, ...], disc: Disc, binning: int) -> Framing:
    """A window that holds all of a disc, with padding where the detector has lost it."""
    furthest = max(*disc.centre_px, *np.subtract(frame_shape, disc.centre_px))
    least, most = np.multiply(_WINDOW_RADII, disc.radius_px)
    side = max(
        _nearest_fast(min(2 * furthest, max(most, min(frame_shape))) / binning),
        next_fast(math.ceil(least / binning)),
    )
    middles = [_middle(centre, binning) for centre in disc.centre_px]
    taken = np.add.outer(middles, np.arange(side * binning) - side * binning // 2)
    taken[(taken < 0) | (taken >= np.c_[list(frame_shape)])] = -1
    return Framing(taken[0], taken[1], binning)


def padded_framing(frame_shape: tuple[int, ...], binning: int) -> Framing:
    """In the near field, every pixel is a place on the specimen and must stay there."""
    length = binning * next_fast(math.ceil(max(frame_shape) / binning))
    taken = np.full((2, length), -1)
    for axis, size in zip(taken, frame_shape, strict=True):
        first = (length // 2 - size // 2) // binning * binning
        axis[first : first + size] = np.arange(size)
    return Framing(taken[0], taken[1], binning)


def _middle(centre: float, binning: int) -> int:
    # Discs are often centred on a pixel or between two, so rounding must tie at neither.
    return math.floor(centre + 0.75) - (binning - 1) // 2


def _axis(size: int, centre: float, length: int, binning: int, shifted: bool) -> NDArray[np.intp]:
    middle = _middle(centre, binning)
    first = min(max(middle - length // 2, 0), max(size - length, 0))
    kept = np.arange(first, first + min(size, length))
    taken = np.full(length, -1)
    # A discrete far field is periodic, so what leaves on one side may come back on the other.
    taken[(kept - middle + length // 2) % length] = (kept - shifted * (size // 2)) % size
    return taken
