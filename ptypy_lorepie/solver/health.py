"""Notice a reconstruction that has run away, on every rank at once, and say why."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..errors import DivergenceError, InputError
from ..model.scan import Scan
from ..parallel.pool import WorkerPool

NOT_FINITE = "The frames hold NaN or infinite values. Mask or replace those pixels."
_RUNAWAY = 100
"""An error this many times both the first sweep's and the counts themselves is not coming back."""


def checked_error(
    scans: Sequence[Scan],
    errors: Sequence[NDArray],
    pool: WorkerPool,
    first_error: float,
    mend: str,
) -> float:
    """The sweep's mean Fourier error. `first_error` is infinite during the first sweep."""
    with np.errstate(all="ignore"):
        # A sum is finite only if every pixel is, and costs no temporary.
        estimate = sum(abs(scan.obj.sum()) + abs(scan.probe.sum()) for scan in scans)
        local = [sum(rows[:, 0].sum() for rows in errors), sum(map(len, errors)), estimate]
        total, frames, estimate = pool.sum(np.array(local, float))
    error = total / max(frames, 1)
    if np.isfinite(error + estimate) and error <= _RUNAWAY * first_error:
        return error
    counts = pool.sum(np.array([_summed_mean_counts(scans)]))[0] / max(frames, 1)
    if not np.isfinite(counts):
        raise InputError(NOT_FINITE)
    if np.isfinite(error + estimate) and error <= _RUNAWAY * counts:
        return error
    cause = "grew out of all bounds" if np.isfinite(error + estimate) else "is no longer finite"
    raise DivergenceError(
        f"The reconstruction diverged: its error {cause}. {mend}, and check that the start probe "
        "and object are finite and not zero."
    )


def _summed_mean_counts(scans: Sequence[Scan]) -> float:
    total = 0.0
    for scan in scans:
        for number, frame in enumerate(scan.frames):
            mask = scan.mask(number)
            total += np.sum(frame, dtype=float, where=True if mask is None else mask) / frame.size
    return total
