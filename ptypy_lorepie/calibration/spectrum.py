"""Fourier transforms over the scan positions, carried on beyond the raster's Nyquist limit."""

import cmath
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..parallel.pool import WorkerPool
from .bright_field import BrightField
from .parallax import orientation

HIGHEST_FREQUENCY = 1.8  # Derived, with a margin: at 2 the diffracted discs leave the direct one.
_FEWEST_FRAMES = 25  # Empirical.
_MOST_HARMONICS, _MOST_IRREGULAR = 256, 5000  # These bound the time.
_WORST_JITTER_STEPS = 0.1  # Empirical.
_MOST_SITES_PER_FRAME = 6  # Empirical. A grid bar may leave only two corners of a raster.
_LONGEST_STEP = 1.25  # In median steps: between a side of the raster, 1, and its diagonal, 1.41.


class Spectrum:
    """Each bright-field pixel's image of the scan, at one of each pair of frequencies +-q.

    A coarse raster folds many frequencies onto one row of `table`. They stay apart all the same,
    because each draws its own fringes across the disc.
    """

    def __init__(
        self, field: BrightField, keep_axes: bool = False, pool: WorkerPool | None = None
    ) -> None:
        """`positions`, `period` and images follow a turned raster's axes, unless `keep_axes`."""
        self.field = field
        self.pool = pool or WorkerPool()
        """Its threads share the work on this spectrum."""
        self._raster = _upright_raster(field.positions)
        if self._raster is None and not keep_axes:
            self._raster = _turned_raster(field.positions)
        axes = self._raster.axes if self._raster else np.eye(2)
        self.positions = field.positions @ axes - (field.positions @ axes).min(0)
        extent = self.positions.max(0)
        if self._raster:
            self.step = float(self._raster.steps.max())
            self.period = (self._raster.indices.max(0) + 1) * self._raster.steps
        else:
            self.step = math.sqrt(extent.prod() / len(self.positions))
            self.period = extent + self.step
        self.harmonics = _half_plane(self.period, thinned=not self._raster)
        self.rows = np.arange(len(self.harmonics))
        if self._raster:
            self._shape = tuple(self._raster.indices.max(0) + 1)
            plus, minus = (
                np.ravel_multi_index(tuple(sign * self.harmonics.T), self._shape, mode="wrap")
                for sign in (1, -1)
            )
            # A row and its mirror image hold the same data, so only one of them is used.
            self.harmonics[minus < plus] *= -1
            self._folded, self.rows = np.unique(np.minimum(plus, minus), return_inverse=True)
        self.frequencies = (self.harmonics / self.period @ axes.T).astype(np.float32)
        self.radii = np.hypot(*self.frequencies.T)
        self.unfolded = (np.abs(self.harmonics / self.period) < 0.5 / self.step).all(1)
        """Which frequencies lie within the Nyquist limit."""

    def transform(self, values: NDArray) -> NDArray[np.complex64]:
        """(frame, n) values to (row, n), keeping the variance of white noise."""
        values = values.astype(np.float32, copy=False) / np.float32(math.sqrt(len(values)))
        if self._raster:
            grid = np.zeros((*self._shape, values.shape[1]), np.float32)
            grid[tuple(self._raster.indices.T)] = values
            terms = fft.fft2(grid, axes=(0, 1), workers=self.pool.workers)
            return terms.reshape(-1, values.shape[1])[self._folded]
        parts = []
        for first in range(0, len(self.frequencies), 500):
            turn = self.frequencies[first : first + 500] @ (2 * np.pi * self.positions.T)
            turn = turn.astype(np.float32)
            parts.append(np.cos(turn) @ values - 1j * (np.sin(turn) @ values))
        return np.concatenate(parts)

    @cached_property
    def table(self) -> NDArray[np.complex64]:
        """(row, pixel). A flickering beam is damped, since it looks like a probe in focus."""
        table = self.transform(self.field.contrast)
        level = table.mean(1)
        tilt = table @ (self.field.angles / self.field.angles.std()) / table.shape[1]
        excess = np.median(np.abs(level)) / (2 * np.median(np.abs(tilt)) + 1e-30)
        if excess > 1:
            table -= (1 - 1 / excess) * level[:, None]
        return table

    @cached_property
    def row_power(self) -> NDArray[np.float32]:
        return (np.abs(self.table) ** 2).mean(1)

    def tapered(self, values: NDArray) -> NDArray[np.complex64]:
        """`transform` under a window, which keeps a strong frequency from leaking to others."""
        window = np.sin(np.pi * (self.positions + self.step / 2) / self.period).prod(1)
        return self.transform(values * window[:, None].astype(np.float32))

    def image(self, chosen: NDArray[np.intp], values: NDArray) -> NDArray[np.float64]:
        """The real image over `period` that has `values` at the frequencies `chosen`."""
        harmonics = self.harmonics[chosen]
        pitch = (self.period / (np.abs(harmonics).max(0) + 1)).min() / 3
        grid = np.zeros(tuple(np.ceil(self.period / pitch).astype(int)), complex)
        grid[tuple(harmonics.T)] = values
        return 2 * fft.ifft2(grid, norm="forward").real


