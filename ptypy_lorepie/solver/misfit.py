"""The residuals' mean square in three views: by scan position, detector pixel and count level."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .counting import Counting
from .departures import Departures, at_steady_current
from .selection import all_centres, by_position, even_part
from .survey.rows import Rows, all_numbers

_MOST_FRAMES, _MOST_SIDE = 2048, 64
_FEWEST_ELECTRONS = 20
"""With fewer, a mean square is uncertain by more than a quarter."""
_DIMMEST = 0.5
"""Of the mean frame's noise. A dimmer frame may owe that to chance."""
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Misfit:
    """Each view is in units of the noise's variance, so a model that fits gives 1 throughout.

    The counts per electron are not known, so that unit is the variance in a usual frame.
    """

    positions: NDArray
    """Those of the frames that were looked at, (frame, 2), like `Result.positions`."""
    by_position: NDArray
    by_pixel: NDArray
    """(row, column), perhaps binned. NaN where a pixel is masked or holds too few counts."""
    levels: NDArray
    """Counts in a pixel, rising."""
    by_level: NDArray


@dataclass(frozen=True, eq=False)
class Account:
    """The views, with what it takes to find shapes in them."""

    misfit: Misfit
    counting: Counting
    signal: NDArray
    """For each frame, the variance that the model predicts, in the unit of the views."""
    raster: NDArray | None
    """Each frame's row and its place in that row, (2, frame), if the scan has rows."""
    mean: NDArray
    """The mean frame."""
    weights: NDArray
    """The share that each pixel has in a frame's entry."""


def account_of(scan: Scan, pool: WorkerPool, subpixel: bool) -> Account:
    """Every rank calls this, and gets the same."""
    sample = Departures(even_part(scan, pool, _MOST_FRAMES), pool, subpixel, _MOST_SIDE)
    mean, deviation = sample.mean.clip(0), sample.deviation
    # A frame's noise goes with its own counts, which the current and the dark field change.
    weights = mean / deviation**2
    due = float(weights.sum(dtype=float)) or 1.0
    noise = (1 + np.tensordot(sample.measured, 1 / deviation) / due).clip(_DIMMEST)
    measured = at_steady_current(sample.measured, mean / deviation)
    predicted = at_steady_current(sample.predicted, mean / deviation)
    residuals = measured - predicted
    own = np.array([np.einsum("fyx,fyx->f", each, each) for each in (residuals, predicted)], float)
    centres = all_centres(sample.scan, pool)
    order = by_position(centres)
    left, signal = np.concatenate(pool.gather(own / noise), axis=1)[:, order]
    usual = float(np.median(left)) or 1.0
    gain = usual / due

    measured *= deviation
    residuals *= deviation
    counting, counts = Counting.of(measured, residuals, mean, pool), mean * len(left)
    by_pixel = counting.squares / (gain * mean + _TINY)
    misfit = Misfit(
        positions=scan.origin + centres[order] * scan.pixel_size,
        by_position=left / usual,
        by_pixel=np.where(counts > _FEWEST_ELECTRONS * gain, by_pixel, np.nan),
        levels=counting.levels / sample.binning**2,
        by_level=counting.variances / gain,
    )
    raster = _raster(scan, all_numbers(sample.scan, pool)[order], pool)
    return Account(misfit, counting, signal / usual, raster, mean, weights / due)


def _raster(scan: Scan, numbers: NDArray, pool: WorkerPool) -> NDArray | None:
    if scan.nominal_px is not None:
        scan = replace(scan, centres_px=scan.nominal_px)
    if not (rows := Rows.of(scan, pool)):
        return None
    index = rows.index(numbers)
    return np.array([index, numbers - rows.firsts[index]])
