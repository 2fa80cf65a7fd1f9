"""ePIE's help with bright frames and a start that is far from right.

There the misfit is not noise, and a strong object is not what the preconditioner expects. ePIE
moves the probe and the object after every frame, and needs neither.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...model.forward import Detector
from ...model.gradients import NEITHER_HALF
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..gradient_pass import gradient_pass, rounded_shifts
from ..sweep import sweep
from ..visit import Rule

_SWEEPS_AT_ONCE, _MOST_ROUNDS = 10, 15
_STILL_FALLING = 0.97
"""In two rounds. ePIE often lingers on a plateau while it finds the probe."""
_CLEARLY_BETTER = 0.5
"""Where noise makes half of the misfit or more, nothing can win by this factor."""


def improved_by_epie(
    scans: Sequence[Scan],
    held_out: Sequence[NDArray[np.bool_]],
    update_probe: bool,
    subpixel: bool,
    seed: int,
    pool: WorkerPool,
) -> int:
    """Run ePIE on copies while it predicts this rank's `held_out` frames better and better.

    If it ends clearly ahead, put its estimate into `scans` and return its sweeps. Otherwise 0.
    """
    copies = {id(array): array.copy() for scan in scans for array in (scan.obj, scan.probe)}
    trial = [replace(s, obj=copies[id(s.obj)], probe=copies[id(s.probe)]) for s in scans]
    fitted = [scan.subset(~held) for scan, held in zip(trial, held_out, strict=True)]
    unseen = [scan.subset(held) for scan, held in zip(trial, held_out, strict=True)]
    # Threads would make the image depend on their number.
    rule, ranks = Rule(1.0, float(update_probe), photon_error=False), WorkerPool(pool.comm)
    errors = [_fourier_error(unseen, subpixel, pool)]
    for rounds in range(1, _MOST_ROUNDS + 1):
        for number in range(_SWEEPS_AT_ONCE):
            sweep(fitted, ranks, rule, (seed, rounds * _SWEEPS_AT_ONCE + number))
        errors.append(_fourier_error(unseen, subpixel, pool))
        bound = min(_STILL_FALLING * errors[max(rounds - 2, 0)], _CLEARLY_BETTER * errors[0])
        if rounds > 1 and not errors[-1] < bound:
            break
    if not errors[-1] < _CLEARLY_BETTER * errors[0]:
        return 0
    for scan, better in zip(scans, trial, strict=True):
        scan.obj[:], scan.probe[:] = better.obj, better.probe
    return rounds * _SWEEPS_AT_ONCE


def _fourier_error(scans: Sequence[Scan], subpixel: bool, pool: WorkerPool) -> float:
    total = np.zeros(1)
    for scan in scans:
        halves, shifts = np.full(len(scan.frames), NEITHER_HALF), scan.shifts_px() * subpixel
        with np.errstate(all="ignore"):
            total += gradient_pass(scan, pool, Detector(), halves, rounded_shifts(shifts))[1][
                :, 0
            ].sum()
    return float(pool.sum(total)[0])
