"""One whole run: check, prepare, sweep, save. Every rank goes through the same steps."""

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ..errors import DivergenceError, InputError
from ..findings import Finding, counted
from ..findings import run as say
from ..findings.calibration import UNTIL_THE_END
from ..output import canvas
from ..output.destination import Destination
from ..output.inputs import spare_inputs
from ..output.result import HalfSets, Result
from ..output.scale import length_text
from ..parallel.collective import on_first_rank
from ..parallel.memory import Room, release_freed_memory, unless_memory_runs_out
from ..parallel.pool import WorkerPool, allowed_cores
from ..paths import user_path
from ..preparation import prepare
from ..preparation.guide import Guide
from ..settings import Settings
from . import half_sets, identity, record, signals
from .checkpoints import Checkpoints
from .methods import build_method
from .one_job import require_one_job
from .progress import Progress
from .solve import Run, pool_for, reduction_for

_WORDED = (
    *("positivity", "contrast_kept", "epie_sweeps", "lattice_in_step", "thinning"),
    *("source_size", "tilt_y", "tilt_x", "drift_y", "drift_x", "gain"),
)
"""The entries of a method's report that its findings, or another entry, speak for."""
_PICTURE_BYTES = 2 * 10**6


class Part(Guide):
    """Of a run that is one of many. It then prints nothing, since its findings are listed."""

    def amended(self, result: Result) -> Result:
        return result


def carry_out(
    data: Any,
    settings: Settings,
    destination: Destination | None,
    comm: Any,
    shown: bool,
    settings_file: Path | None = None,
    part: Part | None = None,
) -> Result:
    """`settings` must have been through `for_method`. They may have come from `settings_file`."""
    pool = pool_for(settings, comm)
    path = user_path(data) if isinstance(data, str | os.PathLike) else None
    # The cores go to whole frames. Threads inside BLAS would only fight the workers or the ranks.
    with threadpool_limits(1), ExitStack() as held:
        progress = Progress(shown, pool.rank == 0 and part is None)
        job = _Job(settings, destination, pool, progress, held, part or Part())
        job.claim(data, settings_file)
        return job.do(data, path)


