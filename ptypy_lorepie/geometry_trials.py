"""Preparation that settles what the bright field leaves open by small reconstructions."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from . import preparation
from .errors import DivergenceError
from .model.scan import Scan
from .parallel.pool import WorkerPool
from .solver.adaptive.method import Adaptive
from .solver.adaptive.parts import Parts
from .solver.validation import HELD_OUT_SHARE, Validation, departures

_SWEEPS = 5  # The score and the skewness are near their final values by then.


def fit_and_validate(scan: Scan) -> Validation | None:
    """Reconstruct in place, alone and with a fixed seed, so that every run finds the same."""
    pool, count = WorkerPool(), len(scan.frames)
    # By number, not by position: rival geometries must be scored on the same frames, in one order.
    held_out: NDArray = np.random.default_rng(0).permutation(count) < HELD_OUT_SHARE * count
    # The positivity prior would put in the sign that is to be tested.
    method = Adaptive(most_sweeps=_SWEEPS, hold_out=False, parts=Parts(positivity=False))
    fitted = [scan.subset(~held_out)]
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            for index in range(_SWEEPS):
                method.sweep(fitted, pool, index)
    except DivergenceError:
        return None
    measured, (predicted,) = departures(scan.subset(held_out), [scan.obj], pool)
    pairs = (predicted, measured), (predicted, predicted), (measured, measured)
    sums = np.stack([np.einsum("fp,fp->f", *pair, dtype=float) for pair in pairs], axis=1)
    return Validation(sums) if np.isfinite(sums).all() else None


prepare = partial(preparation.prepare, solver=fit_and_validate)
