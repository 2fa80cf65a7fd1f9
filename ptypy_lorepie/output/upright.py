"""A whole field of view, quickly turned to the scan's axes for a picture."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .field import FieldOfView

# Only an image that is much enlarged shows what a spline does better.
_SPLINE_BELOW_PX = 400


def upright(field: FieldOfView, axes: NDArray, pitch: int = 1) -> tuple[NDArray, NDArray[np.bool_]]:
    """The field resampled along `axes`, so that a turned raster fills its picture.

    Each new pixel is the mean of `pitch` x `pitch`.
    """
    along = field.outline_px @ axes.T
    low, high = np.ceil(along.min(axis=0) - 1e-6), np.floor(along.max(axis=0) + 1e-6)
    shape = tuple(((high - low) // pitch + 1).astype(int))
    resampled = partial(
        ndimage.affine_transform,
        matrix=axes.T * pitch,
        offset=axes.T @ low,
        output_shape=shape,
        mode="nearest",
    )
    order = 3 if max(shape) < _SPLINE_BELOW_PX and pitch == 1 else 1
    wave = resampled(ndimage.uniform_filter(field.wave, pitch), order=order)
    # The raster's edge runs between pixels, and would look jagged without this dilation.
    return wave, ndimage.binary_dilation(resampled(field.inside, order=0), iterations=2)
