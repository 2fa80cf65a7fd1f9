"""The passes over the object that a merge needs. `solver.merge` explains the weights."""

import numpy as np
from numpy.typing import NDArray

from .compiler import entry, inlined

_ONE, _HALF, _TINY = np.float32(1), np.float32(0.5), np.float32(1e-30)


@entry
def add_at_corners(image: NDArray, window: NDArray, corners: NDArray) -> None:
    """Add `window` to `image` once at each of `corners`."""
    for place in range(len(corners)):
        top, left = corners[place, 0], corners[place, 1]
        for row in range(window.shape[0]):
            target, source = image[top + row, left:], window[row]
            for column in range(len(source)):
                target[column] += source[column]


@inlined
def _slack(light: np.float32, step: np.float32) -> np.float32:
    """About exp(-step * light): what is left of a pixel after a worker's data steps."""
    dose = light * step
    return _ONE / (_ONE + dose + _HALF * dose * dose) if light > 0 else np.float32(0)


@entry
def add_votes(
    votes: NDArray, light: NDArray, step: np.float32, left: int, top: int, rows: tuple[int, int]
) -> None:
    """Add one worker's illumination and slack, which start at (top, left), to the totals."""
    for row in range(max(rows[0], top), min(rows[1], top + len(light))):
        own, all_light, all_slack = light[row - top], votes[0, row, left:], votes[1, row, left:]
        for column in range(len(own)):
            all_light[column] += own[column]
            all_slack[column] += _slack(own[column], step)


@entry
def add_change(
    change: NDArray,
    before: NDArray,
    after: NDArray,
    votes: NDArray,
    light: NDArray,
    step: np.float32,
    left: int,
    top: int,
    rows: tuple[int, int],
) -> None:
    """Add one worker's weighted change to the total. Complex images come as pairs of floats."""
    for row in range(max(rows[0], top), min(rows[1], top + len(light))):
        own, all_light, all_slack = light[row - top], votes[0, row, left:], votes[1, row, left:]
        total, old, new = change[row, 2 * left :], before[row, 2 * left :], after[row - top]
        for column in range(len(own)):
            weight = own[column] / max(all_light[column], _TINY)
            weight = min(weight + _slack(own[column], step) / max(all_slack[column], _ONE), _ONE)
            real, imag = 2 * column, 2 * column + 1
            total[real] += weight * (new[real] - old[real])
            total[imag] += weight * (new[imag] - old[imag])
