"""The residuals' mean square in three views: by scan position, detector pixel and count level."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .departures import Departures
from .selection import all_centres, even_part

MOST_FRAMES, MOST_SIDE = 2048, 64
_LEVELS = 24
_FEWEST_ELECTRONS = 20
"""With fewer, a mean square is uncertain by more than a quarter."""
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Misfit:
    """Each view is in units of the noise's variance, so a model that fits gives 1 throughout."""

    positions: NDArray
    """Those of the frames that were looked at, (frame, 2), like `Result.positions`."""
    by_position: NDArray
    by_pixel: NDArray
    """(row, column), perhaps binned. NaN where a pixel is masked or holds too few counts."""
    levels: NDArray
    """Counts in a pixel, rising."""
    by_level: NDArray


def misfit_of(scan: Scan, pool: WorkerPool, subpixel: bool) -> Misfit:
    """Every rank calls this, and gets the same."""
    sample = Departures(even_part(scan, pool, MOST_FRAMES), pool, subpixel, MOST_SIDE)
    counted = sample.measured != 0
    squares = ((sample.measured - sample.predicted) * sample.deviation) ** 2
    expected = (sample.predicted * sample.deviation + sample.mean).clip(0) * counted
    weights = sample.deviation**-2
    own = np.stack([np.tensordot(each, weights) for each in (squares, expected)], axis=1)
    left, due = np.concatenate(pool.gather(own)).T
    gain = float(np.median(left / (due + _TINY))) or 1.0

    in_pixel = pool.sum(np.array([each.sum(axis=0, dtype=float) for each in (squares, expected)]))
    top = max(pool.gather(float(expected.max(initial=_TINY))))
    band = (np.sqrt(expected / top) * _LEVELS).astype(np.intp).ravel()
    sums = [np.bincount(band, each.ravel(), _LEVELS + 1) for each in (squares, expected, counted)]
    in_band = pool.sum(np.array(sums))
    filled = in_band[1] > _FEWEST_ELECTRONS * gain
    filled &= in_band[2] > _FEWEST_ELECTRONS
    by_pixel = in_pixel[0] / (gain * in_pixel[1] + _TINY)

    centres = all_centres(sample.scan, pool)
    order = np.lexsort(centres.round(3).T)
    return Misfit(
        positions=(scan.origin + centres * scan.pixel_size)[order],
        by_position=(left / (gain * due + _TINY))[order],
        by_pixel=np.where(in_pixel[1] > _FEWEST_ELECTRONS * gain, by_pixel, np.nan),
        levels=in_band[1, filled] / in_band[2, filled] / sample.binning**2,
        by_level=in_band[0, filled] / (gain * in_band[1, filled]),
    )