class _Job:
    def __init__(
        self,
        settings: Settings,
        destination: Destination | None,
        pool: WorkerPool,
        progress: Progress,
        held: ExitStack,
        part: Part,
    ) -> None:
        self.part = part
        self.settings = settings
        self.destination = destination
        self.pool = pool
        self.progress = progress
        self.held = held
        # Without an output there is nowhere to save, and so no reason to hold a signal back.
        self.stop = held.enter_context(signals.stop_request()) if destination else None
        if self.stop:
            self.stop.on_request = progress.announce_stop
        self.checkpoints: Checkpoints | None = None
        self.told: list[Finding] = []
        self.room: Room | None = None

    def claim(self, data: Any, settings_file: Path | None) -> None:
        """The checks that need no frames. The first rank then holds the output to the end."""
        settings, destination, pool = self.settings, self.destination, self.pool
        build_method(settings)
        output = destination.ptyr if destination else None
        require_one_job(pool, data, output, identity.of_settings(settings, pool))
        if destination is None:
            return

        def claimed() -> Destination:
            destination.check()
            spare_inputs(destination.targets, data, settings.to_user(), settings=settings_file)
            self.held.enter_context(destination.locked())
            own = destination.guarded()
            own.check_for_checkpoint()
            return own

        self.destination = on_first_rank(pool, claimed)

    def do(self, data: Any, path: Path | None) -> Result:
        run = self._begin(data, path)
        if self.destination:
            canvas.load_meanwhile()
        with signals.handled_by(self.stop, signals.ENDING) if self.stop else nullcontext():
            with self._warning_on_error(run):
                self._sweep(run)
            if self.checkpoints:
                self.checkpoints.keep_finished(run)
            with self._naming_the_checkpoint(len(run.errors)):
                result = self._concluded(run, path)
                *findings, verdict = result.findings
                self.progress.say(*_outcome(result, run.method.report()))
                self._tell(findings)
                text = self._settings_text(run, path)
                del run  # The frames and the solver's state make room for the files.
                release_freed_memory()
                self._write(result, text)
            self.progress.tell(verdict)
        return result

    @contextmanager
    def _naming_the_checkpoint(self, sweeps: int) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            if self.checkpoints and self.checkpoints.saved_sweeps == sweeps:
                self.progress.tell(say.image_in_checkpoint(str(self.checkpoints.path)))
            raise

    def _concluded(self, run: Run, path: Path | None) -> Result:
        on_the_side = self.settings.half_sets and self.settings.method != "adaptive"
        halves = self._half_sets(run) if on_the_side else None
        result = self.part.amended(run.result())
        provenance = result.provenance | {"data": "array" if path is None else str(path)}
        return replace(result, half_sets=halves or result.half_sets, provenance=provenance)

    def _tell(self, findings: Iterable[Finding]) -> None:
        """Those that have not been told yet."""
        new = [each for each in findings if each not in self.told]
        self.told += new
        self.progress.tell(*new)

    def _begin(self, data: Any, path: Path | None) -> Run:
        """Whatever can be refused is refused here, and the cheapest checks come first."""
        settings, destination, pool = self.settings, self.destination, self.pool
        if destination is not None:
            self.checkpoints = Checkpoints(
                destination.checkpoint, destination.resume, settings, pool, self.progress
            )
        checkpoints = self.checkpoints

        self.progress.say(f"Reading {path or 'the frames'}")
        self.room = Room.measure(pool)
        with self.progress.telling_on_error():
            if checkpoints:
                experiment = checkpoints.prepare(data, self.part)
            else:
                experiment = prepare(data, settings, pool, guide=self.part)
        self.pool = pool = pool_for(settings, pool.comm, len(experiment.positions))
        may_settle = UNTIL_THE_END if settings.method == "adaptive" else frozenset()
        doubts = [each for each in experiment.findings if each.code in may_settle]
        self._tell(each for each in experiment.findings if each.level == "note")
        self.progress.say(*experiment.lines())
        self._tell(each for each in experiment.findings if each not in doubts)
        self.progress.tell(*_pool_findings(settings, pool))
        if checkpoints and checkpoints.resumed:
            reduction = checkpoints.resumed.reduction(len(experiment.mean_frame))
        else:
            reduction = reduction_for(experiment, settings, pool)
        run = Run(experiment, settings, pool, reduction, room=self.room)
        self._tell(each for each in run.experiment.findings if each not in doubts)
        self.progress.say(_plan(settings, pool))
        if destination and checkpoints:
            layers, (rows, columns) = len(run.scan.obj), run.full.object_shape
            obj_bytes = layers * rows * columns * run.scan.obj.itemsize
            needed = 2 * obj_bytes + run.full.probe.nbytes + _PICTURE_BYTES
            if settings.method == "adaptive":
                # Two real halves in the .ptyr, and they and their mean as TIFFs.
                needed += 5 * 4 * rows * columns
            on_first_rank(pool, lambda: destination.check_room(needed))
            checkpoints.go_on(run)
            self._tell(each for each in run.experiment.findings if each not in doubts)
        return run

    @contextmanager
    def _warning_on_error(self, run: Run) -> Iterator[None]:
        """Warnings that wait for the finished image must not be lost if there is none."""
        try:
            yield
        except Exception:
            self._tell(run.experiment.findings)
            raise

    def _sweep(self, run: Run) -> None:
        done, most = len(run.errors), self.settings.iterations
        with self.progress.sweeps(
            "Sweep", done, most, self.settings.method == "adaptive"
        ) as advance:
            while not run.finished:
                run.sweep()
                advance(f"error {run.errors[-1][0]:.4g}")
                if self.checkpoints is not None and not run.finished:
                    self.checkpoints.save_if_due(run)
                    self._leave_if_asked(run)

    def _half_sets(self, run: Run) -> HalfSets | None:
        with self.progress.sweeps("Half sets: sweep", 0, None) as advance:

            def on_sweep() -> None:
                advance("")
                self._leave_if_asked(run)

            try:
                with unless_memory_runs_out(self.pool):
                    return half_sets.measure_resolution(
                        run.experiment, run.settings, self.pool, on_sweep, self.room
                    )
                run.add(say.left_out_for_memory("the half sets"))
            except (InputError, DivergenceError) as error:
                # All ranks get here alike, and the main result is still worth writing.
                run.add(say.half_sets_failed(str(error)))
            return None

    def _leave_if_asked(self, run: Run) -> None:
        if not (self.checkpoints and self.stop and (number := self.stop.agreed(self.pool))):
            return
        self.checkpoints.save(run)
        raise signals.stop_error(
            number,
            f"Stopped after sweep {len(run.errors)} and saved {self.checkpoints.path}. "
            "Add --resume to continue.",
        )

    def _settings_text(self, run: Run, path: Path | None) -> str:
        if not (self.destination and self.destination.settings_file and path):
            return ""
        folder = self.destination.settings_file.parent
        return record.settings_file_text(self.settings, path, run.experiment, self.pool, folder)

    def _write(self, result: Result, text: str) -> None:
        destination = self.destination
        if destination is None:
            return

        def write() -> None:
            destination.write(result, text, on_kept=partial(destination.checkpoint.unlink, True))

        on_first_rank(self.pool, write)
        self.progress.say(f"Wrote {', '.join(map(str, destination.files))}")


def _plan(settings: Settings, pool: WorkerPool) -> str:
    who = counted(pool.workers, "worker")
    if pool.size > 1:
        who = f"{pool.size} MPI ranks with {who} each"
    limit = "at most " if settings.method == "adaptive" else ""
    sweeps = counted(settings.value("iterations"), "sweep")
    return f"Method {settings.method}: {limit}{sweeps} on {who}."


def _pool_findings(settings: Settings, pool: WorkerPool) -> Iterator[Finding]:
    if pool.workers > allowed_cores():
        yield say.too_many_workers(pool.workers, allowed_cores())
    if settings.merges is not None and pool.size * pool.workers == 1:
        yield say.nothing_to_merge()


def _chosen(name: str, value: float) -> str:
    """A name such as threshold_rad ends with its unit."""
    *words, last = name.split("_")
    if last in ("rad", "px"):
        return f"{' '.join(words)} {value:.3g} {last}"
    return f"{' '.join([*words, last])} {value:.3g}"


def _outcome(result: Result, chosen_by_method: Collection[str]) -> list[str]:
    lines = [f"Finished after sweep {len(result.errors)}, in {result.seconds:.1f} s."]
    if chosen_by_method:
        names = [name for name in chosen_by_method if name not in _WORDED]
        chosen = (_chosen(name, result.report[name]) for name in names)
        lines.append(f"From the data: {', '.join(chosen)}.")
    if result.half_sets is not None:
        period = result.half_sets.resolution
        if period is None:
            lines.append("Half sets: no resolution could be shown.")
        else:
            text = (
                f"{period:.3g} pixels" if result.geometry["in_pixels"] else length_text(period, 3)
            )
            lines.append(f"Half sets: resolution {text}.")
        lines += result.half_sets.notes
    return lines
