"""A specimen's thickness, by validation. Lengths are distances as `fresnel` takes them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from ..errors import DivergenceError
from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .method import Method
from .slices import MOST_SLICES, sliced, slices_needed
from .validation import Validation, by_position, central_part, cropped, own_part, validate

FEWEST_FRAMES = 40
_TRIAL_FRAMES, _TRIAL_SWEEPS, _HELD_OUT_ONE_IN = 400, 10, 5
_ALWAYS_TRIED = (1, 2, 4)
"""In depths of field. Two layers far apart gain nothing from a thickness that reaches neither."""
_CLEARLY = 3.0
"""In standard errors."""
_ENOUGH = 0.97
"""Of the greatest gain. Too much thickness costs little, since the outer slices can stay empty."""


def find_thickness(
    scan: Scan, depth_px2: float, make_method: Callable[[], Method], pool: WorkerPool
) -> float:
    """The least that predicts unseen frames about as well as any, in short runs on the middle.

    It is 0 unless some thickness does clearly better than none. `depth_px2` is that of the field.
    """
    middle = cropped(central_part(scan, pool, _TRIAL_FRAMES), pool)
    order = by_position(np.concatenate(pool.gather(middle.centres_px)))
    held = np.isin(
        range(len(order)), np.random.default_rng(0).permutation(order)[::_HELD_OUT_ONE_IN]
    )
    held = own_part(held, middle, pool)

    def trial(depths: float) -> Validation | None:
        start = replace(middle, obj=middle.obj.copy(), probe=middle.probe.copy())
        start = sliced(start, max(slices_needed(depths, 1), 1), depths * depth_px2)
        fitted, method = start.subset(~held), make_method()
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                for index in range(_TRIAL_SWEEPS):
                    method.sweep([fitted], pool, index)
        except DivergenceError:
            return None
        return validate([replace(start.subset(held), blur_px=fitted.blur_px)], pool)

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
    gains = PchipInterpolator(tried, [score(each) - score(0) for each in tried])(fine)
    return float(fine[np.argmax(gains >= _ENOUGH * gains.max())] * depth_px2)
