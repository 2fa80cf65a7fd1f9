"""The image of the probe's aperture on the detector, and the aberrations over it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..model.aberrations import shapes
from ..model.forward import power
from ..model.scan import FarField, Propagator, Scan

DARK = 0.125
"""As a fraction of the disc's brightness."""
# A Gaussian beam has a quarter of its power within 25% of its typical brightness.
_FLAT_SHARE = 0.6
_FLAT_SHARE_OF_A_BLURRED_DISC = 0.45
COUNT = 10
"""The eight terms, and two tilts, which keep the probe in its place on the object."""
TILTS = np.arange(COUNT) >= 8
_BRIGHT, _FEWEST_PIXELS = 0.1, 25
_REACH = 1.25
"""In radii. Beyond it the terms grow no further, so that faint pixels cannot rule them."""


def far_field(scan: Scan) -> NDArray:
    """The intensity of the probe alone, before any blur."""
    assert isinstance(scan.optics, FarField)
    return power(scan.optics.propagator().forward(scan.probe)).sum(axis=0)


def resolution_px(scan: Scan) -> float:
    """wavelength / semi-angle, which is about the width of the focused probe."""
    intensity = far_field(scan)
    places = np.indices(intensity.shape) / np.array(intensity.shape)[:, None, None]
    weights = intensity * (
        intensity > _BRIGHT * np.average(intensity, weights=intensity / intensity.max())
    )
    variance = np.trace(np.cov(places.reshape(2, -1), aweights=weights.ravel(), ddof=0))
    return float((2 * variance + 1 / intensity.size) ** -0.5)


def brightness(scan: Scan, smoothing_px: float = 0.0) -> NDArray | None:
    """The probe's far field over that of its plateau. None unless it has one."""
    if not isinstance(scan.optics, FarField):
        return None
    intensity = far_field(scan)
    if smoothing_px:
        intensity = ndimage.gaussian_filter(intensity, smoothing_px, mode="wrap")
    else:
        intensity = ndimage.median_filter(intensity, 3)
    if not intensity.sum() > 0:
        return None
    relative = intensity / np.average(intensity, weights=intensity / intensity.max())
    plateau = np.abs(relative - 1) < 0.25
    least = _FLAT_SHARE_OF_A_BLURRED_DISC if smoothing_px else _FLAT_SHARE
    return relative if intensity[plateau].sum() > least * intensity.sum() else None


@dataclass(frozen=True)
class Pupil:
    """The probe's far field, and the phase that each term draws on it."""

    path: Propagator
    field: NDArray
    level: float
    """The counts in a bright pixel."""
    weights: NDArray
    """Each bright pixel's share of their counts, and 0 for the others."""
    rim_px: float
    terms: NDArray
    """(term, pixel). As Zernike's polynomials, they are orthonormal over the aperture."""

    @classmethod
    def of(cls, scan: Scan) -> "Pupil | None":
        """None in the near field, or where too few pixels are lit to tell the terms apart."""
        if not isinstance(scan.optics, FarField):
            return None
        path = scan.optics.propagator()
        field = path.forward(scan.probe)
        intensity = power(field).sum(axis=0)
        level = float(np.average(intensity, weights=intensity / intensity.max()))
        bright = ndimage.uniform_filter(intensity, 3) > _BRIGHT * level
        if bright.sum() < _FEWEST_PIXELS:
            return None
        weights = intensity * bright / intensity[bright].sum()
        places = np.indices(intensity.shape, np.float32)
        places -= np.tensordot(places, weights)[:, None, None]
        radii = np.hypot(*places)
        rim = float(np.sqrt(2 * np.sum(radii**2 * weights)))
        y, x = places / np.maximum(radii / _REACH, rim)
        terms = np.concatenate([[np.ones_like(y), y, x], shapes(y, x)]).reshape(COUNT + 1, -1)
        inside = terms[:, bright.ravel()] * np.sqrt(weights[bright], dtype=float)
        lower = np.linalg.cholesky(inside @ inside.T + 1e-9 * np.eye(COUNT + 1))
        mixing = np.linalg.inv(lower)[[*range(3, COUNT + 1), 1, 2]]
        return cls(path, field, level, weights, rim, mixing.astype(np.float32) @ terms)

    def turned(self, waves: NDArray, amounts: NDArray) -> NDArray:
        """`waves` with so many radians, rms, of each term added to their far field's phase."""
        phase = (amounts.astype(np.float32) @ self.terms).reshape(self.weights.shape)
        return self.path.backward(self.path.forward(waves) * np.exp(1j * phase))

    def along(self, change: NDArray) -> NDArray:
        """The inner product of a `change` to the probe with the change that each term makes."""
        return self.terms @ (self.field.conj() * self.path.forward(change)).imag.sum(axis=0).ravel()

    def without_aberrations(self, change: NDArray) -> NDArray:
        amounts = self.along(change) / power(self.field).sum()
        amounts[TILTS] = 0
        phase = (amounts @ self.terms).reshape(self.weights.shape)
        return change - self.path.backward(1j * phase * self.field)
