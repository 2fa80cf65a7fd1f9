"""The wave that falls on the specimen: a focused probe, its incoherent modes, or a wide beam."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ..errors import InputError

_FWHM_PER_DEVIATION = math.sqrt(8 * math.log(2))
_MOST_SOURCE_POINTS = 31
_NEGLECTED_POWER = 1e-3
_DIFFUSER_GRAIN_PX = 2.0
_DIFFUSER_RADIANS = 1.0


def aperture(side: int, radius_px: float, counts: float) -> NDArray:
    """The far-field amplitude of a disc that holds `counts`; edge pixels are partly covered."""
    if not 1 <= radius_px <= side / 2:
        raise InputError(
            f"The disc would have a radius of {radius_px:.3g} pixels in a frame of {side}. "
            "Change semiangle, detector_pixel or frame_size."
        )
    axis = np.arange(side) - side // 2
    coverage = np.clip(radius_px + 0.5 - np.hypot(axis[:, None], axis), 0, 1)
    return np.sqrt(coverage * counts / coverage.sum())


def aberrated(
    pupil: NDArray, wavelength: float, pixel_angle: float, terms: dict[tuple[int, int], tuple]
) -> NDArray:
    """`pupil` times exp(-i chi), for `terms` of {(n, m): (C_nm, phi_nm)}.

    chi = 2 pi / wavelength * sum C_nm theta^(n + 1) cos(m (phi - phi_nm)) / (n + 1), in Krivanek's
    notation. phi runs from the detector's x axis toward its y axis.
    """
    y, x = (np.indices(pupil.shape) - len(pupil) // 2) * pixel_angle
    theta, phi = np.hypot(y, x), np.arctan2(y, x)
    for (n, m), (size, angle) in terms.items():
        if size:
            path = size * theta ** (n + 1) * np.cos(m * (phi - angle)) / (n + 1)
            pupil = pupil * np.exp(-2j * np.pi * path / wavelength)
    return pupil


def source_modes(probe: NDArray, fwhm_px: float, radius_px: float) -> NDArray:
    """(mode, row, column): copies of `probe`, spread as a Gaussian, as fewer orthogonal waves."""
    if not fwhm_px:
        return probe[None]
    deviation, side = fwhm_px / _FWHM_PER_DEVIATION, len(probe)
    # A frame varies with the position no faster than the disc is wide, so this grid does not alias.
    pitch = 1 / (2 * radius_px / side + 0.6 / deviation)
    reach = math.ceil(3 * deviation / pitch)
    if 2 * reach + 1 > _MOST_SOURCE_POINTS or 6 * deviation > side:
        raise InputError("That source is far wider than the probe resolves. Lower source_size.")
    places = np.arange(-reach, reach + 1) * pitch
    shares = np.exp(-0.5 * (places / deviation) ** 2)
    ramps = np.exp(-2j * np.pi * np.outer(places, fft.fftfreq(side)))
    ramps *= np.sqrt(shares / shares.sum())[:, None]
    copies = (fft.fft2(probe) * ramps[:, None, :, None] * ramps[:, None, :]).reshape(-1, side**2)
    powers, mixtures = np.linalg.eigh(copies @ copies.conj().T)
    kept = np.cumsum(powers) > _NEGLECTED_POWER * powers.sum()
    modes = mixtures[:, kept].conj().T @ copies * math.sqrt(powers.sum() / powers[kept].sum())
    return fft.ifft2(modes.reshape(-1, side, side)).astype(np.complex64)


def free_space(side: int, distance_px2: float) -> NDArray[np.complex64]:
    """Fresnel's exp(-i pi wavelength z k^2), for a distance of wavelength z / pixel^2."""
    k = fft.fftfreq(side)
    return np.exp(-1j * np.pi * distance_px2 * (k[:, None] ** 2 + k**2)).astype(np.complex64)


def speckle(side: int, distance_px2: float, rng: np.random.Generator) -> NDArray[np.complex64]:
    """A plane wave of mean intensity 1, `distance_px2` behind a diffuser."""
    screen = ndimage.gaussian_filter(rng.normal(size=(side, side)), _DIFFUSER_GRAIN_PX, mode="wrap")
    wave = np.exp(1j * _DIFFUSER_RADIANS * screen / screen.std())
    return fft.ifft2(fft.fft2(wave) * free_space(side, distance_px2)).astype(np.complex64)
