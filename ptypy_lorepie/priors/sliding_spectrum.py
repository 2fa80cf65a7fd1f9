"""What the tiles of an image have in common at each DCT frequency."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .bands import Bands

# Terms beyond three deviations are the sparse part's, and must not count in the signal spectrum.
_OUTLIER_POWER = 9.0
_RING_WIDTH = 0.1
_SIGNIFICANT_DEVIATIONS = 4.0


@dataclass(frozen=True)
class Spectrum:
    """Two uncorrelated mixtures of amplitude and phase, in which the noise has variance 1."""

    deviation: NDArray
    """The noise's deviation, (channel, row, column)."""
    angle: NDArray
    """The angle by which the mixtures are turned against the channels, (row, column)."""
    signal: NDArray
    """The variance that the signal has in every tile, (mixture, row, column)."""

    @classmethod
    def measure(
        cls,
        transform: Callable[[NDArray], tuple[NDArray, NDArray]],
        batches: list[NDArray],
        count: int,
        overlap: int,
        coupled: bool,
        bands: Bands,
    ) -> "Spectrum":
        """Measure `count` tiles on all ranks, `overlap` of which cover each pixel.

        For each of a rank's `batches`, `transform` gives the terms of the image and of the noise,
        each (tile, channel, row, column).
        """

        def mean(sums: Iterable[NDArray]) -> NDArray:
            return bands.sum(np.array(sum(sums))) / count

        def moments(batch: NDArray) -> tuple[NDArray, NDArray]:
            terms, noise = transform(batch)
            pairs = (noise, noise), (terms, terms), (terms[:, :1], terms[:, 1:])
            return terms, np.concatenate([np.einsum("tcij,tcij->cij", *pair) for pair in pairs])

        terms, sums = zip(*bands.map(moments, batches), strict=True)
        noise_power, power, product = np.split(mean(sums), [2, 4])
        variance = _locally_averaged(noise_power)
        variance += 1e-6 * variance.max() + 1e-24
        deviation, (first, second) = np.sqrt(variance), power / variance
        shared, imbalance = _ring_averaged(
            np.stack([product[0] / deviation[0] / deviation[1], first - second])
        )
        angle = np.arctan2(2 * shared, imbalance) / 2 if coupled else np.zeros_like(shared)
        spectrum, level = cls(deviation, angle, variance), np.ones_like(variance)

        def clipped_power(batch: NDArray, ceiling: NDArray, mixed: bool) -> NDArray:
            if not mixed:
                np.square(spectrum.mix(batch), batch)
            return np.minimum(batch, ceiling).sum(axis=0)

        for mixed in (False, True):
            ceiling = _OUTLIER_POWER * np.maximum(level, 1)
            power = mean(bands.map(partial(clipped_power, ceiling=ceiling, mixed=mixed), terms))
            level = _ring_averaged(power)
        return replace(spectrum, signal=_signal_spectrum(power, level, count / overlap))

    @cached_property
    def mixing(self) -> NDArray:
        """A matrix for each frequency, (mixture, channel, row, column)."""
        return self._rotation / self.deviation

    @cached_property
    def unmixing(self) -> NDArray:
        return np.ascontiguousarray((self._rotation * self.deviation).swapaxes(0, 1))

    def mix(self, terms: NDArray) -> NDArray:
        return np.einsum("mcij,tcij->tmij", self.mixing, terms)

    def unmix(self, mixtures: NDArray) -> NDArray:
        return np.einsum("cmij,tmij->tcij", self.unmixing, mixtures)

    @property
    def _rotation(self) -> NDArray:
        cosine, sine = np.cos(self.angle), np.sin(self.angle)
        return np.array([[cosine, sine], [-sine, cosine]])


def _signal_spectrum(mean: NDArray, level: NDArray, independent_tiles: float) -> NDArray:
    """Estimate the signal from the mixtures' `mean` power, and its `level` over rings."""
    # The power and the noise's own estimate each scatter with variance 2 for one tile.
    scatter = 2 / independent_tiles**0.5
    nearby = _locally_averaged(mean)
    # A lattice stands out from its ring.
    level = np.where(nearby > level * (1 + _SIGNIFICANT_DEVIATIONS * scatter / 3), nearby, level)
    doubt = scatter * _rings(mean.shape[-1])[2]
    excess = level - 1 - doubt
    # An excess that is lost in its own scatter is small, but need not be zero.
    return ((excess + np.hypot(excess, doubt)) / 2).astype(np.float32)


def _locally_averaged(spectra: NDArray) -> NDArray:
    averaged = ndimage.uniform_filter(spectra, (1, 3, 3), mode="mirror")
    # The lowest frequencies differ too much from their neighbours.
    lowest = spectra[:, :3, :3]
    averaged[:, :3, :3] = (lowest + lowest.swapaxes(1, 2)) / 2
    return np.maximum(averaged, 0)


def _ring_averaged(spectra: NDArray) -> NDArray:
    ring, weights, _ = _rings(spectra.shape[-1])
    sums = np.array([np.bincount(ring.ravel(), each.ravel()) for each in spectra], np.float32)
    return (sums @ weights).take(ring, axis=1)


@cache
def _rings(side: int) -> tuple[NDArray, NDArray, NDArray]:
    """Each frequency's ring, weights that average over nearby rings, and the factor by which each
    frequency's average calms scatter."""
    squares = np.sum(np.indices((side, side)) ** 2, axis=0).ravel()
    squares, ring, members = np.unique(squares, return_inverse=True, return_counts=True)
    radius, ring = np.sqrt(squares), ring.reshape(side, side)
    distance = (radius[:, None] - radius) / (_RING_WIDTH * radius + 0.25)
    weights = np.where(np.abs(distance) < 4, np.exp(-(distance**2) / 2), 0)
    weights /= members @ weights
    return ring, weights.astype(np.float32), np.sqrt(members @ weights**2).astype(np.float32)[ring]
