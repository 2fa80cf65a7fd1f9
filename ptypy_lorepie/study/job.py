"""One whole study: check, prepare, make the reference, tune, ablate, publish."""

import math
import os
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from ..atomic import write_all
from ..compat.studies import format_one, unrecorded
from ..errors import DivergenceError, InputError
from ..findings import counted
from ..metrics.area import scanned_area
from ..metrics.comparison import Judge
from ..model.packed import PackedFrames
from ..output import ptyr_writer
from ..output.inputs import spare_inputs
from ..output.lock import locked
from ..parallel.collective import on_each_rank, on_first_rank
from ..parallel.memory import Room
from ..parallel.pool import WorkerPool, allowed_cores
from ..pipeline import signals
from ..pipeline.identity import of_settings
from ..pipeline.methods import build_method
from ..pipeline.one_job import require_one_job
from ..pipeline.progress import Progress
from ..preparation import Experiment, prepare
from ..preparation.footprint import Footprint, Grids
from ..settings import Settings
from ..simulation.scan import Simulation
from . import difference_map, identity, references, subsampling
from .ablations import ablate
from .findings import Findings, Study, sampling_of
from .plan import VALIDATION, Plan
from .publish import publish, published_files
from .runner import TrialRunner
from .stopping import Stop
from .store import Store, digest
from .trial import Trial
from .tuning import TUNED_SETTINGS, first_trials, most_sweeps, tune

# A trial's own object, and the copies that aligning and scoring it make.
_OBJECTS_PER_TRIAL = 3


def run_plan(
    data: Any, folder: Path, plan: Plan, settings: Settings, comm: Any, shown: bool
) -> Study:
    pool = WorkerPool(comm, settings.workers or (allowed_cores() if comm is None else 1))
    progress, store = Progress(shown, pool.rank == 0), Store(folder)
    fixed = {name: settings.value(name) for name in TUNED_SETTINGS}
    fixed = {name: value for name, value in fixed.items() if value not in (None, "auto")}
    frames = data.frames if isinstance(data, Simulation) else data
    # Nodes may differ in their cores, which changes no run of a study.
    require_one_job(pool, frames, folder, (plan, of_settings(settings, WorkerPool())))
    # Each core runs a trial, so BLAS threads would oversubscribe the cores.
    with threadpool_limits(1), signals.stop_request() as request, ExitStack() as held:
        stop = Stop(request, pool, folder)
        _check(plan, settings, fixed)
        on_first_rank(pool, lambda: _claim(store, frames, plan, settings, held))
        if plan.reference == "paper":
            on_each_rank(pool, lambda: difference_map.require_ptypy(pool))
        progress.say(f"Reading {_name(data)}")
        experiment, data_name, notes = _prepare(frames, settings, plan, store, pool, progress)
        progress.say(*experiment.notes, *experiment.lines())
        progress.warn(*experiment.warnings)
        store = on_first_rank(
            pool, lambda: format_one.with_former_names(store, experiment, data_name)
        )
        kept = {
            factor: subsampling.kept_frames(experiment, plan.subsampling, factor, settings.seed)
            for factor in plan.factors
        }
        on_each_rank(pool, lambda: _require_room(experiment, kept, pool))
        builder = references.ReferenceBuilder(plan, settings.seed, store, pool, progress, stop)
        reference = builder.build(data, experiment, data_name, list(kept.values()))
        judge = _judge(reference, experiment, plan)
        area = digest(data_name, reference.shares_noise, judge.mask, judge.corner)
        basis = on_first_rank(pool, lambda: store.name_of(area, reference.obj))
        runner = TrialRunner(
            experiment, kept, basis, judge, plan.metric, settings.seed, store, pool, progress, stop
        )
        first = first_trials(plan, fixed, settings.iterations)
        runner, why = _with_metric(runner, plan, first)
        runner, why = format_one.continued(runner, why, plan, first, data_name)
        plan, notes = replace(plan, metric=runner.metric), notes + why
        progress.say(*notes)
        on_first_rank(pool, lambda: _start_folder(store, reference))

        tuned = tune(runner, plan, fixed, settings.iterations)
        if not tuned.best:
            raise DivergenceError("Every run diverged. Lower the steps, and check the geometry.")
        ablations = ablate(runner, plan, tuned, fixed, most_sweeps("lorepie", settings.iterations))
        sampling = {
            n: sampling_of(experiment, n, len(frames) - int((~runner.scans[n].fitted).sum()))
            for n, frames in kept.items()
        }
        validated = tuned.best if plan.metric == VALIDATION else {}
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
            on_first_rank(pool, lambda: {at: runner.validation(r) for at, r in validated.items()}),
            (*notes, *_notes_on_stored_runs(store)),
        )
        on_first_rank(pool, lambda: publish(findings, runner, folder))

    best = findings.furthest()
    made = f"Made {counted(runner.computed, 'run')}, and reused {runner.reused}."
    progress.say(made, *_notes_on_stored_runs(store), findings.answer, *findings.margins)
    if best is not None:
        progress.say(f"Its settings: {findings.flags(best)}")
    progress.warn(*findings.warnings)
    progress.say(f"Wrote {folder / 'report.html'}, {folder / 'results.csv'} and the figures.")
    described = [findings.described(row) for row in ablations]
    return Study(findings.answer, best, findings.rows, described, folder)


def _check(plan: Plan, settings: Settings, fixed: dict[str, Any]) -> None:
    """Make the checks that need no frames."""
    build_method(replace(settings, method="lorepie").for_method())
    if fixed and plan.methods == ("adaptive",) and not plan.ablations:
        replace(settings, method="adaptive").for_method()


