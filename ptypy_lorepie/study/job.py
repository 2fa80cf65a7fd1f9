"""One whole study: check, prepare, make the reference, tune, ablate, publish."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ..atomic import write_all
from ..errors import DivergenceError, InputError
from ..messages import counted
from ..metrics.area import scanned_area
from ..metrics.comparison import Judge
from ..output import ptyr_writer
from ..parallel.collective import on_each_rank, on_first_rank
from ..parallel.memory import Room, solver_bytes
from ..parallel.pool import WorkerPool, allowed_cores
from ..pipeline.checkpoints import do_once
from ..pipeline.methods import build_method
from ..pipeline.progress import Progress
from ..preparation import Experiment, prepare
from ..settings import Settings
from ..simulation.scan import Simulation
from . import difference_map, references, subsampling
from .ablations import ablate
from .findings import Findings, Study, sampling_of
from .plan import Plan
from .publish import publish
from .runner import TrialRunner
from .store import Store, digest
from .tuning import TUNED_SETTINGS, most_sweeps, tune

# A trial's own object, and the copies that aligning and scoring it make.
_OBJECTS_PER_TRIAL = 3


def run_plan(
    data: Any, folder: Path, plan: Plan, settings: Settings, comm: Any, shown: bool
) -> Study:
    pool = WorkerPool(comm, settings.workers or (allowed_cores() if comm is None else 1))
    progress, store = Progress(shown, pool.rank == 0), Store(folder)
    fixed = {name: settings.value(name) for name in TUNED_SETTINGS}
    fixed = {name: value for name, value in fixed.items() if value is not None}
    _check(plan, settings, fixed, store, pool)
    # Each core runs a trial, so BLAS threads would oversubscribe the cores.
    with threadpool_limits(1):
        experiment = _prepare(data, settings, pool, progress)
        kept = {
            factor: subsampling.kept_frames(experiment, plan.subsampling, factor, settings.seed)
            for factor in plan.factors
        }
        on_each_rank(pool, lambda: _require_room(experiment, kept, pool))
        builder = references.ReferenceBuilder(plan, settings.seed, store, pool, progress)
        # Ranks may measure the geometry differently in the last digits, and must still agree.
        data_key = on_first_rank(pool, lambda: _digest_of(experiment))
        reference = _reference(builder, data, experiment, data_key, list(kept.values()))
        judge = _judge(reference, experiment, plan)
        basis = on_first_rank(
            pool, lambda: digest(data_key, judge.reference, judge.mask, judge.corner)
        )
        _start_folder(reference, store, pool)

        scans = {factor: experiment.subset(frames) for factor, frames in kept.items()}
        keys = {factor: digest(basis, frames) for factor, frames in kept.items()}
        runner = TrialRunner(scans, keys, judge, plan.metric, settings.seed, store, pool, progress)
        tuned = tune(runner, plan, fixed, settings.iterations)
        if not tuned.best:
            raise DivergenceError("Every run diverged. Lower the steps, and check the geometry.")
        ablations = ablate(runner, plan, tuned, fixed, most_sweeps("lorepie", settings.iterations))
        sampling = {n: sampling_of(experiment, n, len(frames)) for n, frames in kept.items()}
        findings = Findings(
            _name(data),
            plan,
            experiment,
            reference,
            tuned,
            sampling,
            ablations,
            settings,
            judge.blank_ssim(),
        )
        do_once(pool, lambda: publish(findings, runner, folder))

    best = findings.furthest()
    progress.say(
        f"Made {counted(runner.computed, 'run')}, and reused {runner.reused}.", findings.answer
    )
    if best is not None:
        progress.say(f"Its settings: {findings.flags(best)}")
    progress.warn(*findings.warnings)
    progress.say(f"Wrote {folder / 'report.html'}, {folder / 'results.csv'} and the figures.")
    described = [findings.described(row) for row in ablations]
    return Study(findings.answer, best, findings.rows, described, folder)


def _check(
    plan: Plan, settings: Settings, fixed: dict[str, Any], store: Store, pool: WorkerPool
) -> None:
    """The checks that need no frames."""
    build_method(replace(settings, method="lorepie").for_method())
    if fixed and plan.methods == ("adaptive",) and not plan.ablations:
        replace(settings, method="adaptive").for_method()
    do_once(pool, store.check)
    if plan.reference == "paper":
        on_each_rank(pool, difference_map.ptypy_version)


def _name(data: Any) -> str:
    if isinstance(data, str | os.PathLike):
        return Path(data).name
    return "this simulated scan" if isinstance(data, Simulation) else "this scan"


def _prepare(data: Any, settings: Settings, pool: WorkerPool, progress: Progress) -> Experiment:
    """All frames on every rank, since a rank does whole runs."""
    progress.say(f"Reading {_name(data)}")
    frames = data.frames if isinstance(data, Simulation) else data
    experiment = on_each_rank(pool, lambda: prepare(frames, settings))
    progress.say(*experiment.notes, *experiment.lines())
    progress.warn(*experiment.warnings)
    return experiment


def _require_room(experiment: Experiment, kept: dict[int, NDArray], pool: WorkerPool) -> None:
    copied = sum(len(frames) for factor, frames in kept.items() if factor > 1)
    modes, side, _ = experiment.probe.shape
    run = solver_bytes(math.prod(experiment.object_shape), side, modes)
    Room.measure(pool).require(
        copied * experiment.frames[0].nbytes + pool.workers * _OBJECTS_PER_TRIAL * run,
        "the thinned scans and their runs",
        "Use a larger --bin, or fewer --workers or ranks on each node.",
    )


def _digest_of(experiment: Experiment) -> str:
    return digest(
        experiment.frames,
        experiment.own,
        experiment.centres_px,
        experiment.mask,
        experiment.mean_frame,
        experiment.probe,
        experiment.start_object,
        experiment.object_shape,
        experiment.pixel_size,
    )


def _reference(
    builder: references.ReferenceBuilder,
    data: Any,
    experiment: Experiment,
    data_key: str,
    used: list[NDArray],
) -> references.Reference:
    source = builder.plan.reference
    if isinstance(source, Path):
        return references.of_file(source, experiment)
    if source == "truth":
        return references.of_truth(data, experiment)
    if source == "paper":
        return builder.paper(experiment, data_key)
    return builder.independent(experiment, data_key, subsampling.unused_frames(experiment, used))


def _judge(reference: references.Reference, experiment: Experiment, plan: Plan) -> Judge:
    outline = subsampling.judged_outline(experiment, plan.factors)
    mask = scanned_area(outline, experiment.object_shape) & reference.covered
    if not mask.any():
        raise InputError("The reference covers none of the scan. Give one of the same geometry.")
    return Judge(reference.obj, mask, experiment.pixel_size)


def _start_folder(reference: references.Reference, store: Store, pool: WorkerPool) -> None:
    """Create the folder, and save the reference now in case the study is interrupted."""

    def write() -> None:
        store.create()
        if reference.made is not None:
            write_all({store.folder / "reference.ptyr": ptyr_writer.encode(reference.made)})

    do_once(pool, write)
