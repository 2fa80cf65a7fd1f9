"""A specimen's thickness, by validation. Lengths are distances as `fresnel` takes them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft

from ..errors import DivergenceError
from ..model.forward import power
from ..model.scan import FarField, Scan
from ..parallel.pool import WorkerPool
from .adaptive.method import Adaptive
from .adaptive.parts import Parts
from .method import Method
from .slices import MOST_SLICES, depth_of_field_px2, sliced, slices_needed
from .validation import (
    Validation,
    by_position,
    central_part,
    cropped,
    departures,
    own_part,
    validate,
)

FEWEST_FRAMES = 40
_TRIAL_FRAMES, _TRIAL_SWEEPS, _HELD_OUT_ONE_IN = 400, 10, 5
_GLIMPSED_FRAMES, _CHECKED_FRAMES, _CHECK_SWEEPS = 48, 256, 5
_ALWAYS_TRIED = (1, 2, 4)
"""In depths of field. Two layers far apart gain nothing from a thickness that reaches neither."""
_CLEARLY, _SURELY = 3.0, 5.0
"""In standard errors."""
_ENOUGH = 0.97
"""Of the greatest gain. Too much thickness costs little, since the outer slices can stay empty."""
_WORTH_SLICES = 0.08
"""Of the score, or of what it lacks of 1. Half a depth of field gains up to 5%, and two 14%."""
_LEAST_SHARE = 0.3


def seems_thick(scan: Scan, pool: WorkerPool, subpixel: bool) -> bool:
    """Whether a finished single slice should have been several."""
    if len(scan.obj) > 1 or not isinstance(scan.optics, FarField):
        return False
    if sum(pool.gather(len(scan.frames))) < FEWEST_FRAMES:
        return False
    depth = depth_of_field_px2(fft.fftshift(power(fft.fft2(scan.probe)).sum(axis=0)))
    if _share_of_spreading(scan, depth, pool, subpixel) < _LEAST_SHARE:
        return False
    middle = cropped(central_part(scan, pool, _CHECKED_FRAMES), pool)
    middle.obj[:] = 1
    method = partial(
        Adaptive,
        subpixel=subpixel,
        hold_out=False,
        parts=Parts(aberrations=False),
        blur_px=scan.blur_px,
    )
    thin, thick = (_trial(middle, depth, method, _CHECK_SWEEPS, pool, each) for each in (0, 1.5))
    if thin is None or thick is None:
        return False
    lead, error = thick.lead_over(thin)
    return lead > max(_SURELY * error, _WORTH_SLICES * min(thin.score, 1 - thin.score))


def _share_of_spreading(scan: Scan, depth_px2: float, pool: WorkerPool, subpixel: bool) -> float:
    """How much the frames hold of the change that spreading the object over `depth_px2` makes.

    That spares most thin specimens the trials. An object that has fitted noise shows a share too.
    """
    few = cropped(central_part(scan, pool, _GLIMPSED_FRAMES), pool)
    spread = sliced(few, 2, depth_px2)
    measured, (thin,) = departures(few, [few.obj], pool, subpixel)
    _, (thick,) = departures(spread, [spread.obj], pool, subpixel)
    terms = np.reshape([thick - thin, thin, measured], (3, thin.size))
    products = pool.sum((terms[:2] @ terms.T).astype(float))
    return float(np.linalg.lstsq(products[:, :2], products[:, 2])[0][0])


def find_thickness(
    scan: Scan, depth_px2: float, make_method: Callable[[], Method], pool: WorkerPool
) -> float:
    """The least that predicts unseen frames about as well as any, in short runs on the middle.

    It is 0 unless some thickness does clearly better than none. `depth_px2` is that of the field.
    """
    middle = cropped(central_part(scan, pool, _TRIAL_FRAMES), pool)
    trial = partial(_trial, middle, depth_px2, make_method, _TRIAL_SWEEPS, pool)
    trials = {float(depths): trial(depths) for depths in (0, *_ALWAYS_TRIED)}

    def score(depths: float) -> float:
        found = trials[depths]
        return found.score if found else 0.0

    while (best := max(trials, key=score)) == max(trials) and slices_needed(best, 1) < MOST_SLICES:
        trials[2 * best] = trial(2 * best)
    thick, thin = trials[best], trials[0]
    lead, error = thick.lead_over(thin) if thick and thin else (score(best), 0.0)
    if lead <= _CLEARLY * error:
        return 0.0
    for depths in (best * 0.7, best * 1.4)[: 1 + (best < max(trials))]:
        trials[depths] = trial(depths)
    tried, fine = sorted(trials), np.linspace(0, max(trials), 1000)
    gains = np.interp(fine, tried, [score(each) - score(0) for each in tried])
    return float(fine[np.argmax(gains >= _ENOUGH * gains.max())] * depth_px2)


def _trial(
    scan: Scan,
    depth_px2: float,
    make_method: Callable[[], Method],
    sweeps: int,
    pool: WorkerPool,
    depths: float,
) -> Validation | None:
    """A short run on a copy of `scan`, as thick as so many `depths` of field."""
    order = by_position(np.concatenate(pool.gather(scan.centres_px)))
    held_out = np.zeros(len(order), bool)
    held_out[np.random.default_rng(0).permutation(order)[::_HELD_OUT_ONE_IN]] = True
    held_out = own_part(held_out, scan, pool)
    start = replace(scan, obj=scan.obj.copy(), probe=scan.probe.copy())
    start = sliced(start, max(slices_needed(depths, 1), 1), depths * depth_px2)
    fitted, method = start.subset(~held_out), make_method()
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            for index in range(sweeps):
                method.sweep([fitted], pool, index)
    except DivergenceError:
        return None
    return validate([replace(start.subset(held_out), blur_px=fitted.blur_px)], pool)
