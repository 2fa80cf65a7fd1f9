"""The frame that a probe and an object give, and the adjoint of each step toward it.

    exit wave    psi = shifted(probe) * patch_at(obj)     for each mode; or see `multislice`
    propagation  Psi = P tilted(psi)                      for each wavelength; the tilt is descan
    detector     I = blurred(sum |Psi|^2) + background
    likelihood   L = sum (sqrt(counts) - sqrt(I))^2       for ePIE, which has no offset
                 L = sum (I' - counts' log I') / 2        Poisson's, with x' = x + offset

`prediction.predict` gives a scan's frames, and `compiled.forward` is the same, fast.
No other code of the solver turns waves into frames.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from .instrument import Instrument
from .multislice import exit_waves, incident_waves, to_entrance
from .scan import Gap, Optics, Scan

_TINY_MODULUS = 1e-10
_HALO_SMOOTHING_PX = 1.5
_LARGEST_BLUR_MATRIX = 160
"""Up to this side, BLAS multiplies by a whole matrix faster than SciPy applies the few taps."""
MOST_BLUR_PX = 5
MOST_POISSON_FACTOR = 3.0
"""Poisson's slope is ePIE's times (1 + sqrt(counts' / I')) / 2. This bounds that factor where the
counts are over 25 times the model, which noise seldom makes them, so that no step overshoots."""


@dataclass(frozen=True)
class Detector:
    offset: float = 0.0
    """In counts. At under an electron it bounds the curvature of Poisson's likelihood, whose
    gradient stays free of bias however sparse the frames are. ePIE's does not."""
    background: NDArray | None = None
    """Counts that reach every frame without interfering, such as inelastic scattering."""
    jitter: float = 0.0
    """The variance, in pixels squared, of a random shift of each frame, over the counts' gain."""

    @classmethod
    def of(cls, instrument: Instrument) -> "Detector":
        value = instrument.value
        return cls(value("poisson_offset", 0.0), value("background"), value("jitter", 0.0))

    @cached_property
    def background_slopes(self) -> NDArray:
        assert self.background is not None
        return slopes(ndimage.gaussian_filter(self.background, _HALO_SMOOTHING_PX, mode="wrap"))

    def background_at(self, descan_px: NDArray | None) -> NDArray | float:
        """A halo moves with the disc. It is smooth, so the first order will do."""
        if self.background is None:
            return 0.0
        if descan_px is None or not descan_px.any():
            return self.background
        return np.maximum(self.background - np.tensordot(descan_px, self.background_slopes, 1), 0)


def power(wave: NDArray) -> NDArray:
    return wave.real**2 + wave.imag**2


def patch_at(obj: NDArray, corner: NDArray, shape: tuple[int, ...]) -> NDArray:
    """A view of the object under the probe's window. To add to that view is the adjoint."""
    return obj[..., corner[0] : corner[0] + shape[-2], corner[1] : corner[1] + shape[-1]]


def shifted(waves: NDArray, shift_px: NDArray) -> NDArray:
    """F^-1 exp(-2 pi i k.shift) F waves: toward higher indices. The adjoint shifts back."""
    for axis, distance in zip((-2, -1), shift_px, strict=True):
        if distance:
            ramp = _ramp(waves.shape[axis], float(distance), waves.dtype)
            spectrum = fft.fft(waves, axis=axis)
            spectrum *= ramp[:, None] if axis == -2 else ramp
            waves = fft.ifft(spectrum, axis=axis, overwrite_x=True)
    return waves


@lru_cache(64)
def _ramp(side: int, distance_px: float, dtype: np.dtype) -> NDArray:
    return np.exp(-2j * np.pi * distance_px * fft.fftfreq(side)).astype(dtype)


def tilted(waves: NDArray, descan_px: NDArray | None) -> NDArray:
    """`waves` with their far field moved toward higher indices. The adjoint moves it back.

    With a row of `descan_px` for each of a batch, `waves` are (frame, mode, mode, row, column).
    """
    if descan_px is None or not descan_px.any():
        return waves
    down, across = (
        np.exp(2j * np.pi * descan_px[..., axis, None] * np.arange(side) / side)
        for axis, side in enumerate(waves.shape[-2:])
    )
    ramps = (down[..., :, None] * across[..., None, :]).astype(waves.dtype)
    return waves * (ramps if descan_px.ndim == 1 else ramps[:, None, None])


def blur_taps(blur_px: float) -> NDArray:
    """A Gaussian out to three deviations, whose sum is 1."""
    reach = math.ceil(3 * blur_px)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (blur_px or 1)) ** 2)
    return taps / taps.sum()


def blurred(frame: NDArray, blur_px: float) -> NDArray:
    """Its own adjoint. It wraps around, as a discrete far field does."""
    if not blur_px:
        return frame
    if frame.dtype.kind == "f" and max(frame.shape[-2:]) <= _LARGEST_BLUR_MATRIX:
        down, across = (_blur_matrix(side, blur_px, frame.dtype) for side in frame.shape[-2:])
        return down @ frame @ across
    for axis in (-2, -1):
        frame = ndimage.correlate1d(frame, blur_taps(blur_px), axis, mode="wrap")
    return frame


