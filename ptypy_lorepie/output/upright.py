"""A field of view, turned to lie along the scan's axes."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .. import physics
from .field import FieldOfView

# Only an image that is much enlarged shows what a spline does better.
_SPLINE_BELOW_PX = 400


def scan_axes(rotation: float | None, transpose: bool | None) -> NDArray[np.float64]:
    """The slow and the fast direction of the scan, as rows, in the object's (y, x)."""
    return physics.raster_positions(np.eye(2), 1.0, rotation or 0.0, bool(transpose))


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
