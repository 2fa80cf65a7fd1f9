"""Work on images, (..., row, column), in bands of rows that threads and ranks can share."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Shape = tuple[int, ...]

STRIP = 32
"""Bands are made of whole strips of rows: the height of a tile, and what the FFT takes at once."""
_PIXELS_AT_ONCE = 2**16
"""With so many, NumPy's temporaries stay in the cache, and yet threads seldom wait."""
_FEWEST_SHARED_PIXELS = 2**15


class Bands:
    """As it stands, one thread does everything. The solver overrides how work and data are shared.

    Every rank makes arrays of the full size, but fills in and reads only its own rows.
    """

    threads = 1

    def own(self, rows: int) -> slice:
        return slice(0, rows)

    def map(self, task: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        return [task(item) for item in items]

    def sum(self, array: NDArray) -> NDArray:
        """Sum over the ranks."""
        return array

    def gather(self, item: Item) -> list[Item]:
        """List each rank's `item`."""
        return [item]

    def fetch(self, images: NDArray, reach: int | None = None) -> NDArray:
        """Fill in the other ranks' rows: those within `reach` of the own ones, or all."""
        return images

    def to_columns(self, spectra: NDArray, rows: int) -> tuple[NDArray, slice]:
        """Trade the own rows of (row, channel, column) for all rows of some columns. Say which."""
        return spectra, slice(0, spectra.shape[2])

    def to_rows(self, spectra: NDArray, rows_before: NDArray) -> None:
        """Undo `to_columns`, into the array that it was given."""

    def for_image(self, shape: Shape) -> "Bands":
        """Sharing a small image would take longer than the work, so every rank does all of it."""
        return self if shape[-2] * shape[-1] >= _FEWEST_SHARED_PIXELS else ALONE

    def each(self, task: Callable[[slice], Outcome], shape: Shape) -> list[Outcome]:
        """Run `task` on the own rows, a few at a time."""
        return self.map(task, pieces(self.own(shape[-2]), shape[-1]))

    def total(self, task: Callable[[slice], NDArray], shape: Shape) -> NDArray:
        return self.sum(np.array(sum(self.each(task, shape))))


ALONE = Bands()


def cuts(length: int, parts: int) -> list[int]:
    """Where nearly equal bands start, and where the last one ends."""
    blocks = -(-length // STRIP)
    return [min(blocks * part // parts * STRIP, length) for part in range(parts + 1)]


def pieces(rows: slice, width: int) -> list[slice]:
    """They do not depend on the number of threads, and so neither does any sum's rounding."""
    pixels = (rows.stop - rows.start) * width
    count = 2 * -(-pixels // (2 * _PIXELS_AT_ONCE)) if pixels > _PIXELS_AT_ONCE // 2 else 1
    edges = [rows.start + cut for cut in cuts(rows.stop - rows.start, count)]
    return [slice(first, last) for first, last in pairwise(edges) if last > first] or [rows]


def mirrored(places: NDArray, length: int) -> NDArray:
    """Indices beyond either end, reflected back."""
    places = places % (2 * length)
    return np.minimum(places, 2 * length - 1 - places)


def box_mean(image: NDArray, rows: slice, side: int) -> NDArray:
    """These rows of the mean over a square of odd `side`. Unlike a running sum, it never rounds
    a dark area to less than zero."""
    reach = side // 2
    sums = image[mirrored(np.arange(rows.start - reach, rows.stop + reach), len(image))]
    sums = np.pad(_window_sums(sums, side), ((0, 0), (reach, reach)), "symmetric")
    return _window_sums(sums.T, side).T * np.float32(side**-2)


def _window_sums(array: NDArray, side: int) -> NDArray:
    """Sum windows along the first axis, by doubling."""
    if side == 1:
        return array
    half = _window_sums(array, side // 2)
    sums = half[: len(array) - side + 1] + half[side // 2 :][: len(array) - side + 1]
    return np.add(sums, array[side - 1 :], sums) if side % 2 else sums
