"""Images, (channel, row, column), on a coarser grid and back."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .bands import ALONE, Bands, Shape

COARSENING = 4


def coarsened(images: NDArray, bands: Bands = ALONE) -> NDArray:
    """The means of whole blocks. Every rank gets all of them."""
    rows, columns = (side // COARSENING for side in images.shape[-2:])
    means = np.zeros((*images.shape[:-2], rows, columns), images.dtype)

    def average(band: slice) -> None:
        out = means[..., band.start // COARSENING : band.stop // COARSENING, :]
        blocks = images[..., band.start : band.start + out.shape[-2] * COARSENING, :]
        strips = blocks.reshape(*out.shape[:-1], COARSENING, images.shape[-1]).sum(axis=-2)
        strips = strips[..., : columns * COARSENING].reshape(-1, COARSENING)
        out[:] = (strips @ np.full(COARSENING, COARSENING**-2, images.dtype)).reshape(out.shape)

    bands.each(average, images.shape)
    return bands.sum(means)


@dataclass(frozen=True)
class SlowPart:
    """What a low pass leaves of images, as the few terms of their DCT that it passes."""

    terms: NDArray
    shape: Shape
    period: float

    @classmethod
    def of(cls, images: NDArray, period: float, bands: Bands = ALONE) -> "SlowPart":
        """Periods of `period` pixels are kept, and they fade out at half of that."""
        down, across, passed = _low_pass(images.shape[1:], period)
        terms = bands.total(lambda rows: down[:, rows] @ (images[:, rows] @ across.T), images.shape)
        return cls(terms * passed, images.shape[1:], period)

    def images(self) -> NDArray:
        down, across, _ = _low_pass(self.shape, self.period)
        return down.T @ self.terms @ across

    def enlarged(self, rows: slice, columns: int) -> NDArray:
        """These rows of the images that were `coarsened`, by linear interpolation."""
        needed, weights = _interpolation(rows.start, rows.stop, self.shape[0])
        down = _low_pass(self.shape, self.period)[0][:, needed]
        return weights @ (down.T @ self.terms @ _wide_cosines(self.shape, self.period, columns))


def _neighbours(fine: NDArray, length: int) -> tuple[NDArray, NDArray, NDArray]:
    place = np.clip((fine + 0.5) / COARSENING - 0.5, 0, length - 1)
    before = place.astype(int)
    return before, np.minimum(before + 1, length - 1), (place - before).astype(np.float32)


@lru_cache(maxsize=256)
def _interpolation(first: int, last: int, length: int) -> tuple[NDArray, NDArray]:
    """The coarse rows that these fine ones need, and their weights, (fine, coarse)."""
    above, below, fraction = (each[:, None] for each in _neighbours(np.arange(first, last), length))
    needed = np.union1d(above, below)
    return needed, (above == needed) * (1 - fraction) + (below == needed) * fraction


@lru_cache(maxsize=16)
def _wide_cosines(shape: Shape, period: float, columns: int) -> NDArray:
    across = _low_pass(shape, period)[1]
    before, after, fraction = _neighbours(np.arange(columns), shape[1])
    return across.take(before, 1) * (1 - fraction) + across.take(after, 1) * fraction


@lru_cache(maxsize=16)
def _low_pass(shape: Shape, period: float) -> tuple[NDArray, NDArray, NDArray]:
    """The cosines down and across, each (term, pixel), and the terms' gains."""
    frequencies, cosines = [], []
    for side in shape:
        frequency = np.arange(min(int(4 * side / period) + 1, side))[:, None] / (2 * side)
        scale = np.sqrt(np.where(frequency, 2, 1) / side)
        cosines.append(scale * np.cos(2 * np.pi * frequency * (np.arange(side) + 0.5)))
        frequencies.append(frequency)
    passed = np.clip(2 - period * np.hypot(frequencies[0], frequencies[1].T), 0, 1)
    return cosines[0].astype(np.float32), cosines[1].astype(np.float32), passed.astype(np.float32)