@lru_cache(8)
def _blur_matrix(side: int, blur_px: float, dtype: np.dtype) -> NDArray:
    return ndimage.correlate1d(np.eye(side), blur_taps(blur_px), mode="wrap").astype(dtype)


def slopes(frame: NDArray) -> NDArray:
    """Central differences down and across."""
    return np.array([np.roll(frame, -1, axis) - np.roll(frame, 1, axis) for axis in (0, 1)]) / 2


class ForwardModel:
    """From exit waves to a frame and back."""

    def __init__(
        self,
        optics: Optics,
        detector: Detector | None = None,
        blur_px: float = 0.0,
        gap: Gap | None = None,
    ):
        if isinstance(optics, Sequence):
            self.paths = [path.batched() for path in optics]
        else:
            self.paths = [optics.propagator()]
        self.detector = detector or Detector()
        self.blur_px, self.gap = blur_px, gap or Gap()

    @classmethod
    def of(cls, scan: Scan, detector: Detector | None = None) -> "ForwardModel":
        """With the scan's own detector, unless another is given."""
        detector = detector or Detector.of(scan.instrument)
        return cls(scan.optics, detector, scan.blur_px, scan.gap)

    def propagate(self, exits: NDArray, descan_px: NDArray | None = None) -> NDArray:
        """The fields at the detector: (wavelength, probe mode, object mode, row, column)."""
        exits = tilted(exits, descan_px)
        return np.array([path.forward(exits) for path in self.paths])

    def detect(self, fields: NDArray, descan_px: NDArray | None = None) -> NDArray:
        """The expected counts."""
        intensities = zip(self.paths, power(fields).sum(axis=(-4, -3)), strict=True)
        arriving = np.asarray(sum(path.downsample(intensity) for path, intensity in intensities))
        expected = blurred(arriving, self.blur_px) + self.detector.background_at(descan_px)
        return np.asarray(expected, fields.real.dtype)

    def frame(self, probe: NDArray, patch: NDArray, descan_px: NDArray | None = None) -> NDArray:
        """The expected counts. With a leading axis on `patch` and `descan_px`, those of a batch."""
        incident = incident_waves(to_entrance(probe, patch.shape[-3], self.gap), patch, self.gap)
        return self.detect(self.propagate(exit_waves(incident, patch), descan_px), descan_px)

    def backpropagate(
        self, fields: NDArray, weight: NDArray, descan_px: NDArray | None = None
    ) -> NDArray:
        """P^H (weight * fields), the adjoint of `propagate` and of `detect`'s derivative."""
        weight = blurred(weight, self.blur_px)
        waves = [
            path.backward(path.upsample(weight) * waves)
            for path, waves in zip(self.paths, fields, strict=True)
        ]
        return tilted(np.array(waves), None if descan_px is None else -descan_px)

    def likelihood(
        self,
        expected: NDArray,
        frame: NDArray,
        mask: NDArray | None,
        descan_px: NDArray | None = None,
    ) -> tuple[NDArray, list[float]]:
        """-dL/dI, and the Fourier error, the photon error and the misfit of the mean pixel.

        The first two errors are Ptypy's. The misfit is I' (dL/dI)^2: ePIE's L, or a quarter of
        Pearson's chi-squared. A masked pixel counts as if it matched.
        """
        counts, valid = np.abs(np.asarray(frame, expected.dtype)), expected.size
        if mask is not None:
            counts, valid = np.where(mask, counts, expected), int(np.count_nonzero(mask))
        offset = self.detector.offset
        modulus = np.sqrt(expected + offset)
        weight = (np.sqrt(counts + offset) - modulus) / (modulus + _TINY_MODULUS)
        if offset:
            weight *= np.minimum(1 + weight / 2, MOST_POISSON_FACTOR)
        fourier = np.sum((np.sqrt(expected) - np.sqrt(counts)) ** 2) / max(valid, 1)
        photon = np.mean((expected - counts) ** 2 / (counts + 1))
        steady = self.steadied(weight, expected, mask, descan_px)
        return steady, [fourier, photon, np.mean(modulus**2 * weight * steady)]

    def steadied(
        self, weight: NDArray, expected: NDArray, mask: NDArray | None, descan_px: NDArray | None
    ) -> NDArray:
        """-dL/dI, less what the likeliest jitter explains.

        The counts' covariance is I' + jitter g g^T for each slope g of the pattern, and this is
        its inverse (Sherman and Morrison), with the two slopes taken as orthogonal.
        """
        jitter = self.detector.jitter
        if not jitter:
            return weight
        precision = (True if mask is None else mask) / (expected + self.detector.offset)
        steady = weight.copy()
        for slope in slopes(expected - self.detector.background_at(descan_px)):
            shift = jitter * np.vdot(weight, slope) / (1 + jitter * np.vdot(slope**2, precision))
            steady -= shift * slope * precision
        return steady
