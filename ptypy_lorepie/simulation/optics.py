"""The simulated instrument: its defaults, its sampling and its probe, far field or near."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from .. import physics, units
from ..errors import InputError
from .scattering import free_space

# The LoRePIE paper's optics. Its overlaps fit 13 um of defocus, not the 1.3 um that it prints.
_PAPER = {"semiangle": 1.034e-3, "step": 3.125e-9, "defocus": 13e-6, "fluence": 22.8e20}
_FOCUSED = {"semiangle": 21e-3, "step": 0.04e-9, "defocus": 0.0, "fluence": 1e24}
_DETECTOR_SPAN_SEMIANGLES = 256 * 16.54e-6 / 1.034e-3
_SMALLEST_FULL_SCALE_FRAME = 128
_MOST_COUNTS_PER_FRAME = 4e9
_FAR_FIELD_ONLY = (
    *("semiangle", "defocus", "astigmatism", "coma", "trefoil", "cs"),
    *("source_size", "descan", "detector_stretch", "tilt", "scale_error"),
)
_NEAR_FRESNEL_ZONES = 8
"""By default, the frame's side is this many times wavelength * distance / pixel^2."""
_NEAR_STEP = 0.07
"""By default, the step is this share of the frame."""
_NEAR_COUNTS_PER_PIXEL = 1000
_SPECIMEN_PIXEL = {True: 0.023e-9, False: 1.5e-9}
"""What a pixel of the near field shows of the crystal, and of the other specimens."""
_FWHM_PER_DEVIATION = math.sqrt(8 * math.log(2))
_MOST_SOURCE_POINTS = 31
_NEGLECTED_POWER = 1e-3
_DIFFUSER_GRAIN_PX = 2.0
_DIFFUSER_RADIANS = 1.0


@dataclass(frozen=True)
class Optics:
    wavelength: float
    pixel_size: float
    step: float
    probe: NDArray[np.complex64]
    """The probe in a frame's window."""
    modes: NDArray[np.complex64]
    """Its modes in the window that is computed, which in the near field is wider."""
    settings: dict[str, Any]
    near_px2: float | None = None
    particle_scale: float = 1.0
    magnification: float = 1.0
    """The built-in specimens are drawn this many times as large."""


def far_field(given: dict[str, Any], wavelength: float, side: int, crystal: bool) -> Optics:
    """`given` holds the settings in SI units, less those that were left unset."""
    scale = 1.0 if crystal else min(1.0, side / _SMALLEST_FULL_SCALE_FRAME)
    usual = _FOCUSED if crystal else _PAPER
    alpha = given.get("semiangle", usual["semiangle"])
    step = given.get("step", usual["step"] * scale)
    pixel_angle = given.get("detector_pixel", alpha * _DETECTOR_SPAN_SEMIANGLES / side)
    focus = given.get("defocus", usual["defocus"] * scale)
    twofold = given["astigmatism"], given["astigmatism_angle"]
    counts = _checked(given.get("fluence", usual["fluence"]) * step**2)
    terms = {
        (2, 1): (given.get("coma"), given.get("coma_angle", 0.0)),
        (2, 3): (given.get("trefoil"), given.get("trefoil_angle", 0.0)),
        (3, 0): (given.get("cs"), 0.0),
    }
    radius_px, pixel_size = alpha / pixel_angle, physics.object_pixel(wavelength, pixel_angle, side)
    pupil = _aberrated(_aperture(side, radius_px, counts), wavelength, pixel_angle, terms)
    probe = physics.defocused_probe(pupil, wavelength, pixel_angle, focus, *twofold)
    modes = _source_modes(probe, given.get("source_size", 0.0) / pixel_size, radius_px)
    # A user takes the detector's pixel from the disc's radius, so it shares the semi-angle's error.
    stated = 1 + given.get("scale_error", 0.0)
    settings = {
        "semiangle": units.show(stated * alpha, "mrad", 12),
        "detector_pixel": units.show(stated * pixel_angle, "urad", 12),
        "defocus": units.show(focus, "nm", 12),
        "astigmatism": units.show(twofold[0], "nm", 12),
        "astigmatism_angle": units.show(twofold[1], "deg", 12),
    }
    return Optics(wavelength, pixel_size, step, probe, modes, settings, particle_scale=scale)


