"""Whether a specimen is thick, and how thick if it has no columns, by trials."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...model.instrument import Estimate
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..regridding import emptied
from ..selection import on_few_shifts
from ..slices import as_columns, probe_depth_of_field, sliced, slices_needed
from ..terms.depth import Thickness
from ..terms.surveyed import Evidence
from ..trial import Split, leads
from ..validation import validate
from .rivals import CLEARLY, middle_of, tried

FEWEST_FRAMES = 40
TRIED_DEPTHS = 1.5
"""Of field."""
_WORTH_SLICES = 0.08
"""Of the score, or of what it lacks of 1. Half a depth of field gains up to 5%, and two 14%."""
_MOST_IN_COLUMNS = 0.95
_RUNG, _LADDER_SWEEPS, _LADDER_ERROR = 1.5, 10, 0.2
_ENOUGH = 0.97
"""Of the greatest gain. Too much thickness costs little, since the outer slices can stay empty."""


def shows_depth(scan: Scan, pool: WorkerPool, subpixel: bool) -> bool:
    """`is_thick`, tried once in a run."""
    if scan.instrument.shown("thickness") is None:
        scan.instrument.note_shown("thickness", is_thick(scan, pool, subpixel))
    return bool(scan.instrument.shown("thickness"))


def is_thick(scan: Scan, pool: WorkerPool, subpixel: bool) -> bool:
    """Whether slices do clearly better than one, and either by much or while still too thin."""
    if sum(pool.gather(len(scan.frames))) < FEWEST_FRAMES:
        return False
    split = _empty_middle(scan, pool, subpixel)
    count, thickness = slices_needed(TRIED_DEPTHS, 1), TRIED_DEPTHS * probe_depth_of_field(scan)
    thin, thick = tried(split), tried(split, lambda each: sliced(each, count, thickness))
    if not (thin and thick):
        return False
    if not leads(thick.validation, thin.validation, CLEARLY):
        return False
    if leads(thick.validation, thin.validation, CLEARLY, _WORTH_SLICES):
        return True
    term = Thickness()
    more, _ = Evidence.of(split.unseen(thick.scans)[0], [term], pool).more(term)
    return bool(more.item() > 0)


def has_layers(unseen: Scan, pool: WorkerPool, subpixel: bool) -> bool:
    """Whether the slices predict far better than columns would, as in an amorphous specimen."""
    unseen = on_few_shifts(unseen)
    free, columns = (validate(each, pool, subpixel) for each in (unseen, as_columns(unseen)))
    return leads(free, columns, CLEARLY) and columns.score < _MOST_IN_COLUMNS * free.score


def with_layers(scan: Scan, pool: WorkerPool, subpixel: bool, most_slices: int) -> Scan:
    """Empty, and as thin as predicts unseen frames about as well as any thickness in a trial.

    The projection of such a specimen adapts to any thickness, so the score test cannot find it.
    """
    split, depth = _empty_middle(scan, pool, subpixel), probe_depth_of_field(scan)

    def at(depths: float, some: Scan) -> Scan:
        return Thickness().at(some, np.array([depths**2]), pool)

    def score(depths: float) -> float:
        outcome = tried(split, partial(at, depths), _LADDER_SWEEPS)
        return outcome.validation.score if outcome and outcome.validation else 0.0

    rungs, scores = [0.0, TRIED_DEPTHS], [score(0.0), score(TRIED_DEPTHS)]
    while scores[-1] - scores[0] > (scores[-2] - scores[0]) / _ENOUGH or len(rungs) < 3:
        if slices_needed(_RUNG * rungs[-1], 1) > most_slices:
            break
        rungs.append(_RUNG * rungs[-1])
        scores.append(score(rungs[-1]))
    fine = np.linspace(1, rungs[-1], 1000)
    gains = np.interp(fine, rungs, np.subtract(scores, scores[0]))
    depths = float(fine[np.argmax(gains >= _ENOUGH * gains.max())])
    found = at(depths, emptied(scan))
    found.instrument.measured("thickness", depths * depth, _LADDER_ERROR * depths * depth)
    found.instrument.measured("layers", True)
    return found


def _empty_middle(scan: Scan, pool: WorkerPool, subpixel: bool) -> Split:
    held = scan.instrument.copy(aberrations=Estimate(None, "given"))
    split = middle_of(replace(scan, instrument=held), pool, subpixel)
    split.scans[0].obj[:] = 1
    return split
