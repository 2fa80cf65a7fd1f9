"""Optics and scan geometry, in SI units and (row, column) order."""

import math

import numpy as np
from numpy.typing import NDArray

_PLANCK_TIMES_LIGHT_EV_M = 1.239841984332e-6
_ELECTRON_REST_EV = 510998.95


def electron_wavelength(energy_ev: float) -> float:
    """The relativistic de Broglie wavelength, h c / sqrt(E (E + 2 m c**2))."""
    return _PLANCK_TIMES_LIGHT_EV_M / math.sqrt(energy_ev * (energy_ev + 2 * _ELECTRON_REST_EV))


def photon_wavelength(energy_ev: float) -> float:
    return _PLANCK_TIMES_LIGHT_EV_M / energy_ev


def photon_energy_ev(wavelength: float) -> float:
    return _PLANCK_TIMES_LIGHT_EV_M / wavelength


def electron_energy_ev(wavelength: float) -> float:
    return math.hypot(_ELECTRON_REST_EV, photon_energy_ev(wavelength)) - _ELECTRON_REST_EV


def object_pixel(wavelength: float, detector_pixel: float, side_px: int) -> float:
    """Real-space pixel of a frame with `side_px` pixels, each spanning `detector_pixel` rad."""
    return wavelength / (detector_pixel * side_px)


def probe_diameter(wavelength: float, semiangle: float, defocus: float) -> float:
    """The geometric shadow, 2 alpha |defocus|, or if wider the Airy disc, 1.22 lambda / alpha."""
    return max(2 * semiangle * abs(defocus), 1.22 * wavelength / semiangle)


def overlap(diameter: float, step: float) -> float:
    """The share of a disc that its neighbour covers: 2 / pi (acos r - r sqrt(1 - r**2))."""
    ratio = min(step / diameter, 1.0)
    return 2 / math.pi * (math.acos(ratio) - ratio * math.sqrt(1 - ratio**2))


def fluence(counts_per_frame: float, step: float) -> float:
    """Counts per square metre in a square raster."""
    return counts_per_frame / step**2


def oversampling(wavelength: float, detector_pixel: float, step: float) -> float:
    """lambda / (2 pixel step), the ratio that the LoRePIE paper takes from Batey et al."""
    return wavelength / (2 * detector_pixel * step)


def raster_positions(
    indices: NDArray, step: float, rotation: float = 0.0, transpose: bool = False
) -> NDArray[np.float64]:
    """Probe centres (y, x), in the detector's axes, of the (slow, fast) raster `indices`."""
    unturned = step * np.asarray(indices, float)
    cos, sin = math.cos(rotation), math.sin(rotation)
    return (unturned[..., ::-1] if transpose else unturned) @ np.array([[cos, -sin], [sin, cos]])


def defocused_probe(
    aperture: NDArray,
    wavelength: float,
    detector_pixel: float,
    defocus: float,
    astigmatism: float = 0.0,
    astigmatism_angle: float = 0.0,
    centre_px: tuple[float, float] | None = None,
) -> NDArray[np.complex64]:
    """The probe, centred in its window, whose far-field amplitude is `aperture`.

    Zero frequency is at `shape // 2`; the optical axis is at `centre_px`, by default there too.
    The spectrum has the phase pi wavelength defocus k**2, so underfocus is positive.
    The defocus is `defocus + astigmatism` along the direction at
    `astigmatism_angle` from the detector's x axis toward its y axis, and `defocus - astigmatism`
    across it.
    """
    rows, columns = aperture.shape
    centre_y, centre_x = centre_px or (rows // 2, columns // 2)
    ky = (np.arange(rows)[:, None] - centre_y) * detector_pixel / wavelength
    kx = (np.arange(columns) - centre_x) * detector_pixel / wavelength
    focus = defocus + astigmatism * np.cos(2 * (np.arctan2(ky, kx) - astigmatism_angle))
    spectrum = aperture * np.exp(1j * np.pi * wavelength * focus * (ky**2 + kx**2))
    wave = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(spectrum), norm="ortho"))
    return wave.astype(np.complex64)
