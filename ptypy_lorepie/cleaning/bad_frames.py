"""Frames taken with the beam off, or struck by a flash, told from their totals."""

import numpy as np
from numpy.typing import NDArray

from .layout import nearest_neighbours

FLASH_RATIO = 1.25
_EMPTY_RATIO = 0.25
_DEVIATIONS = 8
_JUMPS = 5
_SURE_EVENTS = 25


def find_bad_frames(
    totals: NDArray, places: NDArray, gain: float
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which frames are empty, and which flashed.

    Neighbouring probes overlap, so a specimen that stops the beam or lets it through changes a
    frame's neighbours too. A fault does not.
    """
    usual = float(np.median(totals[totals > 0]))
    noise = _DEVIATIONS * np.sqrt(gain * usual)
    is_bright = usual > _SURE_EVENTS * gain
    empty = is_bright & (totals < _EMPTY_RATIO * usual)
    flashed = totals > max(FLASH_RATIO * usual, usual + noise + _DEVIATIONS * gain)
    suspects = np.flatnonzero(empty | flashed)
    if len(suspects):
        around = np.sort(totals[nearest_neighbours(places, suspects, 8)[1]], axis=1)
        # The third from each end, because a whole scan row may be bad.
        third = min(2, around.shape[1] // 2)
        low, high = around[:, third], around[:, -1 - third]
        own = totals[suspects]
        # Where the specimen itself makes the totals jump, only a far larger jump is a fault.
        local = np.divide(high, low, out=np.ones_like(low), where=low > 0)
        natural = np.maximum(local, _usual_jump(totals)) ** _JUMPS
        dim = (own < low * np.minimum(_EMPTY_RATIO, 1 / natural)) & (low - own > noise / 2)
        # No specimen is black to the last count, so such frames may also come in blocks.
        empty[suspects] &= (own == 0) | dim
        flashed[suspects] &= own > high * np.maximum(FLASH_RATIO, natural)
    return empty, flashed


def _usual_jump(totals: NDArray) -> float:
    """The ratio of successive totals that four in five stay below."""
    jumps = np.abs(np.diff(np.log(totals[totals > 0])))
    return float(np.exp(np.quantile(jumps, 0.8))) if len(jumps) else 1.0
