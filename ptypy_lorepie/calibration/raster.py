"""Recognising a rectangular raster in a list of positions."""

import cmath
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .parallax import orientation

_WORST_JITTER_STEPS = 0.1  # Empirical.
_MOST_SITES_PER_FRAME = 2.5  # Empirical. A turned raster, cut to a square, fills half its sites.
_LONGEST_STEP = 1.25  # In median steps: between a side of the raster, 1, and its diagonal, 1.41.


@dataclass(frozen=True)
class Raster:
    indices: NDArray[np.intp]
    steps: NDArray[np.float64]
    axes: NDArray[np.float64]
    """`positions @ axes` are along the raster's rows and columns."""


def upright_raster(positions: NDArray) -> Raster | None:
    positions = positions - positions.min(0)
    gaps = np.diff(np.sort(positions, axis=0), axis=0)
    steps = [np.median(along[along > 1e-6 * positions.max()]) for along in gaps.T]
    return _fitted(positions, np.array(steps), np.eye(2))


def turned_raster(positions: NDArray) -> Raster | None:
    """As position tables hold them: at any angle, and a little off their sites."""
    from scipy.spatial import KDTree

    neighbours = KDTree(positions).query(positions, 5)[1][:, 1:]
    offsets = (positions[neighbours] - positions[:, None]).reshape(-1, 2)
    lengths = np.hypot(*offsets.T)
    offsets = offsets[lengths < _LONGEST_STEP * np.median(lengths)]
    axes = orientation(cmath.phase(np.exp(4j * np.arctan2(*offsets.T)).sum()) / 4, False)
    along = np.abs(offsets @ axes)
    moves = [along[along.argmax(1) == axis, axis] for axis in (0, 1)]
    if not all(move.size and np.median(move) > 0 for move in moves):
        return None
    return _fitted(positions, np.array([np.median(move) for move in moves]), axes)


def _fitted(positions: NDArray, steps: NDArray, axes: NDArray) -> Raster | None:
    sites = (positions - positions[0]) @ axes / steps
    indices = np.round(sites)
    is_regular = (sites - indices).std(0).max() < _WORST_JITTER_STEPS
    indices -= indices.min(0)
    is_regular &= len(np.unique(indices, axis=0)) == len(indices)
    if not (is_regular and np.prod(indices.max(0) + 1) < _MOST_SITES_PER_FRAME * len(positions)):
        return None
    return Raster(indices.astype(np.intp), steps, axes)
