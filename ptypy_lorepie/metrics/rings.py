"""Fourier ring correlation, and the half-bit resolution of van Heel and Schatz (2005)."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage

from ..errors import InputError
from ..priors.phase import phasor
from .checks import checked_pair

_MOST_RINGS = 48
_SMALLEST_SIDE_PX = 8
_TAPERED_DEPTH = 0.3
_SMOOTHING_REACH_PX = 4
_ALIGNED_SIGMAS = 6
"""Alignment tries many shifts, and may well lay one dense spot on another."""
# Random positions exceed this multiple of their mean power with a chance of exp(-10), 1 in 22,000.
_LATTICE_POWER = 10
_MOST_POSITIONS = 2048
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class RingCorrelation:
    """Two images' correlation in rings of equal width, out to the Nyquist frequency."""

    frequency: NDArray[np.float64]
    """Each ring's frequency, in cycles per pixel."""
    correlation: NDArray[np.float64]
    """Each ring's correlation."""
    half_bit: NDArray[np.float64]
    """The correlation at which a ring holds half a bit of information."""
    _shares: NDArray[np.float64] | None = field(default=None, repr=False)
    """Each ring's share of the images' power."""

    @property
    def mean(self) -> float:
        """The mean over periods of 4 pixels and more. A light blur barely moves it."""
        return float(self.correlation[self.frequency <= 0.25].mean())

    @property
    def resolution_px(self) -> float | None:
        """The full period at which the curve falls below `half_bit`. None if it is never above.

        Nor is there one if it is above only by chance, or where the images hold next to nothing.
        """
        agrees = self.correlation > least_agreement(self.half_bit, _ALIGNED_SIGMAS)
        if np.sum(agrees * (1 if self._shares is None else self._shares)) < _LEAST_SHARE:
            return None
        # The first fall after the largest excess counts: the lowest rings hold few terms and
        # little signal, so they dip by chance.
        excess = self.correlation - self.half_bit
        falls = np.flatnonzero((excess[:-1] > 0) & (excess[1:] <= 0))
        falls = falls[falls >= excess.argmax()]
        if not len(falls):
            return float(1 / self.frequency[-1])
        pair = slice(falls[0], falls[0] + 2)
        return float(1 / np.interp(0, -excess[pair], self.frequency[pair]))


def chance(half_bit: NDArray) -> NDArray:
    """The deviation of each ring's correlation in noise: 1 / sqrt(2 n), for n complex terms."""
    # The half-bit threshold (see `Rings.correlate`), solved for sqrt(n).
    return (1.2071 * half_bit - 0.2071) / (1.9102 - 0.9102 * half_bit) / 2**0.5


def least_agreement(half_bit: NDArray, sigmas: float = 4) -> NDArray:
    """The half-bit threshold, raised where a ring has so few terms that chance might pass it.

    None of several dozen rings of noise reaches the default.
    """
    # Fisher's transform keeps it under 1.
    return np.maximum(half_bit, np.tanh(sigmas * chance(half_bit)))


def ring_correlation(
    reference: ArrayLike, image: ArrayLike, *, mask: ArrayLike | None = None
) -> RingCorrelation:
    """The Fourier ring correlation of two aligned real images. Edges of `mask` are faded out."""
    first, second, inside = checked_pair(reference, image, mask, real=True)
    return Rings(inside).correlate(first, second)


def _taper(mask: NDArray[np.bool_], smoothing_px: int) -> NDArray:
    depth = ndimage.distance_transform_edt(np.pad(mask, 1))[1:-1, 1:-1]
    reach = min(smoothing_px, int(depth.max() / 8))
    rise = (depth - 2**0.5 * reach) / (_TAPERED_DEPTH * depth.max())
    taper = np.sin(np.pi / 2 * np.clip(rise, 0, 1)) ** 2
    return ndimage.gaussian_filter(taper, reach / 3, mode="constant", radius=reach)


