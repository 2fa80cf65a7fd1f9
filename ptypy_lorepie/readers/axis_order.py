"""Which two axes of a cube are the detector's, judged from a few of its values.

A diffraction pattern is far brighter in its middle than along its edge (or the reverse, with zero
frequency in the corner). An image of the scan is not: the specimen absorbs little.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .cubes import split_after
from .stored import Stored

_CELLS = 8
# A slice along one detector axis and one scan axis reaches 7/3, so that this proves a pattern.
_CERTAIN_CONTRAST = 4.0


def detector_comes_first(array: Stored) -> bool | None:
    """Whether `array.shape` is (row, column, ...). None if the values do not tell."""
    sides = [side for side in array.layout if side != 1]
    if len(sides) not in (3, 4):
        return None
    inner = _contrast(_inner_image(array, sides)) if min(sides[-2:]) >= _CELLS else 1.0
    if inner > _CERTAIN_CONTRAST:
        return array.column_major
    outer = _contrast(_outer_image(array, sides)) if min(sides[:2]) >= _CELLS else 1.0
    if outer > max(2 * inner, _CERTAIN_CONTRAST):
        return not array.column_major
    return array.column_major if inner > 1.5 * outer else None


def _inner_image(array: Stored, sides: list[int]) -> NDArray:
    """The two fastest axes in coarse cells, summed over a few places along the others' diagonal."""
    diagonal = [[int(side * part) for part in (0, 0.4, 0.5, 0.6)] for side in sides[:-2]]
    places = np.ravel_multi_index(diagonal, sides[:-2])
    rows = array.rows(split_after(array, len(sides) - 2), np.unique(places))
    image = _counts(rows).sum(0).reshape(sides[-2:])
    bands = np.array_split(image, _CELLS)
    return np.array([[cell.mean() for cell in np.array_split(b, _CELLS, axis=1)] for b in bands])


def _outer_image(array: Stored, sides: list[int]) -> NDArray:
    """The two slowest axes at a coarse grid of places, summed over the others."""
    down, across = (np.linspace(0, side - 1, _CELLS).round().astype(np.intp) for side in sides[:2])
    split = split_after(array, 2)
    return np.array([_counts(array.rows(split, y * sides[1] + across)).sum(1) for y in down])


def _counts(values: NDArray) -> NDArray:
    return np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0).clip(0, 1e30)


def _contrast(image: NDArray) -> float:
    """The ratio, at least 1, between the middle and the edge. One hot cell does not count."""
    image = np.minimum(image, np.sort(image, axis=None)[-2]).astype(float)
    middle = image[1:-1, 1:-1]
    edge = (image.sum() - middle.sum()) / (image.size - middle.size)
    dim, bright = sorted((middle.mean(), edge))
    return bright / dim if dim > 0 else math.inf if bright > 0 else 1.0