def near_field(given: dict[str, Any], wavelength: float, side: int, crystal: bool) -> Optics:
    """Apply Fresnel's scaling theorem, for a detector far beyond the specimen.

    The cone from the focus acts as a plane wave that travels on by the focus distance, to pixels
    of that distance times their angle (Paganin, Coherent X-Ray Optics, appendix B).
    """
    if unused := [name for name in _FAR_FIELD_ONLY if given.get(name)]:
        raise InputError(f"The near field has no {unused[0]}. Leave it out, or focus_distance.")
    distance = given["focus_distance"]
    fitting = math.sqrt(_NEAR_FRESNEL_ZONES * wavelength / distance / side)
    pixel_angle = given.get("detector_pixel", fitting)
    pixel_size = pixel_angle * distance
    near_px2 = wavelength * distance / pixel_size**2
    if near_px2 > side:
        raise InputError(
            f"The fringes would span {near_px2:.3g} pixels in a frame of {side}, which is no near "
            "field. Raise focus_distance, detector_pixel or frame_size."
        )
    step = given.get("step", _NEAR_STEP * side * pixel_size)
    counts = given["fluence"] * step**2 if "fluence" in given else _NEAR_COUNTS_PER_PIXEL * side**2
    # The beam is wider than the detector, so fringes come in from outside and none wrap around.
    margin = math.ceil(near_px2 / 2) + 4
    wave = _speckle(side + 2 * margin, near_px2, np.random.default_rng([given["seed"], 0]))
    wave *= math.sqrt(_checked(counts)) / side
    settings = {
        "detector_pixel": units.show(pixel_angle, "urad", 12),
        "focus_distance": units.show(distance, "mm", 12),
    }
    probe = wave[margin:-margin, margin:-margin]
    sizes = side / _SMALLEST_FULL_SCALE_FRAME, pixel_size / _SPECIMEN_PIXEL[crystal]
    return Optics(wavelength, pixel_size, step, probe, wave[None], settings, near_px2, *sizes)


def _checked(counts: float) -> float:
    if counts > _MOST_COUNTS_PER_FRAME:
        raise InputError(f"That is {counts:.3g} counts a frame. Lower the fluence or the step.")
    return counts


def _aperture(side: int, radius_px: float, counts: float) -> NDArray:
    """The far-field amplitude of a disc that holds `counts`; edge pixels are partly covered."""
    if not 1 <= radius_px <= side / 2:
        raise InputError(
            f"The disc would have a radius of {radius_px:.3g} pixels in a frame of {side}. "
            "Change semiangle, detector_pixel or frame_size."
        )
    axis = np.arange(side) - side // 2
    coverage = np.clip(radius_px + 0.5 - np.hypot(axis[:, None], axis), 0, 1)
    return np.sqrt(coverage * counts / coverage.sum())


def _aberrated(
    pupil: NDArray, wavelength: float, pixel_angle: float, terms: dict[tuple[int, int], tuple]
) -> NDArray:
    """Multiply `pupil` by exp(-i chi), for `terms` of {(n, m): (C_nm, phi_nm)}.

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


def _source_modes(probe: NDArray, fwhm_px: float, radius_px: float) -> NDArray:
    """Spread copies of `probe` as a Gaussian, and mix them into fewer orthogonal modes."""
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


def _speckle(side: int, distance_px2: float, rng: np.random.Generator) -> NDArray[np.complex64]:
    """A plane wave of mean intensity 1, `distance_px2` behind a diffuser."""
    screen = ndimage.gaussian_filter(rng.normal(size=(side, side)), _DIFFUSER_GRAIN_PX, mode="wrap")
    wave = np.exp(1j * _DIFFUSER_RADIANS * screen / screen.std())
    return fft.ifft2(fft.fft2(wave) * free_space(side, distance_px2)).astype(np.complex64)