class Rings:
    """The taper and the rings for one area."""

    def __init__(self, mask: NDArray[np.bool_], centres_px: NDArray | None = None) -> None:
        """With the probe's positions, two things are left out on which any two images would agree.

        One is their lattice, since an error of the probe or the detector repeats at every position.
        The other is the steps of an oblique edge, which copy the slow phase to the finest rings.
        """
        if min(mask.shape) < _SMALLEST_SIDE_PX:
            raise InputError(f"Rings need an image at least {_SMALLEST_SIDE_PX} pixels wide.")
        self._taper = _taper(mask, 0 if centres_px is None else _SMOOTHING_REACH_PX)
        self._shape = tuple(fft.next_fast_len(side) for side in mask.shape)
        count = min(_MOST_RINGS, min(mask.shape) // 4)
        self.frequency = np.arange(1, count + 1) / (2 * count)
        radius = np.hypot(fft.fftfreq(self._shape[0])[:, None], fft.fftfreq(self._shape[1]))
        self._ring = np.round(radius * 2 * count).astype(np.intp).ravel()
        if centres_px is not None:
            self._ring[self._lattice_peaks(centres_px).ravel()] = 0
        self._sizes = self._sums(np.ones(self._shape))

    def _lattice_peaks(self, centres_px: NDArray) -> NDArray[np.bool_]:
        """Frequencies k where |sum_j taper_j exp(2 pi i k.r_j)|^2 peaks, but for zero."""
        centres = np.random.default_rng(0).permutation(centres_px[np.lexsort(centres_px.T)])
        weights = ndimage.map_coordinates(self._taper, centres.T, order=1)
        centres, weights = (each[weights > 0][:_MOST_POSITIONS] for each in (centres, weights))
        rows, columns = self._shape
        cycles = (
            np.outer(fft.fftfreq(rows), centres[:, 0]),
            np.outer(fft.rfftfreq(columns), centres[:, 1]),
        )
        down, across = (
            phasor(2 * np.pi * (each - np.rint(each)).astype(np.float32)) for each in cycles
        )
        half = np.abs(down * weights.astype(np.float32) @ across.T) ** 2
        # The power at -k is the same.
        power = np.c_[half, half[-np.arange(rows), (columns - 1) // 2 : 0 : -1]]
        peaks = ndimage.binary_dilation(fft.fftshift(power > _LATTICE_POWER * np.sum(weights**2)))
        labels = fft.ifftshift(ndimage.label(peaks)[0])
        return (labels > 0) & (labels != labels[0, 0])

    def _sums(self, values: NDArray) -> NDArray:
        count = len(self.frequency)
        return np.bincount(self._ring, values.ravel(), count + 1)[1 : count + 1]

    def _spectrum(self, image: NDArray) -> NDArray:
        level = np.average(image, weights=self._taper)
        return fft.fft2(((image - level) * self._taper).astype(np.float32), self._shape)

    def power(self, image: NDArray) -> NDArray:
        """The power spectrum, with zero frequency at `shape // 2`."""
        return fft.fftshift(np.abs(self._spectrum(image)) ** 2) / np.sum(self._taper**2)

    def correlate(self, first: NDArray, second: NDArray) -> RingCorrelation:
        """FRC = Re sum(A B*) / sqrt(sum |A|^2 sum |B|^2), over each ring of the two spectra.

        For n independent terms, the half-bit threshold of van Heel and Schatz (2005) is
        (0.2071 + 1.9102 / sqrt(n)) / (1.2071 + 0.9102 / sqrt(n)).
        """
        a, b = self._spectrum(first), self._spectrum(second)
        norm = np.sqrt(self._sums(np.abs(a) ** 2) * self._sums(np.abs(b) ** 2))
        correlation = self._sums((a * b.conj()).real) / np.where(norm > 0, norm, 1)
        # A real image's spectrum is Hermitian, and the taper correlates neighbouring terms.
        independent = np.sum(self._taper**2) ** 2 / np.sum(self._taper**4) / self._ring.size / 2
        root = np.sqrt(np.maximum(self._sizes * independent, 1))
        half_bit = (0.2071 + 1.9102 / root) / (1.2071 + 0.9102 / root)
        return RingCorrelation(self.frequency, correlation, half_bit, norm / (norm.sum() or 1))
