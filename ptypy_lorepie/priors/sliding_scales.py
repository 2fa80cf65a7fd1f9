"""Images, (channel, row, column), on a coarser grid and back."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from .bands import ALONE, ROW_MULTIPLE, Bands, Shape

COARSENING = ROW_MULTIPLE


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
    down: NDArray
    across: NDArray
    """The cosines, (term, pixel)."""

    @classmethod
    def of(cls, images: NDArray, period: float, bands: Bands = ALONE) -> "SlowPart":
        """Periods of `period` pixels are kept, and they fade out at half of that."""
        down, across, passed = _low_pass(images.shape[1:], period)
        terms = bands.total(lambda rows: down[:, rows] @ (images[:, rows] @ across.T), images.shape)
        return cls(terms * passed, down, across)

    def images(self, rows: slice = slice(None)) -> NDArray:
        return self.down[:, rows].T @ self.terms @ self.across

    def enlarged(self, rows: slice, columns: int) -> NDArray:
        """These rows of the images that were `coarsened`, by linear interpolation."""
        before, after, fraction = _neighbours(np.arange(columns), self.across.shape[1])
        above, below, weight = _neighbours(np.arange(rows.start, rows.stop), self.down.shape[1])
        first, last = above.min(initial=below.max(initial=0)), below.max(initial=0)
        coarse = self.images(slice(first, last + 1))
        wide = coarse.take(before, 2) * (1 - fraction) + coarse.take(after, 2) * fraction
        choice, weight = np.eye(last + 1 - first, dtype=np.float32), weight[:, None]
        return (choice[above - first] * (1 - weight) + choice[below - first] * weight) @ wide


def _neighbours(fine: NDArray, length: int) -> tuple[NDArray, NDArray, NDArray]:
    place = np.clip((fine + 0.5) / COARSENING - 0.5, 0, length - 1)
    before = place.astype(int)
    return before, np.minimum(before + 1, length - 1), (place - before).astype(np.float32)


@lru_cache(maxsize=16)
def _low_pass(shape: Shape, period: float) -> tuple[NDArray, NDArray, NDArray]:
    frequencies, cosines = [], []
    for side in shape:
        frequency = np.arange(min(int(4 * side / period) + 1, side))[:, None] / (2 * side)
        scale = np.sqrt(np.where(frequency, 2, 1) / side)
        cosines.append(scale * np.cos(2 * np.pi * frequency * (np.arange(side) + 0.5)))
        frequencies.append(frequency)
    passed = np.clip(2 - period * np.hypot(frequencies[0], frequencies[1].T), 0, 1)
    return cosines[0].astype(np.float32), cosines[1].astype(np.float32), passed.astype(np.float32)
