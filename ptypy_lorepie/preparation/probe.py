"""The probe that a reconstruction starts from."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .. import physics
from ..findings import Finding
from ..findings import preparation as say
from ..model import aberrations
from ..model.disc import Disc
from ..model.geometry import Geometry

_EXTRA_MODE_POWER = 0.02
_ENCLOSED_POWER = 0.9
_DARK_FIELD_TRACE = 0.01
_ALIKE, _HARMLESS_SHIFT_PX = 0.9, 0.15
_RIM_WIDTH = 0.07
"""A detector's blur and an uneven aperture carry the disc so many radii beyond its fit."""


def far_field(probe: NDArray) -> NDArray:
    """The spectrum, with zero frequency at `shape // 2`, of a probe centred in its window."""
    return fft.fftshift(fft.fft2(fft.ifftshift(probe, (-2, -1)), norm="ortho"), (-2, -1))


def from_far_field(spectrum: NDArray) -> NDArray:
    return fft.fftshift(fft.ifft2(fft.ifftshift(spectrum, (-2, -1)), norm="ortho"), (-2, -1))


def probe_from_frames(
    mean: NDArray, disc: Disc | None, axis_px: tuple[float, float], geometry: Geometry, binning: int
) -> NDArray:
    """One mode whose far field is the mean frame's disc, with the geometry's aberrations."""
    aperture = np.sqrt(mean)
    if disc is not None and geometry.xray is False:
        aperture = aperture * _bright_field(disc, mean.shape)
    if geometry.wavelength is None or geometry.detector_pixel is None:
        return from_far_field(aperture)[None]
    if (terms := aberrations.stated(geometry) * aberrations.HIGHER).any():
        angles = (np.indices(mean.shape).T - axis_px).T * geometry.detector_pixel * binning
        chi = np.tensordot(terms, aberrations.shapes(*angles), 1) * 2 * np.pi / geometry.wavelength
        aperture = aperture * np.exp(-1j * chi)
    return physics.defocused_probe(
        aperture,
        geometry.wavelength,
        geometry.detector_pixel * binning,
        geometry.defocus or 0.0,
        geometry.astigmatism or 0.0,
        geometry.astigmatism_angle or 0.0,
        axis_px,
    )[None]


def _bright_field(disc: Disc, shape: tuple[int, ...]) -> NDArray:
    """Passes the disc but not the dark field, which the specimen made and no aperture lets by."""
    fade_px = max(2.0, _RIM_WIDTH * disc.radius_px)
    passed = np.sqrt(np.clip(1 + disc.depth_px(shape) / fade_px, 0, 1))
    # Without a trace, rounding errors would pick the phase of the first corrections out there.
    # In step with the disc, the trace would grow and take up the specimen's scattering.
    speckle = np.exp(2j * np.pi * np.random.default_rng(0).random(shape))
    return np.where(passed > 0, passed, _DARK_FIELD_TRACE * speckle)


def aligned(probe: NDArray, mean: NDArray) -> NDArray:
    """`probe`, tilted by whole detector pixels so that its far field lies on the centred frames."""
    spectrum = far_field(probe)
    amplitude = np.sqrt((np.abs(spectrum) ** 2).sum(axis=0))
    match = fft.irfft2(fft.rfft2(np.sqrt(mean)) * fft.rfft2(amplitude).conj(), mean.shape)
    # A far field without features matches everywhere, and should stay where it is.
    if match[0, 0] > 0.999 * match.max():
        return probe
    shift = np.unravel_index(match.argmax(), match.shape)
    return from_far_field(np.roll(spectrum, shift, axis=(-2, -1)))


def finely_aligned(probe: NDArray, mean: NDArray, findings: list[Finding]) -> NDArray:
    """`probe`, tilted by the fraction of a detector pixel that its far field is clearly off."""
    shift, likeness = best_shift(np.linalg.norm(far_field(probe), axis=0), np.sqrt(mean))
    if likeness < _ALIKE or not _HARMLESS_SHIFT_PX < np.abs(shift).max() < 1:
        return probe
    y, x = shift.round(2) + 0
    findings.append(say.probe_aligned(y, x))
    places = (np.arange(len(mean)) - len(mean) // 2) / len(mean)
    return probe * np.outer(*np.exp(2j * np.pi * np.outer(shift, places)))


def best_shift(image: NDArray, target: NDArray) -> tuple[NDArray, float]:
    """The (y, x) that lays `image` on `target`, and then the cosine of the angle between them."""
    cross = fft.fft2(target) * fft.fft2(image).conj()
    match = fft.ifft2(cross).real
    # A far field without features matches everywhere, and should stay where it is.
    if not match.min() < 0.999 * match.max():
        return np.zeros(2), 0.0
    sides = np.array(image.shape)
    whole = (np.unravel_index(match.argmax(), match.shape) + sides // 2) % sides - sides // 2
    trials = whole[:, None] + np.linspace(-1, 1, 101)
    down, across = (
        np.exp(2j * np.pi * np.outer(each, fft.fftfreq(side)))
        for each, side in zip(trials, sides, strict=True)
    )
    fine = (down @ cross @ across.T).real / image.size
    best = np.unravel_index(fine.argmax(), fine.shape)
    return trials[(0, 1), best], float(fine.max() / np.linalg.norm(image) / np.linalg.norm(target))


def with_modes(probe: NDArray, count: int) -> NDArray:
    """The `count` strongest modes of `probe`, or all of them and weak new ones, orthogonal."""
    power = (np.abs(probe) ** 2).sum(axis=(1, 2))
    if count <= len(probe):
        return probe[np.sort(np.argsort(-power, kind="stable")[:count])]
    # Partial coherence is mostly a blur of the source, whose leading terms are derivatives.
    spectrum = far_field(probe[power.argmax()])
    y, x = (np.indices(spectrum.shape) - len(spectrum) // 2) / len(spectrum)
    orders = [(total - of_x, of_x) for total in range(1, count) for of_x in range(total + 1)]
    extra = [from_far_field(spectrum * y**a * x**b) for a, b in orders[: count - len(probe)]]
    columns = np.concatenate([probe, extra]).reshape(count, -1).T.astype(complex)
    unit_modes = np.linalg.qr(columns)[0].T[len(probe) :].reshape(-1, *spectrum.shape)
    return np.concatenate([probe, unit_modes * np.sqrt(_EXTRA_MODE_POWER * power.max())])


def scaled_to_counts(probe: NDArray, mean: NDArray, mask: NDArray) -> NDArray[np.complex64]:
    """`probe`, sending the mean frame's counts to the pixels that count."""
    sent = (np.abs(far_field(probe.astype(complex))) ** 2).sum(axis=0)[mask].sum()
    return (probe * np.sqrt(mean[mask].sum() / sent)).astype(np.complex64)


def diameter_px(probe: NDArray) -> float:
    """The width of the even disc that holds nine tenths of its power in the same circle."""
    intensity = (np.abs(probe) ** 2).sum(axis=0).ravel().astype(float)
    points = np.indices(probe.shape[-2:]).reshape(2, -1)
    radii = np.hypot(*(points - (points @ intensity / intensity.sum())[:, None]))
    order = np.argsort(radii)
    enclosing = np.searchsorted(np.cumsum(intensity[order]), _ENCLOSED_POWER * intensity.sum())
    return max(1.0, float(2 * radii[order[enclosing]] / np.sqrt(_ENCLOSED_POWER)))
