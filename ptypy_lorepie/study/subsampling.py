"""Which frames a thinned scan keeps. Factor n keeps about one in n squared."""

import math
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..model.scan import Scan
from ..preparation import Experiment
from ..solver.validation import HELD_OUT_SHARE
from .plan import USUAL_FACTORS

_FEWEST_FRAMES = 4
_USUAL_SHORTFALL_STEPS = 4
_MOST_HELD_OUT = 128
"""Every stopping point of every run predicts them all, so more would rival the sweeps' cost."""


def raster_of(experiment: Experiment) -> NDArray[np.intp] | None:
    """Lay the rows of `positions` out as (slow, fast). An irregular scan gives None."""
    if experiment.raster_indices is None:
        return None
    rows = len(np.unique(experiment.raster_indices[:, 0]))
    return np.arange(len(experiment.positions)).reshape(rows, -1)


def kept_frames(experiment: Experiment, kind: str, factor: int, seed: int) -> NDArray[np.intp]:
    raster, total = raster_of(experiment), len(experiment.positions)
    if raster is None:
        if kind == "linehop":
            raise InputError("Line hops need a raster. Use --subsampling uniform or random.")
        count = math.ceil(total / factor**2)
        enough = count >= _FEWEST_FRAMES
    else:
        count = raster[::factor, ::factor].size
        enough = factor < min(raster.shape)
    if not enough:
        raise InputError(
            f"Factor {factor} leaves {count} of the {total} frames, too few to cover an area. "
            "Use smaller --factors."
        )
    rng = np.random.default_rng((seed, factor))
    if factor == 1:
        return np.arange(total)
    if kind == "random":
        return np.sort(rng.choice(total, count, replace=False))
    if raster is None:
        return _evenly_spread(experiment.positions, count)
    return raster[::factor, ::factor].ravel() if kind == "uniform" else _hops(raster, count, rng)


def _hops(raster: NDArray, count: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """One pass along each lane of rows, moving at most one row up or down at each column."""
    columns = raster.shape[1]
    kept = []
    for lane in np.array_split(raster, max(1, round(count / columns))):
        row = rng.integers(len(lane))
        for column, hop in enumerate(rng.integers(-1, 2, size=(columns,))):
            row = np.clip(row + hop, 0, len(lane) - 1)
            kept.append(lane[row, column])
    return np.sort(kept)


def _evenly_spread(positions: NDArray, count: int) -> NDArray[np.intp]:
    """Start with the first frame, and always add the one farthest from all that are kept."""
    kept, distance = [0], np.full(len(positions), np.inf)
    while len(kept) < count:
        distance = np.minimum(distance, np.linalg.norm(positions - positions[kept[-1]], axis=1))
        distance[kept[-1]] = -1
        kept.append(int(distance.argmax()))
    return np.sort(kept)


def judged_outline(experiment: Experiment, factors: tuple[int, ...]) -> NDArray[np.float64]:
    """Object pixels whose hull every uniform thinning scans.

    Thinning by n can drop the last n - 1 rows and columns. Those that any factor up to 5 could
    drop are always left out, so that adding such a factor keeps a study's stored runs valid.
    """
    raster = raster_of(experiment)
    if raster is None:
        return experiment.centres_px
    return experiment.centres_px[_judged_frames(raster, factors)]


def _judged_frames(raster: NDArray[np.intp], factors: tuple[int, ...]) -> NDArray[np.intp]:
    rows, columns = (
        side - max(min(_USUAL_SHORTFALL_STEPS, side // 4), *((side - 1) % n for n in factors))
        for side in raster.shape
    )
    return raster[:rows, :columns].ravel()


def held_out_frames(
    experiment: Experiment, kind: str, factors: tuple[int, ...], seed: int
) -> NDArray[np.intp]:
    """Frames inside the judged area that only factor 1 would use. Empty if they are too few.

    Those of every factor up to 5 are avoided, so that adding one keeps the stored runs valid.
    """
    used = [experiment.left_out]
    for factor in {*USUAL_FACTORS, *factors} - {1}:
        with suppress(InputError):
            used.append(kept_frames(experiment, kind, factor, seed))
    free = unused_frames(experiment, used)
    if (raster := raster_of(experiment)) is not None:
        free = np.intersect1d(free, _judged_frames(raster, factors))
    count = min(round(HELD_OUT_SHARE * len(experiment.positions)), _MOST_HELD_OUT)
    chosen = np.sort(np.random.default_rng(seed).permutation(free)[:count])
    return chosen if len(chosen) >= _FEWEST_FRAMES else chosen[:0]


def unseen_scan(experiment: Experiment, held_out: NDArray[np.intp]) -> Scan:
    """The held-out frames, as they are validated on."""
    unseen = experiment.subset(held_out).start()
    # To a fifth of a pixel, frames share shifted probes, which nearly halves the cost.
    unseen.centres_px = np.round(5 * unseen.centres_px + 1e-4) / 5
    return unseen


def unused_frames(experiment: Experiment, used: list[NDArray[np.intp]]) -> NDArray[np.intp]:
    return np.setdiff1d(np.arange(len(experiment.positions)), np.concatenate(used))