def covers_an_area(positions: NDArray, least_width: float = 1.0) -> bool:
    """Whether `positions` can have a spectrum: enough, and spread wider than a focused probe."""
    if len(positions) < _FEWEST_FRAMES:
        return False
    narrow, wide = np.linalg.eigvalsh(np.cov(positions.T))
    return bool(narrow > max(1e-4 * wide, least_width**2 / 12))


def _half_plane(period: NDArray, thinned: bool) -> NDArray[np.intp]:
    rows, columns = np.minimum(HIGHEST_FREQUENCY * period, _MOST_HARMONICS).astype(int)
    harmonics = np.mgrid[0 : rows + 1, -columns : columns + 1].reshape(2, -1).T[columns + 1 :]
    radii = np.hypot(*(harmonics / period).T)
    wanted = radii < min(HIGHEST_FREQUENCY, _MOST_HARMONICS / period.max())
    harmonics, radii = harmonics[wanted], radii[wanted]
    if thinned:
        # Without an FFT each frequency is costly, so every octave gets about the same number.
        draw = np.random.default_rng(0).random(len(radii))
        harmonics = harmonics[np.sort(np.argsort(draw * radii**2)[:_MOST_IRREGULAR])]
    return harmonics


@dataclass(frozen=True)
class _Raster:
    """A rectangular raster that was recognised in a list of positions."""

    indices: NDArray[np.intp]
    steps: NDArray[np.float64]
    axes: NDArray[np.float64]
    """`positions @ axes` are along the raster's rows and columns."""


def _upright_raster(positions: NDArray) -> _Raster | None:
    positions = positions - positions.min(0)
    gaps = np.diff(np.sort(positions, axis=0), axis=0)
    steps = [np.median(along[along > 1e-6 * positions.max()]) for along in gaps.T]
    return _fitted(positions, np.array(steps), np.eye(2))


def _turned_raster(positions: NDArray) -> _Raster | None:
    """Find one as position tables hold them: at any angle, and a little off their sites."""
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


def _fitted(positions: NDArray, steps: NDArray, axes: NDArray) -> _Raster | None:
    sites = (positions - positions[0]) @ axes / steps
    indices = np.round(sites)
    is_regular = (sites - indices).std(0).max() < _WORST_JITTER_STEPS
    indices -= indices.min(0)
    is_regular &= len(np.unique(indices, axis=0)) == len(indices)
    if not (is_regular and np.prod(indices.max(0) + 1) < _MOST_SITES_PER_FRAME * len(positions)):
        return None
    return _Raster(indices.astype(np.intp), steps, axes)
