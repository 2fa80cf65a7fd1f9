"""Descan: the pattern moves over the detector in step with the scan.

A bowl in the specimen's phase moves it in the same way. But a specimen that is no perfect bowl
moves it unevenly, so only a motion that is much straighter than it is bent counts as descan.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..findings import Finding, flag
from ..findings import cleaning as say
from ..model.disc import Disc
from ..model.geometry import Geometry
from ..model.packed import PackedFrames, Stack
from ..parallel.collective import on_first_rank
from ..parallel.pool import WorkerPool
from .corrections import Corrections
from .framing import Framing
from .layout import Layout
from .rim_motion import Motion, rim_motion
from .sums import summed

_NAMES = ("descan_slow_y_px", "descan_slow_x_px", "descan_fast_y_px", "descan_fast_x_px")
_TILES = 32
_LARGEST_RADIUS_PX = 24  # This bounds time and memory.
_BOX_RADII = 1.7
_FEWEST_TILES = 25
_SIGNIFICANT = 6.0  # In errors. For noise, the norm of four terms passes it once in 10**4 scans.
_STRAIGHT = 5.0  # The motion over its bend. The edge of a wedge, a single step, reaches 2.6.
_NEGLIGIBLE_PX = 0.02
# The top of a particle that fills a small scan is a true bowl, but a shallow one. Empirical.
_SHALLOW_BOWL, _SIGNIFICANT_IF_SHALLOW = 0.3, 30.0


def find_descan(
    frames: Stack,
    own: NDArray,
    layout: Layout,
    mask: NDArray,
    disc: Disc | None,
    to_frames: NDArray,
    corrections: Corrections,
    pool: WorkerPool,
    findings: list[Finding],
) -> tuple[NDArray | None, dict[str, float]]:
    """Each used frame's shift in the pixels of `frames`, and the four numbers of the setting.

    `frames` are this rank's: the rows `own` of the used ones. The matrix `to_frames` takes a step
    on the detector to their pixels.
    """
    places, given = layout.places[layout.used], corrections.descan
    # X-rays stay where they are, and the specimen moves.
    if corrections.stated.xray and not given:
        return None, {}
    if isinstance(given, tuple):
        across = np.reshape(given, (2, 2)).T
        if np.abs(to_frames @ across).max() > len(mask) / 2:
            raise InputError(
                f"{flag('descan')} would move the disc off the detector. It counts pixels."
            )
    else:
        motion = _measure(frames, own, places, mask, disc, pool)
        if motion is None:
            if given:
                findings.append(say.descan_unmeasured())
            return None, {}
        across = (
            np.linalg.solve(to_frames, motion.plane) * _spans(layout.scan_places) / _spans(places)
        )
        window = _window(layout, corrections.stated, len(mask), disc, to_frames)
        windows = _spans(places) / window if window else np.ones(2)
        size_px, is_clear = float(np.linalg.norm(across)), _is_clear(motion, windows)
        is_descan = is_clear and np.linalg.norm(motion.plane) > _STRAIGHT * motion.bend
        if given is False:
            # A bowl predicts the frames as well as a descan, so no later check would mention it.
            if is_descan:
                findings.append(say.descan_left_in(size_px))
            return None, {}
        if not (given or is_descan):
            if is_clear and size_px > 0.5:
                findings.append(say.disc_moves_unevenly(size_px))
            return None, {}
    if not across.any():
        return None, {}
    findings.append(say.descan_corrected(across[:, 0], across[:, 1], isinstance(given, tuple)))
    found = dict(zip(_NAMES, map(float, across.T.ravel()), strict=True))
    return descan_shifts(found, places, layout.scan_places) @ to_frames.T, found


def descan_shifts(found: dict[str, float], places: NDArray, all_places: NDArray) -> NDArray:
    """The shifts at some `places` of a scan, about their mean and in the detector's pixels."""
    across = np.reshape([found.get(name, 0.0) for name in _NAMES], (2, 2))
    return (places - places.mean(axis=0)) / _spans(all_places) @ across


def _measure(
    frames: Stack,
    own: NDArray,
    places: NDArray,
    mask: NDArray,
    disc: Disc | None,
    pool: WorkerPool,
) -> Motion | None:
    """Neighbouring frames of all ranks are averaged into tiles, in a box round the disc."""
    disc = disc or Disc(((len(mask) - 1) / 2,) * 2, len(mask) / 2 / _BOX_RADII)
    factor = math.ceil(disc.radius_px / _LARGEST_RADIUS_PX)
    reach = _BOX_RADII * disc.radius_px * (1 + disc.ellipticity / 2) / factor + 4
    taken = np.add.outer(
        np.rint(disc.centre_px).astype(int),
        np.arange(-round(reach) * factor, round(reach) * factor),
    )
    taken[(taken < 0) | (taken >= len(mask))] = -1
    box = Framing(taken[0], taken[1], factor)

    scaled = (places - places.min(0)) / _spans(places)
    cells = np.minimum(scaled * _TILES, _TILES - 1).astype(int) @ (_TILES, 1)
    names, tile_of = np.unique(cells, return_inverse=True)
    tiles = np.zeros((len(names), box.side, box.side), np.float32)
    moments = np.zeros((len(names), 3))
    order = np.argsort(tile_of[own], kind="stable")
    ends = np.searchsorted(tile_of[own][order], np.arange(len(names) + 1))
    held = PackedFrames.of(frames)

    def fill(some: NDArray) -> None:
        for tile in some:
            if len(members := order[ends[tile] : ends[tile + 1]]):
                tiles[tile] = box.apply(summed(held, members))

    pool.map(fill, np.array_split(np.arange(len(names)), pool.workers))
    np.add.at(moments, tile_of[own], np.c_[np.ones(len(own)), scaled[own] - 0.5])
    pool.sum(tiles)
    counts = pool.sum(moments)[:, :1]
    filled = counts[:, 0] > 0
    good = box.apply(mask.astype(np.float32)) == factor**2
    if filled.sum() < _FEWEST_TILES or not good.any():
        return None
    tiles /= counts.clip(1)[..., None]
    motion = on_first_rank(
        pool, lambda: rim_motion(tiles[filled], moments[filled, 1:] / counts[filled], good)
    )
    return motion and Motion(factor * motion.plane, factor * motion.error, factor * motion.bend)


def _spans(places: NDArray) -> NDArray:
    extent = np.ptp(places, axis=0)
    return np.where(extent > 0, extent, 1)


def _window(
    layout: Layout, stated: Geometry, side: int, disc: Disc | None, to_frames: NDArray
) -> float | None:
    """The width of the probe's window, wavelength / pixel angle, in the layout's unit."""
    binning = 1 / math.sqrt(np.linalg.det(to_frames))
    if layout.unit == "px":
        return side
    pixel = stated.detector_pixel and stated.detector_pixel * binning
    if disc and stated.semiangle:
        pixel = stated.semiangle / disc.radius_px
    return stated.wavelength and pixel and stated.wavelength / pixel / (stated.step or 1.0)


def _is_clear(motion: Motion, windows: NDArray) -> bool:
    """A motion of d pixels over a scan that is w `windows` wide is a bowl of pi d w / 4 radians."""
    size = float(np.linalg.norm(motion.plane))
    is_shallow = math.pi / 4 * np.linalg.norm(motion.plane * windows) < _SHALLOW_BOWL
    least = (_SIGNIFICANT_IF_SHALLOW if is_shallow else _SIGNIFICANT) * motion.error
    return size >= max(least, _NEGLIGIBLE_PX)
