"""What the tiles of an image have in common at each DCT frequency."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

# Terms beyond three deviations are the sparse part's, and must not count in the signal spectrum.
_OUTLIER_POWER = 9.0
_RING_WIDTH = 0.1
_SIGNIFICANT_DEVIATIONS = 4.0


@dataclass(frozen=True)
class Spectrum:
    """Two uncorrelated mixtures of amplitude and phase, in which the noise has variance 1."""

    deviation: NDArray
    """Of the noise, (channel, row, column)."""
    angle: NDArray
    """By which the mixtures are turned against the channels, (row, column)."""
    signal: NDArray
    """The variance that the signal has in every tile, (mixture, row, column)."""

    @classmethod
    def measure(cls, terms: NDArray, noise: NDArray, overlap: int, coupled: bool) -> "Spectrum":
        """From (tile, channel, row, column), in which `overlap` tiles cover each pixel."""
        variance = _locally_averaged(np.mean(noise**2, axis=0))
        deviation = np.sqrt(variance + 1e-6 * variance.max() + 1e-24)
        scaled = terms / deviation
        first, second = scaled[:, 0], scaled[:, 1]
        shared = _ring_averaged(np.mean(first * second, axis=0))
        imbalance = _ring_averaged(np.mean(first**2 - second**2, axis=0))
        angle = np.arctan2(2 * shared, imbalance) / 2 if coupled else np.zeros_like(shared)
        signal = _signal_spectrum(_turned(scaled, angle) ** 2, len(terms) / overlap)
        return cls(deviation, angle, signal)

    def mix(self, terms: NDArray) -> NDArray:
        return _turned(terms / self.deviation, self.angle)

    def unmix(self, mixtures: NDArray) -> NDArray:
        return _turned(mixtures, -self.angle) * self.deviation


def _turned(pairs: NDArray, angle: NDArray) -> NDArray:
    sine = np.sin(angle)
    turned = pairs * np.cos(angle)
    turned += pairs[:, ::-1] * np.stack([sine, -sine])
    return turned


def _signal_spectrum(powers: NDArray, independent_tiles: float) -> NDArray:
    level = np.ones(powers.shape[1:], np.float32)
    for _ in range(2):
        mean = np.minimum(powers, _OUTLIER_POWER * np.maximum(level, 1)).mean(axis=0)
        level = _ring_averaged(mean)
    # The power and the noise's own estimate each scatter with variance 2 for one tile.
    scatter = 2 / independent_tiles**0.5
    nearby = _locally_averaged(mean)
    # A lattice stands out from its ring.
    level = np.where(nearby > level * (1 + _SIGNIFICANT_DEVIATIONS * scatter / 3), nearby, level)
    doubt = scatter * _rings(mean.shape[-1])[1]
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
    side = spectra.shape[-1]
    return (spectra.reshape(-1, side * side) @ _rings(side)[0]).reshape(spectra.shape)


@cache
def _rings(side: int) -> tuple[NDArray, NDArray]:
    """Weights that average over rings, and the factor by which each average calms scatter."""
    radius = np.hypot(*np.indices((side, side))).ravel()
    distance = (radius[:, None] - radius) / (_RING_WIDTH * radius + 0.25)
    weights = np.where(np.abs(distance) < 4, np.exp(-(distance**2) / 2), 0)
    weights /= weights.sum(axis=0)
    calming = np.sqrt((weights**2).sum(axis=0)).reshape(side, side)
    return weights.astype(np.float32), calming.astype(np.float32)
