"""The detector's blur, from the rim of the bright-field disc.

An aperture has a sharp edge, so the mean frame near it is taken as

    blurred(|fresnel(aperture)|^2) + halo + constant

Fresnel's fringes appear if the detector does not see the aperture in focus. They soften the rim
too, but coherently, and so belong to the probe. The halo is what the specimen scatters.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize, sparse

from ...model.forward import MOST_BLUR_PX, blurred, power
from ...model.scan import Scan, fresnel
from .. import aperture
from ..noise_model import NoiseModel

LEAST_BLUR_PX = 0.5
"""The pixels' own width makes any rim look up to 0.45 soft."""
_HALO_WIDTH = 0.3
"""Of the disc's radius."""
_SECTOR_PX = 8
"""Along the rim. A crystal's discs or a lopsided halo change the levels over longer arcs."""
_CONTOUR_NOISE = 0.03
"""The mean frame is smoothed until its noise is this share of the disc's brightness."""
_SIGNIFICANT = 25.0
"""The fall in chi-squared of five standard errors."""
_FRINGES_DOUBT = 0.25
"""Less than a blur's, since fringes fit an evenly blurred rim worse than none."""
_RICHARDSON_LUCY_ITERATIONS = 3
_MOST_DESCANS = 2000


@dataclass(frozen=True)
class Rim:
    blur_px: float
    sharp: NDArray
    """The aperture's image before the blur, in counts."""
    scattered: NDArray
    """The halo and the constant."""
    misfit: float
    fringes: NDArray
    """The phase of the aperture's image, but for its sign. Empty if it is in focus."""