def _claim(store: Store, data: Any, plan: Plan, settings: Settings, held: ExitStack) -> None:
    folder = store.folder
    store.check()
    outputs = [*store.files(), *published_files(folder)]
    given = plan.reference if isinstance(plan.reference, Path) else None
    if given is None and plan.reference != "truth":
        outputs.append(folder / "reference.ptyr")
    spare_inputs(outputs, data, settings.to_user(), reference=given)
    held.enter_context(locked(folder / ".study.lock", folder))


def _name(data: Any) -> str:
    if isinstance(data, str | os.PathLike):
        return Path(data).name
    return "this simulated scan" if isinstance(data, Simulation) else "this scan"


def _prepare(
    frames: Any, settings: Settings, plan: Plan, store: Store, pool: WorkerPool, progress: Progress
) -> tuple[Experiment, str, list[str]]:
    """Prepare and name the scan, with all frames on every rank, since a rank does whole runs.

    A scan that another version has prepared here keeps its name, and so its runs.
    """
    with progress.telling_on_error():
        experiment = on_each_rank(pool, lambda: prepare(frames, settings))
    # Ranks may measure the geometry differently in the last digits, and must still agree.
    name = on_first_rank(pool, lambda: identity.data_name(experiment, settings, store))
    request = on_first_rank(pool, lambda: identity.request_name(frames, settings))

    def find_earlier() -> identity.Earlier | None:
        if store.has_inputs(name, experiment.centres_px):
            return None
        if recalled := store.recall(request):
            found = identity.Earlier(**recalled)
            return found if found.agrees(experiment) else None
        return unrecorded.likely_scan(store, experiment, settings, plan)

    if earlier := on_first_rank(pool, find_earlier):
        with suppress(InputError):  # This version may refuse the geometry that the other measured.
            again = experiment
            if values := on_first_rank(pool, lambda: earlier.remeasured(experiment)):
                told = replace(settings, geometry=settings.geometry.with_values("given", **values))
                again = on_each_rank(pool, lambda: prepare(frames, told))
            if on_first_rank(pool, lambda: earlier.fits(again, store)):
                # The name that this version gave it must not be found in the other's place.
                store.pending.clear()
                store.record(request, earlier.name, earlier.geometry, earlier.version)
                return again, earlier.name, [earlier.note]
    store.record(request, name, identity.geometry_of(experiment))
    return experiment, name, []


def _require_room(experiment: Experiment, kept: dict[int, NDArray], pool: WorkerPool) -> None:
    copied = sum(len(frames) for factor, frames in kept.items() if factor > 1)
    copied *= not isinstance(experiment.frames, PackedFrames)  # Their subsets are no copies.
    modes, side, _ = experiment.probe.shape
    grids = Grids(0, side, math.prod(experiment.object_shape))
    run = Footprint(Settings(), 0, grids, modes=modes, workers=0).needed
    Room.measure(pool).require(
        copied * experiment.frames[0].nbytes + pool.workers * _OBJECTS_PER_TRIAL * run,
        "the thinned scans and their runs",
        "Use a larger --bin, or fewer --workers or ranks on each node.",
    )


def _with_metric(
    runner: TrialRunner, plan: Plan, first: list[Trial]
) -> tuple[TrialRunner, list[str]]:
    """Give `runner` the frames that validation holds out, or say why it goes by correlation."""
    if plan.metric != VALIDATION:
        return runner, []
    held_out = subsampling.held_out_frames(
        runner.experiment, plan.subsampling, plan.factors, runner.seed
    )
    validating = replace(runner, held_out=held_out)
    correlating = replace(runner, metric="correlation")
    if not len(held_out):
        cause = "The scan has too few frames to hold any out for validation"
        if plan.metric_given:
            raise InputError(f"{cause}. Use --metric correlation.")
        return correlating, [f"{cause}, so this study goes by correlation."]
    if plan.metric_given or validating.has_made(first):
        return validating, []
    if plan.quality is not None:
        # Programs that give one mean a correlation, and validation has quite another scale.
        return correlating, [
            "--quality is taken as a correlation with the reference, and the study goes by that. "
            "If it is a validation score, add --metric validation."
        ]
    return validating, []


def _notes_on_stored_runs(store: Store) -> list[str]:
    notes = []
    if store.other_versions:
        notes.append(
            f"Stored runs of version {' and '.join(sorted(store.other_versions))} are reported as "
            "they were made. The methods may have changed since: to run them anew, name another "
            "folder."
        )
    if store.outdated:
        again = counted(len(store.outdated), "stored run")
        notes.append(f"Made {again} again, because the code has changed.")
    return notes


def _judge(reference: references.Reference, experiment: Experiment, plan: Plan) -> Judge:
    outline = subsampling.judged_outline(experiment, plan.factors)
    mask = scanned_area(outline, experiment.object_shape) & reference.covered
    if not mask.any():
        raise InputError("The reference covers none of the scan. Give one of the same geometry.")
    # Without a pixel size it gives no resolution, which shared noise would make too fine.
    return Judge(reference.obj, mask, None if reference.shares_noise else experiment.pixel_size)


def _start_folder(store: Store, reference: references.Reference) -> None:
    """Create the folder, and save the reference now in case the study is interrupted."""
    store.create()
    if reference.made is not None:
        write_all({store.folder / "reference.ptyr": ptyr_writer.encode(reference.made)})
