"""The compiled form of `solver.merge_weights`."""

import numpy as np
from numpy.typing import NDArray

from ...model.compiled.compiler import entry, inlined

_ONE, _HALF, _TINY = np.float32(1), np.float32(0.5), np.float32(1e-30)


@entry
def add_at_corners(image: NDArray, window: NDArray, corners: NDArray) -> None:
    for place in range(len(corners)):
        top, left = corners[place, 0], corners[place, 1]
        for row in range(window.shape[0]):
            target, source = image[top + row, left:], window[row]
            for column in range(len(source)):
                target[column] += source[column]


@inlined
def _retention(illumination: np.float32, step: np.float32) -> np.float32:
    dose = illumination * step
    return _ONE / (_ONE + dose + _HALF * dose * dose) if illumination > 0 else np.float32(0)


@entry
def add_totals(
    totals: NDArray, illumination: NDArray, step: np.float32, corner: NDArray, band: tuple[int, int]
) -> None:
    top, left = corner[0], corner[1]
    for row in range(max(band[0], top), min(band[1], top + len(illumination))):
        own, all_lit, all_retained = (
            illumination[row - top],
            totals[0, row, left:],
            totals[1, row, left:],
        )
        for column in range(len(own)):
            all_lit[column] += own[column]
            all_retained[column] += _retention(own[column], step)


@entry
def add_change(
    change: NDArray,
    before: NDArray,
    after: NDArray,
    totals: NDArray,
    illumination: NDArray,
    step: np.float32,
    corner: NDArray,
    band: tuple[int, int],
) -> None:
    top, left = corner[0], corner[1]
    for row in range(max(band[0], top), min(band[1], top + len(illumination))):
        own, all_lit, all_retained = (
            illumination[row - top],
            totals[0, row, left:],
            totals[1, row, left:],
        )
        total, old, new = change[row, 2 * left :], before[row, 2 * left :], after[row - top]
        for column in range(len(own)):
            weight = own[column] / max(all_lit[column], _TINY)
            weight = min(
                weight + _retention(own[column], step) / max(all_retained[column], _ONE), _ONE
            )
            real, imag = 2 * column, 2 * column + 1
            total[real] += weight * (new[real] - old[real])
            total[imag] += weight * (new[imag] - old[imag])
