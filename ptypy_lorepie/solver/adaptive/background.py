"""Counts that reach every frame without interfering: inelastic scattering, and any offset."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize

_DOUBT = 3
"""In standard errors."""
_HALO_WIDTHS = (0.3, 0.6, 1.2)
"""Of the disc's radius. What is scattered less far hardly leaves the disc, and cannot be seen."""
_RIM_PX = 2
_LEAST_HALO = 0.02
"""Of the counts. Less may be the specimen's own scattering, which the object has yet to show."""
_MOST_UNDER_THE_DISC = 0.8


def background(mean: NDArray, valid: NDArray, frames: NDArray, dark: NDArray) -> NDArray:
    """What the model's `frames` lack of the `mean` frame, where the probe alone is `dark`.

    Under the disc the probe would take it up, and the phase would come out too weak. There it is
    continued as the blurred copies of the disc, and the constant, that best give it outside.
    """
    lacking = mean - frames.mean(axis=0)
    # The frames are few, and what their mean lacks by chance is no background.
    outside = np.maximum(lacking - _DOUBT * frames.std(axis=0) / len(frames) ** 0.5, 0)
    seen = ndimage.binary_erosion(dark, iterations=_RIM_PX, border_value=1) & (valid > 0)
    if not seen.any() or dark.all():
        return outside * dark
    spectrum, radius = fft.rfft2(~dark), np.sqrt(np.sum(~dark) / np.pi)
    halos = [
        fft.irfft2(ndimage.fourier_gaussian(spectrum, width * radius, mean.shape[1]), mean.shape)
        for width in _HALO_WIDTHS
    ]
    shapes = np.array([*halos, np.ones(mean.shape)])
    inside = np.tensordot(optimize.nnls(shapes[:, seen].T, lacking[seen])[0], shapes, 1)
    inside = np.minimum(inside, _MOST_UNDER_THE_DISC * mean)
    if inside.sum() < _LEAST_HALO * mean.sum():
        return outside * dark
    # Beside the rim the frames differ most, and the probe would grow into any gap left there.
    near = ~ndimage.binary_erosion(dark, iterations=2 * _RIM_PX, border_value=1)
    return np.where(dark, np.maximum(outside, inside * near), inside)
