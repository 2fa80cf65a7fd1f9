"""The LoRePIE paper's three figures, of images as they stand. Higher is better for all."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from ..errors import InputError
from .checks import checked_pair

_WINDOW_SIGMA_PX = 1.5
_WINDOW_RADIUS_PX = 5


def nrmse_db(reference: ArrayLike, image: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """The normalised error, in decibels below the reference u. Higher is better.

    It is -10 log10(‖u - g v‖² / ‖u‖²), for the image v and the best complex factor g.
    """
    u, v, inside = checked_pair(reference, image, mask)
    u, v = u[inside], v[inside]
    gain = np.vdot(v, u) / np.vdot(v, v).real if v.any() else 0
    return _decibels(np.vdot(u, u).real, np.linalg.norm(u - gain * v) ** 2)


def psnr_db(reference: ArrayLike, image: ArrayLike, *, mask: ArrayLike | None = None) -> float:
    """Peak signal-to-noise ratio: 10 log10(the reference's range² / mean squared difference)."""
    u, v, inside = checked_pair(reference, image, mask, real=True)
    return _decibels(np.ptp(u[inside]) ** 2, np.mean((u - v)[inside] ** 2))


def ssim(
    reference: ArrayLike,
    image: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    data_range: float | None = None,
) -> float:
    """Structural similarity as Wang et al. (2004) define it, with their 11 x 11 Gaussian window.

    Only windows that lie wholly inside `mask` count. `data_range` defaults to the reference's.
    """
    u, v, inside = checked_pair(reference, image, mask, real=True)
    span = np.ptp(u[inside]) if data_range is None else data_range
    if not span > 0:
        raise InputError("SSIM needs a data_range above zero. Give one if the reference is flat.")
    return Similarity(u / span, inside)(v / span)


class Similarity:
    """SSIM against one reference, for images whose range is 1 (Wang et al., 2004).

    The mean of (2 m m' + c1) (2 cov + c2) / ((m^2 + m'^2 + c1) (var + var' + c2)) over windows
    with means m and m', where c1 = 0.01^2 and c2 = 0.03^2.
    """

    def __init__(self, reference: NDArray, mask: NDArray[np.bool_]) -> None:
        side = 2 * _WINDOW_RADIUS_PX + 1
        self._centres = ndimage.minimum_filter(mask, side, mode="constant")
        if not self._centres.any():
            raise InputError(f"SSIM needs an area of at least {side} x {side} pixels.")
        self._reference = reference
        self._mean = self._local_mean(reference)
        self._variance = self._local_mean(reference**2) - self._mean**2

    def _local_mean(self, image: NDArray) -> NDArray:
        smooth = ndimage.gaussian_filter(image, _WINDOW_SIGMA_PX, radius=_WINDOW_RADIUS_PX)
        return smooth[self._centres]

    def __call__(self, image: NDArray) -> float:
        mean = self._local_mean(image)
        variance = self._local_mean(image**2) - mean**2
        covariance = self._local_mean(image * self._reference) - mean * self._mean
        luminance = (2 * mean * self._mean + 0.01**2) / (mean**2 + self._mean**2 + 0.01**2)
        structure = (2 * covariance + 0.03**2) / (variance + self._variance + 0.03**2)
        return float(np.mean(luminance * structure))


def _decibels(signal: float, error: float) -> float:
    if error == 0:
        return math.inf
    return 10 * math.log10(signal / error) if signal > 0 else -math.inf
