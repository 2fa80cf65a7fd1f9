"""The passes over an object that a merge needs, for the rows in `band`. See `merge` for why.

A worker's `illumination` and its version of the object start at `corner` of the whole.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model.fallback import loading, with_fallback
from ..model.forward import patch_at


def _compiled_if_possible(plain: Callable[..., None]) -> Callable[..., None]:
    def compiled(*arguments: Any) -> None:
        with loading():
            from .compiled import merging
        getattr(merging, plain.__name__)(*arguments)

    @wraps(plain)
    def either(*arguments: Any) -> None:
        with np.errstate(all="ignore"):
            with_fallback(lambda: compiled(*arguments), lambda: plain(*arguments))

    return either


@_compiled_if_possible
def add_at_corners(image: NDArray, window: NDArray, corners: NDArray) -> None:
    """Add `window` to `image` once at each of `corners`."""
    for corner in corners:
        patch_at(image, corner, window.shape)[:] += window


@_compiled_if_possible
def add_totals(
    totals: NDArray, illumination: NDArray, step: float, corner: NDArray, band: tuple[int, int]
) -> None:
    """Add one worker's illumination and retention to those of all."""
    rows = _own_rows(corner, band)
    own = illumination[rows]
    patch_at(totals, corner, illumination.shape)[:, rows] += own, _retention(own, step)


@_compiled_if_possible
def add_change(
    change: NDArray,
    before: NDArray,
    after: NDArray,
    totals: NDArray,
    illumination: NDArray,
    step: float,
    corner: NDArray,
    band: tuple[int, int],
) -> None:
    """Add one worker's weighted change to the total. Complex images come as pairs of floats."""
    rows = _own_rows(corner, band)
    own, (lit, retained) = illumination[rows], patch_at(totals, corner, illumination.shape)[:, rows]
    weight = own / np.maximum(lit, 1e-30) + _retention(own, step) / np.maximum(retained, 1)
    total, old = (patch_at(each, corner * (1, 2), after.shape)[rows] for each in (change, before))
    total += np.minimum(weight, 1).repeat(2, axis=1) * (after[rows] - old)


def _retention(illumination: NDArray, step: float) -> NDArray:
    """About exp(-step * illumination): what is left of a pixel after a worker's data steps."""
    dose = illumination * step
    return (illumination > 0) / (1 + dose + dose**2 / 2)


def _own_rows(corner: NDArray, band: tuple[int, int]) -> slice:
    return slice(*(max(edge - corner[0], 0) for edge in band))
