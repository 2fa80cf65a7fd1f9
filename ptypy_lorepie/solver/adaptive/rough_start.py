"""ePIE's help with bright frames and a start that is far from right.

There the misfit is not noise, and a strong object is not what the preconditioner expects. ePIE
moves the probe and the object after every frame, and needs neither.
"""

from collections.abc import Sequence

from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..sweep import sweep
from ..trial import Split, Variant, leads, stages
from ..visit import Rule

_SWEEPS_AT_ONCE, _MOST_ROUNDS = 10, 15
_STILL_RISING = 0.03
"""The gain of two rounds. ePIE often lingers on a plateau while it finds the probe."""
_CLEARLY_BETTER = 3.0, 0.5
"""Standard errors, and a gain. Where noise makes half of the misfit, nothing can gain as much."""


def improved_by_epie(split: Split, update_probe: bool, seed: int) -> int:
    """Try ePIE for as long as it predicts the held-out frames better and better.

    If it ends clearly ahead, put its estimate into the scans and return its sweeps. Otherwise 0.
    """
    # Threads would make the image depend on their number.
    rule, ranks = Rule(1.0, float(update_probe), photon_error=False), WorkerPool(split.pool.comm)

    def one_round(scans: Sequence[Scan], _: WorkerPool, index: int) -> None:
        for number in range(_SWEEPS_AT_ONCE):
            sweep(scans, ranks, rule, (seed, (index + 1) * _SWEEPS_AT_ONCE + number))

    scores = [split.validate(split.scans)]
    for outcome in stages(split, Variant(one_round, _MOST_ROUNDS)):
        if (latest := outcome.validation) is None:
            return 0
        scores.append(latest)
        is_ahead = leads(latest, scores[0], *_CLEARLY_BETTER)
        if len(scores) > 2 and not (is_ahead and leads(latest, scores[-3], 0, _STILL_RISING)):
            break
    if not is_ahead:
        return 0
    for scan, better in zip(split.scans, outcome.scans, strict=True):
        scan.obj[:], scan.probe[:] = better.obj, better.probe
    return outcome.sweeps * _SWEEPS_AT_ONCE