class RimFit:
    """Of one scan, whose probe's far field gives the aperture's outline."""

    def __init__(self, outline: NDArray, noise: NoiseModel, descans: NDArray) -> None:
        mean, valid, disc = noise.mean, noise.valid, outline > 0.5
        self._outline, self._mean, self._valid = outline, mean, valid
        self._slope = np.hypot(*np.gradient(outline)) + 1e-6
        radius, bright = np.sqrt(disc.sum() / np.pi), mean[disc].mean()
        depth = ndimage.distance_transform_edt(disc) + ndimage.distance_transform_edt(~disc)
        rim_px = 1 / np.median(self._slope[depth <= 1])
        self._band = (depth < max(radius / 3, 5, 1.5 * rim_px)) & (valid > 0)
        self._weight = np.sqrt(valid / (mean + bright / 10))[self._band]
        self._noise = np.sum((mean / (mean + bright / 10))[self._band]) * bright / noise.electrons
        width = max(_HALO_WIDTH * radius, 1.5 * rim_px)
        halo = ndimage.gaussian_filter(disc.astype(float), width, mode="wrap")
        self._scattered = np.stack([halo, np.ones_like(halo)])
        y, x = np.nonzero(self._band) - np.mean(np.nonzero(disc), axis=1)[:, None]
        count = max(round(2 * np.pi * radius / _SECTOR_PX), 1)
        sector = np.floor(np.arctan2(y, x) / (2 * np.pi) * count).astype(int) % count
        self._sector = sector
        self._by_sector = sparse.csr_array((np.ones(len(y)), (sector, np.arange(len(y)))))
        self._smear = None
        if descans.any():
            frequencies = fft.fftfreq(len(mean)), fft.rfftfreq(mean.shape[1])
            pairs = zip(descans.T, frequencies, strict=True)
            down, across = (np.exp(-2j * np.pi * np.outer(*pair)) for pair in pairs)
            self._smear = down.T @ across / len(descans)

    @classmethod
    def of(cls, scan: Scan, noise: NoiseModel, corners: NDArray) -> "RimFit | None":
        """None without a disc. The `corners` are those of all ranks."""
        smoothing = max(0.7, 1 / (_CONTOUR_NOISE * np.sqrt(4 * np.pi * noise.electrons + 1e-9)))
        outline = aperture.brightness(scan, min(smoothing, len(noise.mean)))
        if outline is None or outline.min() > aperture.DARK or not noise.mean[outline > 0.5].any():
            return None
        fit = cls(outline, noise, scan.descan_px(corners[:: len(corners) // _MOST_DESCANS + 1]))
        return fit if fit._band.sum() > _SIGNIFICANT else None

    def best(self, blur_px: float | None = None) -> Rim:
        """With the blur that is given, or else the one that stands out from the noise, if any."""
        found = self._fitted(blur_px, False)
        if blur_px is None:
            sharp = self._fitted(0.0, False)
            if found.blur_px < LEAST_BLUR_PX or not self._clearly_better(found, sharp, 1.0):
                return sharp
        fringed = self._fitted(blur_px, True, found.blur_px)
        return fringed if self._clearly_better(fringed, found, _FRINGES_DOUBT) else found

    def _clearly_better(self, rim: Rim, simpler: Rim, doubt: float) -> bool:
        """A crystal roughens a rim, and any freedom would explain a little of that too."""
        chance = _SIGNIFICANT * rim.misfit / self._band.sum()
        return simpler.misfit - rim.misfit > max(doubt * (rim.misfit - self._noise), chance)

    def deconvolved(self, rim: Rim) -> NDArray:
        """`rim.sharp`, with the unevenness of the real disc (Richardson, JOSA 62, 55, 1972)."""
        sharp = rim.sharp
        for _ in range(_RICHARDSON_LUCY_ITERATIONS):
            model = self._seen(sharp, rim.blur_px) + rim.scattered
            ratio = 1 + self._valid * (self._mean / np.maximum(model, sharp.max() / 100) - 1)
            sharp = sharp * np.maximum(self._seen(ratio, rim.blur_px), 0)
        return sharp

    def _fitted(self, blur_px: float | None, fringed: bool, width_px: float = 1.0) -> Rim:
        free = np.array([blur_px is None, True, fringed])
        # The blur, the outline's level, and the root of Fresnel's distance.
        start = np.array([width_px, 0.5, 0] if not fringed else [0.7 * width_px, 0.3, 3 * width_px])
        start[0] = start[0] if blur_px is None else blur_px
        low, high = np.array([[0, 0.1, 0], [MOST_BLUR_PX, 0.9, np.inf]])[:, free]

        def rim(values: NDArray) -> tuple[Rim, NDArray]:
            start[free] = values
            return self._rim(*start)

        first = np.clip(start[free], low, high)
        found = optimize.least_squares(
            lambda values: rim(values)[1], first, bounds=(low, high), diff_step=0.01, ftol=1e-3
        )
        return rim(found.x)[0]

    def _rim(self, blur_px: float, level: float, fringe_px: float) -> tuple[Rim, NDArray]:
        sharp = np.clip(0.5 + (self._outline - level) / self._slope, 0, 1)
        fringes = np.zeros(0)
        if fringe_px:
            image = fresnel(sharp.astype(np.complex64), fringe_px**2)
            sharp, fringes = power(image), np.angle(image)
        seen = self._seen(sharp, blur_px)
        # Each sector has levels of its own, and by the last part its own radius.
        parts = np.array([seen, *self._scattered, np.hypot(*np.gradient(seen))])
        design = (parts[:, self._band] * self._weight).T
        counts = self._mean[self._band] * self._weight
        normal = self._by_sector @ (design[:, :, None] * design[:, None]).reshape(len(design), -1)
        inverse = np.linalg.pinv(normal.reshape(-1, 4, 4), 1e-9, hermitian=True)
        local = np.einsum("sab,sb->sa", inverse, self._by_sector @ (design * counts[:, None]))
        residuals = np.sum(design * local[self._sector], axis=1) - counts
        shares = optimize.nnls(design[:, :3], counts)[0]
        scattered = np.tensordot(shares[1:], self._scattered, 1)
        misfit = residuals @ residuals
        return Rim(float(blur_px), shares[0] * sharp, scattered, misfit, fringes), residuals

    def _seen(self, image: NDArray, blur_px: float) -> NDArray:
        """As the mean frame shows it, over which descan smears it."""
        if self._smear is not None:
            image = fft.irfft2(fft.rfft2(image) * self._smear, image.shape)
        return blurred(image, blur_px)
