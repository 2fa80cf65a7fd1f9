"""An image along the scan's axes, to measure or average: its contrast and its noise are kept."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ..metrics.area import scanned_area
from .field import FieldOfView

_LIT_RIM_PX = 4
"""So far beyond the scan, an image still continues the specimen."""


def along_the_scan(
    images: NDArray, field: FieldOfView, axes: NDArray, zoom: float = 1.0
) -> NDArray[np.float32]:
    """The largest rectangle along `axes` that was scanned, in pixels `zoom` times as wide.

    `images` is (..., row, column), on the grid of `field`.
    """
    corner, shape = _largest_rectangle(field.outline_px @ axes.T / zoom)
    matrix = axes.T * zoom
    offset = matrix @ corner
    planes: Iterable[NDArray] = images.reshape(-1, *field.inside.shape).astype(np.float32)
    if zoom == 1 and np.allclose(matrix, matrix.round(), rtol=0, atol=1e-9):
        order = 0
    else:
        nearest = _nearest_lit(field.inside)
        # One by one, since each is four times as large.
        planes = (_doubled(plane[nearest], zoom) for plane in planes)
        matrix, offset, order = 2 * matrix, 2 * offset, 5
    turned = [
        ndimage.affine_transform(plane, matrix, offset, shape, order=order, mode="mirror")
        for plane in planes
    ]
    return np.reshape(turned, (*images.shape[:-2], *shape))


def _largest_rectangle(outline: NDArray) -> tuple[NDArray, tuple[int, int]]:
    """The first pixel and the shape of the largest block of pixels in the points' convex hull."""
    low, high = np.floor(outline.min(axis=0)), np.ceil(outline.max(axis=0))
    inside = scanned_area(outline - low, tuple((high - low + 1).astype(int)))
    lefts = inside.argmax(axis=1)
    rights = lefts + inside.sum(axis=1)

    def best_from(top: int) -> tuple[int, int, int, int, int]:
        # The hull is convex, so a block that fits its first and last row fits those between.
        left, right = np.maximum(lefts[top], lefts[top:]), np.minimum(rights[top], rights[top:])
        areas = (right - left) * np.arange(1, len(left) + 1)
        last = int(areas.argmax())
        return areas[last], top, left[last], last + 1, right[last] - left[last]

    _, top, left, rows, columns = max(map(best_from, range(len(inside))))
    return np.add(low, (top, left)), (rows, int(columns))


def _nearest_lit(inside: NDArray[np.bool_]) -> tuple[NDArray, ...]:
    """An index that fills the unlit corners, whose jumps would ring far into the image."""
    unlit = ~ndimage.binary_dilation(inside, iterations=_LIT_RIM_PX)
    return tuple(ndimage.distance_transform_edt(unlit, return_distances=False, return_indices=True))


def _doubled(plane: NDArray, zoom: float) -> NDArray:
    """With a pixel between each two, by Fourier interpolation of the image and its mirror images.

    A spline alone loses much of the contrast near the Nyquist frequency, but hardly any at half it.
    """
    spectrum = fft.dctn(plane, type=1, norm="forward")
    # The last term stands for both signs of the Nyquist frequency, which a finer grid tells apart.
    spectrum[-1] /= 2
    spectrum[:, -1] /= 2
    if zoom > 1:
        down, across = (np.linspace(0, zoom, side) for side in plane.shape)
        spectrum[np.hypot(down[:, None], across) > 1] = 0
    return fft.idctn(spectrum, type=1, s=[2 * side - 1 for side in plane.shape], norm="forward")
