"""A result's images along the scan's axes, and no finer than the overview shows them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .. import physics
from .field import FieldOfView
from .reconstruction import Reconstruction

_PHASE_DOTS, _AMPLITUDE_DOTS = 800, 350


@dataclass(frozen=True, eq=False)
class Image:
    values: NDArray
    inside: NDArray[np.bool_]
    pitch: int
    """The object's pixels to one of these."""


@dataclass(frozen=True, eq=False)
class Images:
    phase: Image
    amplitude: Image
    slices: NDArray | None
    """Their phases, on the pixels of `phase`."""
    is_turned: bool

    @classmethod
    def of(cls, result: Reconstruction, field: FieldOfView) -> "Images":
        axes = scan_axes(result.geometry.get("rotation"), result.geometry.get("transpose"))
        longest_px = np.ptp(field.outline_px @ axes.T, axis=0).max()

        def image(values: NDArray, dots: int) -> Image:
            pitch = max(1, int(longest_px / dots))
            return Image(*upright(replace(field, wave=values), axes, pitch), pitch)

        slices = None
        if result.slice_thickness:
            slices = np.array([image(each, _PHASE_DOTS).values for each in field.slice_phases])
        # The wave of a thick specimen turns too fast to be resampled.
        amplitude = image(np.abs(field.wave), _AMPLITUDE_DOTS)
        return cls(
            image(field.phase, _PHASE_DOTS), amplitude, slices, not np.allclose(axes, np.eye(2))
        )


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
    # Only an image that is much enlarged shows what a spline does better.
    order = 3 if max(shape) * pitch < _PHASE_DOTS / 2 and pitch == 1 else 1
    wave = resampled(ndimage.uniform_filter(field.wave, pitch), order=order)
    # The raster's edge runs between pixels, and would look jagged without this dilation.
    return wave, ndimage.binary_dilation(resampled(field.inside, order=0), iterations=2)
