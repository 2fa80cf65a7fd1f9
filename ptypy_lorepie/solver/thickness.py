"""A specimen's thickness, by trials."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..model.instrument import Estimate
from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .adaptive.method import Adaptive
from .selection import cropped
from .slices import MOST_SLICES, probe_depth_of_field, sliced, slices_needed
from .trial import Split, Variant, leads, trial
from .validation import Validation

FEWEST_FRAMES = 40
_TRIAL_FRAMES, _TRIAL_SWEEPS, _ONE_HELD_OUT_IN = 400, 10, 5
_CHECKED_FRAMES, _CHECK_SWEEPS = 256, 5
_ALWAYS_TRIED = (1, 2, 4)
"""In depths of field. Two layers far apart gain nothing from a thickness that reaches neither."""
_CLEARLY, _SURELY = 3.0, 4.5
"""In standard errors. On the check's 50 frames, Student's t makes the second one five."""
_ENOUGH = 0.97
"""Of the greatest gain. Too much thickness costs little, since the outer slices can stay empty."""
_WORTH_SLICES = 0.08
"""Of the score, or of what it lacks of 1. Half a depth of field gains up to 5%, and two 14%."""


def is_thick(scan: Scan, pool: WorkerPool, subpixel: bool) -> bool:
    """Whether slices would do clearly better than the single one of a finished scan."""
    if sum(pool.gather(len(scan.frames))) < FEWEST_FRAMES:
        return False
    split = _middle(scan, _CHECKED_FRAMES, pool, subpixel)
    (middle,) = split.scans
    middle.obj[:] = 1
    middle.instrument = scan.instrument.copy(aberrations=Estimate(None, "given"))
    method, depth = Adaptive(subpixel=subpixel), probe_depth_of_field(scan)
    thin, thick = (_tried(split, depth, method, _CHECK_SWEEPS, depths) for depths in (0, 1.5))
    return thin is not None and leads(thick, thin, _SURELY, _WORTH_SLICES)


def find_thickness(scan: Scan, depth: float, method: Adaptive, pool: WorkerPool) -> float:
    """The least that predicts unseen frames about as well as any, in short runs on the middle.

    It is 0 unless some thickness does clearly better than none. `depth` is that of the field.
    """
    split = _middle(scan, _TRIAL_FRAMES, pool, subpixel=True)
    tried = partial(_tried, split, depth, method, _TRIAL_SWEEPS)
    trials = {float(depths): tried(depths) for depths in (0, *_ALWAYS_TRIED)}

    def score(depths: float) -> float:
        found = trials[depths]
        return found.score if found else 0.0

    while (best := max(trials, key=score)) == max(trials) and slices_needed(best, 1) < MOST_SLICES:
        trials[2 * best] = tried(2 * best)
    if not leads(trials[best], trials[0], _CLEARLY):
        return 0.0
    for depths in (0.7 * best, 1.4 * best) if best < max(trials) else (0.7 * best,):
        trials[depths] = tried(depths)
    known, fine = sorted(trials), np.linspace(0, max(trials), 1000)
    gains = np.interp(fine, known, [score(each) - score(0) for each in known])
    return float(fine[np.argmax(gains >= _ENOUGH * gains.max())] * depth)


def _middle(scan: Scan, frames: int, pool: WorkerPool, subpixel: bool) -> Split:
    split = Split.of_middle([scan], pool, frames, _ONE_HELD_OUT_IN, subpixel=subpixel)
    split.scans = cropped(split.scans, pool)
    return split


def _tried(
    split: Split, depth: float, method: Adaptive, sweeps: int, depths: float
) -> Validation | None:
    """A short run, as thick as so many `depths` of field."""

    def start(scans: Sequence[Scan]) -> list[Scan]:
        return [sliced(scan, max(slices_needed(depths, 1), 1), depths * depth) for scan in scans]

    outcome = trial(split, Variant(replace(method, hold_out=False).sweep, sweeps, start))
    return outcome.validation if outcome else None
