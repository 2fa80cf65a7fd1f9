"""Sweep a prepared experiment until its method is done."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..conclusion import conclude
from ..errors import DivergenceError
from ..findings import Finding
from ..findings.calibration import is_misplaced
from ..findings.run import no_room_to_survey, slices_limited
from ..model.coherence import with_source_modes
from ..model.instrument import Estimate
from ..model.scan import Scan
from ..output.checkpoint import Snapshot
from ..output.result import Result
from ..parallel.memory import Room
from ..parallel.pool import WorkerPool, allowed_cores
from ..preparation import Experiment
from ..preparation.footprint import may_reduce
from ..preparation.reduction import Reduction, choose_reduction
from ..settings import Settings
from ..solver.adaptive.method import Adaptive
from ..solver.method import Method
from ..solver.positions import RefiningPositions, margin_px
from ..solver.schedule import FIRST_LOOK, SWEEPS_AFTER_LOOK
from ..solver.slices import MOST_SLICES, projected
from ..solver.survey.method import Surveying
from ..solver.terms import has_found, with_given
from . import record
from .budget import Budget
from .methods import build_method
from .thickness import most_thickness_px2, slices_asked, with_thickness

# With fewer frames each, merging the workers' estimates costs ePIE and LoRePIE quality.
_FRAMES_PER_WORKER = 48


def pool_for(settings: Settings, comm: Any, frames: int | None = None) -> WorkerPool:
    """By default, one worker on each of several ranks, or as many as cores and `frames` allow."""
    if settings.workers is not None:
        return WorkerPool(comm, settings.workers)
    if comm is not None and comm.size > 1:
        return WorkerPool(comm, 1)
    if frames is None or settings.method == "adaptive":
        return WorkerPool(comm, allowed_cores())
    return WorkerPool(comm, min(allowed_cores(), max(2, frames // _FRAMES_PER_WORKER)))


def reduction_for(
    experiment: Experiment, settings: Settings, pool: WorkerPool, frames: int | None = None
) -> Reduction | None:
    """Every rank calls this. `frames` counts the whole scan, if `experiment` is only a part."""
    pixels = (frames or len(experiment.positions)) * experiment.mean_frame.size
    if not may_reduce(settings, pixels):
        return None
    return choose_reduction(experiment, most_thickness_px2(experiment, settings), pool)


def solve(
    experiment: Experiment,
    settings: Settings,
    *,
    pool: WorkerPool | None = None,
    on_sweep: Callable[[Scan, int], object] | None = None,
) -> Result:
    """Every rank of `pool` calls this and gets the result. `on_sweep` counts sweeps from 0."""
    run = Run(experiment, settings, pool or pool_for(settings, None, len(experiment.positions)))
    while not run.finished:
        run.sweep()
        if on_sweep is not None:
            on_sweep(run.scan, len(run.errors) - 1)
    return run.result()


class Run:
    """A reconstruction between two sweeps. All ranks make the same calls.

    With a `reduction`, `experiment` and `scan` are reduced. The result is on the grids of `full`.
    `room` is what there was before the frames were read, if that is known.
    """

    def __init__(
        self,
        experiment: Experiment,
        settings: Settings,
        pool: WorkerPool,
        reduction: Reduction | None = None,
        survey: bool = True,
        room: Room | None = None,
    ) -> None:
        self.settings = settings.for_method()
        self.pool = pool
        instrument = with_given(experiment.instrument, vars(settings))
        experiment = replace(experiment, instrument=instrument)
        if settings.refine_positions:
            experiment = experiment.with_margin(margin_px(len(experiment.mean_frame)))
        budget = Budget.of(experiment, self.settings, pool, reduction, room)
        slices = slices_asked(experiment, self.settings)
        if room or slices > 1:  # A study has made room for its thin runs, which go side by side.
            budget.require(slices)
        self.reduction, self.full = reduction, experiment
        if reduction:
            self.full = replace(experiment, frames=experiment.frames[:0].copy())
            experiment = reduction.reduced(experiment, pool)
        self.experiment = with_thickness(experiment, self.settings, pool)
        if (found := self.experiment.instrument.value("slices", 1)) > slices:
            budget.require(slices := found)
        self.scan = self.experiment.start()
        self.method: Method = build_method(self.settings)
        if settings.refine_positions:
            self.scan.nominal_px = self.scan.centres_px.copy()
        if isinstance(self.method, Adaptive) and survey:
            self.method = self._surveying(self.method, budget.slices_for_survey(slices))
        elif settings.refine_positions:
            self.method = RefiningPositions(self.method)
        self.errors: list[NDArray] = []
        self.seconds = 0.0

    def _surveying(self, method: Adaptive, most_slices: int) -> Surveying:
        # Its terms would bend to hide a wrong order or orientation.
        may_look = not (is_misplaced(self.experiment.findings) or self.experiment.near_field)
        if may_look and not most_slices and method.most_sweeps >= FIRST_LOOK + SWEEPS_AFTER_LOOK:
            self.add(no_room_to_survey())
        may_look = may_look and most_slices > 0
        return Surveying(method, self.settings.refine_positions, most_slices, may_look)

    @property
    def finished(self) -> bool:
        return len(self.errors) >= self.settings.value("iterations") or self.method.finished

    def add(self, finding: Finding) -> None:
        """One that the host has found, for the result."""
        findings = (*self.experiment.findings, finding)
        self.experiment = replace(self.experiment, findings=findings)

    def sweep(self) -> None:
        start = time.perf_counter()
        # An overflow is reported once, as divergence, and not as a page of NumPy's warnings.
        with np.errstate(over="ignore", invalid="ignore"):
            (errors,) = self.method.sweep([self.scan], self.pool, len(self.errors))
        totals = self.pool.sum(np.append(errors.sum(axis=0, dtype=float), len(errors)))
        self.errors.append(totals[:3] / totals[3])
        self.seconds += time.perf_counter() - start
        self._require_finite(self.errors[-1])

    def snapshot(self) -> Snapshot:
        """Views of the live arrays: write them out before the next sweep."""
        nominal = self.scan.nominal_px
        return Snapshot(
            obj=self.scan.obj,
            probe=self.scan.probe,
            centres_px=self._gathered(self.scan.centres_px),
            errors=np.reshape(self.errors, (-1, 3)),
            seconds=self.seconds,
            method=self.method.state(),
            grid=np.r_[self.scan.origin, self.scan.pixel_size],
            nominal_px=None if nominal is None else self._gathered(nominal),
        )

    def restore(self, snapshot: Snapshot, terms: dict[str, Estimate]) -> None:
        self.scan.instrument.terms = dict(terms)
        if snapshot.grid is None:
            self.scan.obj[...] = snapshot.obj
        else:
            self.scan.obj = np.array(snapshot.obj)
            self.scan.origin, self.scan.pixel_size = snapshot.grid[:2], float(snapshot.grid[2])
        if snapshot.nominal_px is not None:
            self.scan.nominal_px = snapshot.nominal_px[self.experiment.own]
        self.scan.probe[...] = snapshot.probe
        self.scan.centres_px[...] = snapshot.centres_px[self.experiment.own]
        self.errors = list(snapshot.errors)
        self.seconds = snapshot.seconds
        self.method.restore(snapshot.method)

    def as_found(self) -> Experiment:
        """The experiment, with whatever the survey has changed."""
        scan, experiment = self.scan, self.experiment
        if not has_found(scan.instrument):
            return experiment
        return replace(
            experiment,
            positions=self._positions(),
            pixel_size=scan.pixel_size,
            origin=scan.origin,
            object_shape=(scan.obj.shape[1], scan.obj.shape[2]),
            start_object=None,
            probe=scan.probe.copy(),
            instrument=scan.instrument.without("background", "poisson_offset"),
        )

    def result(self) -> Result:
        most = self.method.most_slices if isinstance(self.method, Surveying) else MOST_SLICES
        is_found = not (self.settings.slices or isinstance(self.settings.thickness, float))
        if is_found and 1 < self.scan.slices == most < MOST_SLICES:
            self.add(slices_limited(most))
        scan, experiment = self.scan, self.experiment
        self.method.finish([scan], self.pool)
        self._require_finite(scan.obj, scan.probe)
        concluded = conclude(self.method, [scan], self.pool, experiment.findings)
        report, instrument, positions = concluded.report, scan.instrument, self._positions()
        scan, full = with_source_modes(scan), self.as_found()
        offsets, rings = concluded.halves[0] if concluded.halves else (None, None)
        if self.reduction:
            full = self.full if full is experiment else self.reduction.full_grid(full, self.full)
            obj = self.reduction.full_object(scan.obj, full.object_shape)
            scan = replace(scan, obj=obj, probe=self.reduction.full_probe(scan.probe))
            if offsets is not None:
                offsets = self.reduction.full_object(offsets, full.object_shape)
            instrument = self.reduction.full_instrument(instrument, full)
            report = self.reduction.full_report(report, instrument)
        return Result(
            obj=projected(scan)[0],
            slices=scan.obj if scan.slices > 1 else None,
            slice_thickness=report["thickness"] / scan.slices if scan.slices > 1 else None,
            probe=scan.probe,
            positions=positions,
            pixel_size=full.pixel_size,
            origin=full.origin,
            errors=np.reshape(self.errors, (-1, 3)),
            seconds=self.seconds,
            settings=record.keywords(self.settings, self.pool),
            geometry=record.geometry(full),
            origins=dict(instrument.geometry.origins),
            report={name: float(value) for name, value in report.items()},
            notes=concluded.notes,
            findings=concluded.findings,
            sound=concluded.sound,
            provenance=record.provenance(self.pool),
            validation=self.method.validation,
            _instrument=instrument,
            half_sets=rings if self.settings.half_sets else None,
            _half_offsets=offsets,
            _rings=rings,
            _misfit=concluded.misfit,
        )

    def _positions(self) -> NDArray[np.float64]:
        """Those of frames that were left out follow the others as a whole."""
        scan, experiment = self.scan, self.experiment
        start = experiment.origin + experiment.centres_px * experiment.pixel_size
        moves = scan.origin + self._gathered(scan.centres_px) * scan.pixel_size - start
        if len(lost := experiment.left_out):
            plane = np.c_[experiment.centres_px, np.ones(len(start))]
            used = np.delete(np.arange(len(start)), lost)
            moves[lost] = plane[lost] @ np.linalg.lstsq(plane[used], moves[used], rcond=None)[0]
        return experiment.positions + moves

    def _gathered(self, own_px: NDArray) -> NDArray[np.float64]:
        centres = self.experiment.centres_px
        for own, moved in self.pool.gather((self.experiment.own, own_px)):
            centres[own] = moved
        return centres

    def _require_finite(self, *arrays: NDArray) -> None:
        if not all(np.isfinite(array).all() for array in arrays):
            raise DivergenceError(
                f"The reconstruction diverged in sweep {len(self.errors)}. "
                "Check the geometry, and lower any steps that you set."
            )
