"""Removing what ptychography cannot know: a shift, a global phase and a phase ramp."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ..priors.phase import phasor

_DETAIL_SIGMAS_PX = (1.0, 10.0)
_FARTHEST_SHIFT = 0.25


def phase_plane(wave: NDArray, mask: NDArray[np.bool_]) -> NDArray[np.complex64]:
    """exp(i plane), for the plane that best fits the phase inside `mask`, even one that wraps."""
    shape = [fft.next_fast_len(side) for side in wave.shape]
    spectrum = fft.fft2(phasor(np.angle(wave)) * mask, shape)
    peak = np.unravel_index(np.abs(spectrum).argmax(), shape)
    slopes = [2 * np.pi * fft.fftfreq(side)[index] for side, index in zip(shape, peak, strict=True)]
    plane = np.array([0.0, *slopes])
    design = np.stack([np.ones(mask.sum()), *np.nonzero(mask)])
    solver = np.linalg.pinv(design @ design.T)
    phase = np.angle(wave[mask])
    plane[0] = np.angle(phasor(phase - plane @ design).sum())
    for _ in range(3):
        residual = phase - plane @ design
        plane += solver @ (design @ (residual - 2 * np.pi * np.round(residual / (2 * np.pi))))
    rows = np.exp(1j * (plane[0] + plane[1] * np.arange(wave.shape[0])))
    columns = np.exp(1j * plane[2] * np.arange(wave.shape[1]))
    return np.outer(rows.astype(np.complex64), columns.astype(np.complex64))


def without_ramp(wave: NDArray, mask: NDArray[np.bool_]) -> NDArray[np.complex64]:
    """Remove the wave's own global phase and ramp."""
    return (wave * phase_plane(wave, mask).conj()).astype(np.complex64)


class ShiftFinder:
    """Sub-pixel registration to one reference, by band-passed cross-correlation.

    Both waves must have had their phase ramps removed.
    """

    def __init__(self, reference: NDArray, mask: NDArray[np.bool_]) -> None:
        self._mask = mask
        self._reach = max(1, int(_FARTHEST_SHIFT * min(mask.shape)))
        self._shape = [fft.next_fast_len(side + self._reach) for side in mask.shape]
        self._frequencies = [fft.fftfreq(side) for side in self._shape]
        squared = self._frequencies[0][:, None] ** 2 + self._frequencies[1] ** 2
        fine, coarse = (np.exp(-2 * (np.pi * sigma) ** 2 * squared) for sigma in _DETAIL_SIGMAS_PX)
        # Band-pass: noise dominates high frequencies, and low ones are poorly transferred.
        band = ((fine - coarse) ** 2).astype(np.float32)
        self._weight = ndimage.uniform_filter(mask.astype(np.float32), 7, mode="constant") ** 4
        self._filter = band * self._spectrum(reference).conj()

    def _spectrum(self, wave: NDArray) -> NDArray:
        contrast = (wave - wave[self._mask].mean()) * self._weight * self._mask
        return fft.fft2(contrast, self._shape)

    def __call__(self, wave: NDArray) -> NDArray[np.float64]:
        product = self._spectrum(wave) * self._filter
        near = np.r_[0 : self._reach + 1, -self._reach : 0]
        match = fft.ifft2(product).real[np.ix_(near, near)]
        shift = near[list(np.unravel_index(match.argmax(), match.shape))].astype(float)
        for pitch in (0.2, 0.02):
            trials = shift[:, None] + pitch * np.r_[0:6, -5:0]
            rows, columns = (
                phasor(2 * np.pi * np.outer(trials[axis], self._frequencies[axis]))
                for axis in (0, 1)
            )
            match = (rows @ product @ columns.T).real
            shift = trials[(0, 1), np.unravel_index(match.argmax(), match.shape)]
        return shift


def window(image: NDArray, corner: NDArray, shape: tuple[int, ...]) -> NDArray:
    """The part of `image` from the whole pixel `corner` on, continued past its edges."""
    for axis in (0, 1):
        image = image.take(int(corner[axis]) + np.arange(shape[axis]), axis, mode="clip")
    return image


def shifted(wave: NDArray, shift: NDArray) -> NDArray[np.complex64]:
    """Sample `wave` `shift` pixels further on. Splines would smooth noise and flatter a score."""
    whole = np.round(shift)
    wave = window(wave, whole, wave.shape)
    for axis, fraction in enumerate(shift - whole):
        if fraction:
            side = wave.shape[axis]
            mirrored = np.concatenate([wave, np.flip(wave, axis)], axis)
            ramp = np.expand_dims(phasor(2 * np.pi * fraction * fft.fftfreq(2 * side)), 1 - axis)
            moved = fft.ifft(fft.fft(mirrored, axis=axis) * ramp, axis=axis)
            wave = moved[:side] if axis == 0 else moved[:, :side]
    return wave
