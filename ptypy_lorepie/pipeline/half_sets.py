"""The resolution of a scan whose method makes no half phases, from an adaptive run on the side."""

from collections.abc import Callable
from dataclasses import replace

from ..output.result import HalfSets
from ..parallel.memory import Room
from ..parallel.pool import WorkerPool
from ..preparation import Experiment
from ..settings import Settings
from .solve import Run


def measure_resolution(
    experiment: Experiment,
    settings: Settings,
    pool: WorkerPool,
    on_sweep: Callable[[], object] = lambda: None,
    room: Room | None = None,
) -> HalfSets | None:
    """Every rank calls this, and gets the same curve."""
    adaptive = Settings(seed=settings.seed, refine_positions=settings.refine_positions)
    # A given start object would agree with itself wherever the frames say little.
    run = Run(replace(experiment, start_object=None), adaptive, pool, survey=False, room=room)
    while not run.finished:
        run.sweep()
        on_sweep()
    return run.result()._rings
