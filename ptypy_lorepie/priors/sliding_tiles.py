"""An image as grids of square tiles, and the shrinkage of their DCT.

Tiles are placed by their first pixel, and the image is mirrored where they reach beyond it.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .bands import mirrored
from .sliding_spectrum import Spectrum

THRESHOLD = 4.5
"""Noise passes so many deviations in one term of 150,000: once in about seventy tiles."""
MOST_ROUGHNESS = 10
_PIXELS_AT_ONCE = 2**15


class Shrinkage(NamedTuple):
    image: NDArray
    """Amplitude and phase."""
    pilot: NDArray | None
    """A first estimate, which sets the gains of Wiener's filter. Without it, a threshold does."""
    spectrum: Spectrum


class Tiles:
    """What is done to each tile. The solver has the same three methods in compiled form."""

    def levels(self, image: NDArray, corners: NDArray, side: int) -> NDArray:
        """Each tile's mean and maximum."""
        tiles = _cut(image[None], corners, side)
        return np.stack([tiles.mean(axis=(1, 2, 3)), tiles.max(axis=(1, 2, 3))], axis=1)

    def terms(self, images: NDArray, corners: NDArray, scales: NDArray, side: int) -> NDArray:
        """Each tile's DCT times its scale, (tile, channel, row, column)."""
        return dct(_cut(images, corners, side)) * scales[:, None, None, None]

    def add_shrunk(
        self, job: Shrinkage, corners: NDArray, variances: NDArray, sums: NDArray, first_row: int
    ) -> NDArray:
        """Add the weighted tiles, and in a third channel their weights, to the band `sums`.

        Return each tile's sum of gains, and the same weighted by the variance of the phase's noise.
        """
        side, kept = len(job.spectrum.angle), np.zeros((len(corners), 2), np.float32)
        count = _PIXELS_AT_ONCE // side**2
        for batch in (slice(first, first + count) for first in range(0, len(corners), count)):
            tiles, gain = _shrunk(job, corners[batch], variances[batch, None, None, None])
            kept[batch, 0] = gain.sum(axis=(1, 2, 3))
            kept[batch, 1] = np.einsum("tcij,ij->t", gain, job.spectrum.deviation[1] ** 2)
            for tile, (top, left) in zip(tiles, corners[batch] - (first_row, 0), strict=True):
                target = sums[:, max(top, 0) : top + side, max(left, 0) : left + side]
                target += tile[:, max(-top, 0) :, max(-left, 0) :][tuple(map(slice, target.shape))]
        return kept


def _shrunk(job: Shrinkage, corners: NDArray, variance: NDArray) -> tuple[NDArray, NDArray]:
    spectrum, side = job.spectrum, len(job.spectrum.angle)
    terms = dct(_cut(job.image, corners, side))
    means = terms[:, :, 0, 0].copy()
    terms[:, :, 0, 0] = 0
    terms = spectrum.mix(terms)
    total = spectrum.signal + variance
    excess_power = terms * terms / total
    own = spectrum.signal * _roughness(spectrum.signal / total, excess_power)
    gain = own / (own + variance)
    if job.pilot is None:
        gain[excess_power > THRESHOLD**2] = 1
    else:
        signal = spectrum.mix(dct(_cut(job.pilot, corners, side))) ** 2 + gain * variance
        gain = signal / (signal + variance)
    gain[:, :, 0, 0] = 1
    terms = spectrum.unmix(terms * gain)
    terms[:, :, 0, 0] = means
    # A tile that keeps few terms has little noise, and so gets more say.
    weight = window(side) / (1 + np.einsum("tcij,tcij->t", gain, gain)[:, None, None, None])
    return np.concatenate([inverse_dct(terms) * weight, weight], axis=1), gain


def _roughness(gain: NDArray, excess_power: NDArray) -> NDArray:
    """Find the factor by which each tile's signal power, beyond doubt, exceeds the common one.

    This is a step of Fisher scoring. `excess_power` is each term's power over the expected one.
    """
    information = np.einsum("tcij,tcij->tc", gain, gain) / 2
    score = np.einsum("tcij,tcij->tc", gain, excess_power - 1) / 2
    excess = np.minimum(score / (information + 1), MOST_ROUGHNESS)
    return (1 + excess * (score > THRESHOLD * np.sqrt(information)))[..., None, None]


def _cut(images: NDArray, corners: NDArray, side: int) -> NDArray:
    """Cut the tiles out, as (tile, channel, row, column)."""
    rows, columns = (
        mirrored(corners[:, axis, None] + np.arange(side), images.shape[1 + axis])
        for axis in (0, 1)
    )
    places = rows[:, :, None] * images.shape[2] + columns[:, None]
    return np.stack([channel.take(places) for channel in images], axis=1)


def grid(shape: tuple[int, ...], side: int, offset: NDArray) -> NDArray:
    """The corners of tiles that cover an image once."""
    down, across = (
        np.arange(-(before % side), length, side)
        for before, length in zip(offset, shape, strict=True)
    )
    return np.stack(np.meshgrid(down, across, indexing="ij"), axis=-1).reshape(-1, 2)


def dct(tiles: NDArray) -> NDArray:
    forward, backward = _cosines(tiles.shape[-1])
    # On tiles this small, matrix products beat a fast transform.
    return forward @ tiles @ backward


def inverse_dct(terms: NDArray) -> NDArray:
    forward, backward = _cosines(terms.shape[-1])
    return backward @ terms @ forward


@cache
def _cosines(side: int) -> NDArray:
    """The matrix of the DCT, and its transpose."""
    matrix = fft.dct(np.eye(side), axis=0, norm="ortho")
    return np.array([matrix, matrix.T], np.float32)


@cache
def window(side: int) -> NDArray:
    arch = np.sin(np.pi * (np.arange(side, dtype=np.float32) + 0.5) / side)
    return np.outer(arch, arch)
