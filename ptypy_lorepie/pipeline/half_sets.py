"""Reconstruct two independent halves of the frames, to measure the resolution."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count

import numpy as np
from numpy.typing import NDArray

from ..findings import run as say
from ..metrics.half_sets import can_split, correlate_halves, significant, split
from ..model.scan import Scan
from ..output.result import HalfSets
from ..parallel.pool import WorkerPool
from ..preparation import Experiment
from ..settings import Settings
from ..solver.adaptive.method import Adaptive
from ..solver.method import Method
from ..solver.positions import RefiningPositions
from .methods import build_method


def measure_resolution(
    experiment: Experiment,
    settings: Settings,
    pool: WorkerPool,
    on_sweep: Callable[[Scan, int], object] | None = None,
) -> HalfSets:
    """Every rank calls this, and gets the same curve."""
    used = np.setdiff1d(np.arange(len(experiment.positions)), experiment.left_out)
    centres = experiment.centres_px[used]
    if not can_split(centres):
        nothing = np.zeros(0)
        return HalfSets(nothing, nothing, nothing, None, (say.too_small_to_halve().message,))
    settings = settings.for_method()
    first, second = (
        _reconstruct(
            experiment.subset(used[half]).start(),
            settings,
            settings.seed + number,
            pool,
            on_sweep,
        )
        for number, half in enumerate(split(centres, np.random.default_rng(settings.seed)))
    )
    rings = correlate_halves(first, second, centres)
    period = rings.resolution_px if significant(rings) else None
    return HalfSets(
        rings.frequency / experiment.pixel_size,
        rings.correlation,
        rings.half_bit,
        None if period is None else period * experiment.pixel_size,
        (say.half_sets_made().message,),
    )


def _reconstruct(
    scan: Scan,
    settings: Settings,
    seed: int,
    pool: WorkerPool,
    on_sweep: Callable[[Scan, int], object] | None,
) -> NDArray:
    """Find the half's own probe with the prior's help, then make its object anew without it."""
    sweeps = count()

    def errors_of(method: Method) -> Iterator[float]:
        scan.obj[:] = 1  # A given start object would agree with itself.
        for index in range(settings.value("iterations")):
            (errors,) = method.sweep([scan], pool, index)
            if on_sweep is not None:
                on_sweep(scan, next(sweeps))
            total, frames = pool.sum(np.array([errors[:, 0].sum(), len(errors)]))
            yield total / frames
            if method.finished:
                return

    as_set = build_method(replace(settings, method="adaptive"))
    assert isinstance(as_set, Adaptive)
    adaptive = replace(as_set, seed=seed, hold_out=False)
    guided: Method = adaptive
    if settings.refine_positions:
        scan.nominal_px, guided = scan.centres_px.copy(), RefiningPositions(guided)
    *_, noise_level = errors_of(guided)
    parts = replace(adaptive.parts, denoiser=None, transfer=False)
    for error in errors_of(replace(adaptive, update_probe=False, parts=parts)):
        if error <= noise_level:  # To fit any better would be to fit noise.
            break
    return scan.obj if scan.slices > 1 else scan.obj[0]
