"""How the specimen's projected image moves across the frames as the probe moves across it.

Points are complex numbers x + iy here, so that one factor holds a scale and a rotation.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize

from ..cleaning.frames import CleanFrames
from ..parallel.collective import on_first_rank
from ..parallel.pool import WorkerPool
from ..solver.departures import binned

_MOST_PAIRS, _MOST_CANDIDATES, _MOST_SIDE = 48, 1024, 128  # These bound time and memory.
_MOST_PARTNERS = 2**14
_FEWEST_PAIRS = 12
_LEAST_SHIFT_PX = 4
"""Whatever stays with the beam, such as its rim, correlates at smaller shifts."""
SURE_SHIFT_PX = 2 * _LEAST_SHIFT_PX
"""Clear of that correlation's side lobes, which a crystal's fringes make strong."""
_LEAD = 2.0
"""The lead over the best rival. Noise and a lattice have many peaks of about the same height."""
_MOST_BEAM_MOTION = 0.25
"""This is a share of the image's. Descan moves the whole frame, and its centre of mass with it."""


@dataclass(frozen=True)
class Motion:
    pixel_size: float
    """How far the probe goes while the image crosses one pixel of the frames."""
    rotation: float
    transpose: bool
    """Both as `physics.raster_positions` takes them, for an upright image."""


def beam_width_px(mean: NDArray) -> float:
    """sum(I) / sqrt(sum(I^2)), which is the side of an evenly lit square."""
    return float(mean.sum() / (np.linalg.norm(mean) or 1))


def measure_motion(
    cleaned: CleanFrames, places: NDArray, distance: float, pool: WorkerPool
) -> Motion | None:
    """The motion between frames at least `distance` apart, if they show the same detail, shifted.

    `places` are those of the used frames. Every rank calls this, and gets the same answer.
    """
    usable = cleaned.usable(len(places))
    pairs = on_first_rank(pool, lambda: usable[_pairs(places[usable], distance)])
    if len(pairs) < _FEWEST_PAIRS:
        return None
    factor = math.ceil(len(cleaned.mask) / _MOST_SIDE)
    held = np.flatnonzero(np.isin(cleaned.own, pairs))
    parts = pool.gather({cleaned.own[n]: binned(cleaned.frames[n], factor) for n in held})

    def measure() -> Motion | None:
        by_row = {row: frame for part in parts for row, frame in part.items()}
        frames = np.array([[by_row[row] for row in rows] for rows in pairs.T])
        mean = binned(cleaned.mean_frame * cleaned.mask, factor).clip(0)
        return _fit(frames, mean, places[pairs[:, 1]] - places[pairs[:, 0]], factor)

    return on_first_rank(pool, measure)


def _pairs(places: NDArray, distance: float) -> NDArray[np.intp]:
    """Rows of `places` that lie over `distance` apart, but not much further than they must."""
    middle = np.argsort(np.abs(places - np.median(places, axis=0)).max(axis=1), kind="stable")
    rng, pairs = np.random.default_rng(0), set()
    partners = np.arange(len(places))
    if len(places) > _MOST_PARTNERS:
        partners = rng.choice(len(places), _MOST_PARTNERS, replace=False)
    y, x = np.array(places[partners].T, float, order="C")
    for first in rng.permutation(middle[:_MOST_CANDIDATES])[: 2 * _MOST_PAIRS]:
        squares = (y - places[first, 0]) ** 2 + (x - places[first, 1]) ** 2
        if (far := squares > distance**2).any():
            second = rng.choice(partners[far & (squares < 1.5**2 * squares[far].min())])
            pairs.add((min(first, second), max(first, second)))
    return rng.permutation(np.array(sorted(pairs), np.intp).reshape(-1, 2))[:_MOST_PAIRS]


def _fit(frames: NDArray, mean: NDArray, moves: NDArray, binning: int) -> Motion | None:
    """`frames` are (first or second, pair, row, column). All pairs vote on one motion."""
    maps, side = _cross_correlations(frames, mean), len(mean)
    typical = float(np.median(np.hypot(*moves.T)))
    steps = np.array([moves @ [1j, 1], moves @ [1, 1j]]) / typical
    reach = min(math.ceil(beam_width_px(mean)), side // 2)
    down, across = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    shifts = across + 1j * down
    votes = np.zeros((2, *shifts.shape))
    for transpose, pair in np.ndindex(steps.shape):
        at = np.round(shifts * steps[transpose, pair])
        votes[transpose] += maps[pair, at.imag.astype(int) % side, at.real.astype(int) % side]
    is_peak = votes == ndimage.maximum_filter(votes, (1, 3, 3))
    votes *= is_peak & (np.abs(shifts) >= _LEAST_SHIFT_PX)
    transpose, row, column = map(int, np.unravel_index(votes.argmax(), votes.shape))
    best, height = shifts[row, column], votes.max()
    votes[transpose, np.abs(shifts - best) < _LEAST_SHIFT_PX] = 0
    if not height > _LEAD * votes.max() or abs(best) < SURE_SHIFT_PX:
        return None

    splines = [ndimage.spline_filter(each, mode="grid-wrap") for each in maps]

    def loss(shift: NDArray) -> float:
        return -sum(
            ndimage.map_coordinates(
                spline, [[at.imag], [at.real]], mode="grid-wrap", prefilter=False
            )[0]
            for spline, at in zip(splines, complex(*shift) * steps[transpose], strict=True)
        )

    simplex = np.array([best.real, best.imag]) + np.array([[0, 0], [0.5, 0], [0, 0.5]])
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": np.inf}
    best = complex(*optimize.minimize(loss, simplex[0], method="Nelder-Mead", options=options).x)
    rows, columns = np.indices(mean.shape)
    first, second = np.tensordot(frames, columns + 1j * rows) / (frames.sum((2, 3)) + 1e-30)
    if np.mean((first - second) / (best * steps[transpose])).real > _MOST_BEAM_MOTION:
        return None
    return Motion(typical / abs(best) / binning, cmath.phase(best), bool(transpose))


def _cross_correlations(frames: NDArray, mean: NDArray) -> NDArray:
    """Correlate the departures from `mean`, whitened, so that no few strong fringes decide."""
    shares = frames.sum(axis=(2, 3), keepdims=True) / (mean.sum() or 1)
    departures = (frames - shares * mean) / np.sqrt(mean + 0.05 * (mean.mean() or 1))
    spectra = fft.rfft2(departures)
    power = np.mean(np.abs(spectra) ** 2, axis=(0, 1))
    cross = spectra[0] * spectra[1].conj() / (power + 0.01 * (power.mean() or 1))
    # The pairs' shifts are tried to the nearest pixel, which a peak must be wide enough for.
    cross = ndimage.fourier_gaussian(cross, (0, 0.7, 0.7), len(mean))
    return fft.irfft2(cross, mean.shape)
