"""Frames that are empty, shaded, struck by a flash or written twice, told from their totals."""

import zlib

import numpy as np
from numpy.typing import NDArray

from ..model.packed import PackedFrames, Stack
from ..parallel.pool import WorkerPool
from .layout import nearest_neighbours

FLASH_RATIO = 1.25
_EMPTY_RATIO = 0.25
_DEVIATIONS = 8
_JUMPS = 5
_SURE_EVENTS = 25
_MOST_REPEATED = 0.1
_LEAST_OPEN_SHARE = 0.15  # Of the frames that hold any counts. Fewer may be flashes.
_OPAQUE_RATIO = 0.1
_HARMLESS_SHADE = 0.02
_BESIDE_A_BLANK_ROW = 3  # Dark neighbours, of eight.
_FEWEST_HALF_SHADED = 4
_HALF_SHADOW = 4  # Its width, over the distance from the opaque frames to the nearest half-lit one.


def open_level(totals: NDArray) -> float:
    """The total of an ordinary frame, even if most of the scan is opaque."""
    lit = totals[totals > 0]
    high = np.quantile(lit, 1 - _LEAST_OPEN_SHARE, method="lower")
    return float(np.quantile(lit[lit >= _EMPTY_RATIO * high], 0.5, method="lower"))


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


def find_shade(totals: NDArray, places: NDArray, gain: float) -> NDArray[np.float64]:
    """The share of each frame's beam that something opaque stops, or 0 where that is negligible.

    Its edge gives far more contrast than any specimen, and would rule every fit and every score.
    """
    level, shade = open_level(totals), np.zeros(len(totals))
    opaque = np.flatnonzero(totals < _OPAQUE_RATIO * level)
    if len(opaque) and level > _SURE_EVENTS * gain:
        around = totals[nearest_neighbours(places, opaque, 8)[1]]
        opaque = opaque[(around < level / 2).sum(axis=1) > _BESIDE_A_BLANK_ROW]
        shade[opaque] = 1
    if not shade.any():
        return shade
    from scipy.spatial import KDTree

    distance, bright = KDTree(places[opaque]).query(places)[0], totals > level / 2
    near = distance <= _HALF_SHADOW * distance[bright].min()
    clear = bright & ~near if (bright & ~near).any() else totals >= level
    low, middle = np.quantile(totals[clear], (0.16, 0.5))
    lacking = (1 - totals / middle) * near
    lacking[lacking < max(_HARMLESS_SHADE, 4 * (1 - low / middle))] = 0
    return lacking if has_half_shadow(lacking) else shade


def has_half_shadow(shade: NDArray) -> bool:
    """Without one the probe never meets an edge, or the beam was simply off."""
    return bool(np.sum(np.abs(shade - 0.5) < 0.35) >= _FEWEST_HALF_SHADED)


def find_repeats(
    frames: Stack, own: NDArray, stored: NDArray, totals: NDArray, gain: float, pool: WorkerPool
) -> NDArray[np.bool_]:
    """Which frames are copies of the one before in the file, as shot noise would never make them.

    `frames` are this rank's: the rows `own` of `stored` and `totals`. Every rank calls this.
    """
    order = np.argsort(stored)
    before, after = order[:-1], order[1:]
    alike = (np.diff(stored[order]) == 1) & (totals[before] == totals[after])
    alike &= totals[after] > _SURE_EVENTS * gain
    before, after = before[alike], after[alike]
    digests = np.zeros(len(stored))
    suspects = np.isin(own, [before, after])
    digests[own[suspects]] = [
        zlib.crc32(each.data) for each in PackedFrames.of(frames).subset(suspects)
    ]
    pool.sum(digests)
    repeated = np.zeros(len(stored), bool)
    repeated[after] = digests[before] == digests[after]
    # A simulation without noise repeats its frames of vacuum, but in many places.
    firsts = np.unique(before[repeated[after] & ~repeated[before]])
    is_noisy = len(set(digests[firsts])) == len(firsts) and repeated.mean() < _MOST_REPEATED
    return repeated & is_noisy


def _usual_jump(totals: NDArray) -> float:
    """The ratio of successive totals that four in five stay below."""
    jumps = np.abs(np.diff(np.log(totals[totals > 0])))
    return float(np.exp(np.quantile(jumps, 0.8))) if len(jumps) else 1.0
