"""Splitting a scan into half sets, and the Fourier ring correlation of their two objects."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ..parallel.pool import share_out
from .alignment import without_ramp
from .area import narrowest_extent, scanned_area
from .projection import ROOT, weak_root
from .rings import RingCorrelation, Rings
from .unwrapping import unwrapped_phase

_FEWEST_FRAMES, _NARROWEST_AREA_PX = 8, 16
# Random positions exceed this multiple of their mean power with a chance of exp(-10), 1 in 22,000.
_LATTICE_POWER = 10
# High enough that none of several dozen rings reaches it by chance.
_SIGNIFICANT_SIGMAS = 4


def can_split(centres_px: NDArray) -> bool:
    return len(centres_px) >= _FEWEST_FRAMES and narrowest_extent(centres_px) >= _NARROWEST_AREA_PX


def split(centres_px: NDArray, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Divide each pair of neighbours at random: both halves cover the scan, in no pattern."""
    order = np.concatenate(share_out(centres_px, len(centres_px)))
    pairs = rng.permuted(order[: len(order) // 2 * 2].reshape(-1, 2), axis=1)
    return pairs[:, 0], pairs[:, 1]


def correlate_halves(first: NDArray, second: NDArray, centres_px: NDArray) -> RingCorrelation:
    """The FRC of two objects' phases in the scanned area, without the scan's lattice peaks.

    Each is (row, column), or (slice, row, column).
    """
    area = scanned_area(centres_px, first.shape[-2:])
    root = ROOT if first.size > area.size else 1
    waves = (weak_root(o, area) if root > 1 else o.reshape(area.shape) for o in (first, second))
    box = ndimage.find_objects(area.astype(np.int8))[0]
    inside = area[box]
    off_lattice = ~_lattice_peaks(centres_px, inside.shape)
    # The halves share a grid and a start probe. Registering them would only inflate the FRC.
    phases = (root * unwrapped_phase(without_ramp(w[box], inside), inside) * inside for w in waves)
    return Rings(inside).correlate(
        *(fft.ifft2(fft.fft2(each) * off_lattice).real for each in phases)
    )


def _lattice_peaks(centres_px: NDArray, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """Frequencies k where |sum_j exp(2 pi i k.r_j)|^2 peaks, but for the peak at zero.

    An error of the probe repeats at every position r_j, so both halves agree on it there.
    """
    down, across = (
        np.exp(2j * np.pi * np.outer(fft.fftfreq(side), along)).astype(np.complex64)
        for side, along in zip(shape, centres_px.T, strict=True)
    )
    peaks = ndimage.binary_dilation(
        fft.fftshift(np.abs(down @ across.T) ** 2 > _LATTICE_POWER * len(centres_px))
    )
    labels = fft.ifftshift(ndimage.label(peaks)[0])
    return (labels > 0) & (labels != labels[0, 0])


def significant(rings: RingCorrelation) -> bool:
    """Whether any ring is above noise, whose FRC over n complex terms has sigma = 1 / sqrt(2 n)."""
    # The half-bit threshold (see `Rings.correlate`), solved for sqrt(n).
    root = (1.9102 - 0.9102 * rings.half_bit) / (1.2071 * rings.half_bit - 0.2071)
    return bool((rings.correlation * root * 2**0.5 > _SIGNIFICANT_SIGMAS).any())
