"""Preparation that settles what the bright field leaves open by small reconstructions."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from . import preparation
from .model.scan import Scan
from .parallel.pool import WorkerPool
from .solver.adaptive.method import Adaptive
from .solver.adaptive.parts import Parts
from .solver.trial import Outcome, Split, Variant, trial
from .solver.validation import HELD_OUT_SHARE

_SWEEPS = 5  # The score and the skewness are near their final values by then.


def fit_and_validate(scan: Scan, places: NDArray) -> Outcome | None:
    """Alone and with a fixed seed, so that every run finds the same.

    Rival geometries share the frames' `places` in the scan, and so the frames that are held out.
    """
    unturned, count = replace(scan, centres_px=places / scan.pixel_size), len(places)
    rng = np.random.default_rng(0)
    held_out = rng.permutation(count) < HELD_OUT_SHARE * count
    split = Split([unturned], [held_out], WorkerPool(), subpixel=True)
    # The positivity prior would put in the sign that is to be tested.
    method = Adaptive(most_sweeps=_SWEEPS, hold_out=False, parts=Parts(positivity=False))
    return trial(split, Variant(method.sweep, _SWEEPS, lambda _: [scan]))


prepare = partial(preparation.prepare, solver=fit_and_validate)
