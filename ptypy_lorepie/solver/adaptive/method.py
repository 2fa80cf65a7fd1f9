"""The adaptive method: a gradient over all frames, a preconditioned step, and the denoiser."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle

import numpy as np
from numpy.typing import NDArray

from ...findings import Finding
from ...findings import solver as say
from ...model.forward import patch_at
from ...model.instrument import Instrument
from ...model.multislice import exit_waves
from ...model.scan import Scan, sharing
from ...parallel.pool import WorkerPool
from ...priors.sliding import THRESHOLD
from .. import schedule, terms
from ..health import checked_error
from ..method import Halves
from ..noise_model import NoiseModel
from ..schedule import CHECK_EVERY, CLOSING_SWEEPS
from ..selection import all_corners, own_part
from ..slices import projected
from ..validation import Validation
from .evaluation import Evaluation, evaluate, total
from .hold_out import DETECTED, HoldOut
from .momentum import ObjectIterates, to_wave
from .object_step import OBJECT_STEP, ObjectSolver
from .parts import Parts
from .probe_solver import ProbeSolver
from .probe_step import PROBE_STEP
from .refresh import check_start, fit_at_start, mend_probe, refresh
from .rough_start import improved_by_epie
from .state import packed, unpacked
from .step_control import StepControl
from .subsets import evaluate_subset, thinning_of
from .unfiltered import PhaseGradient, unfiltered_halves


@dataclass
class Adaptive:
    """A `Method`."""

    seed: int = 0
    update_probe: bool = True
    may_stop: bool = True
    subpixel: bool = True
    parts: Parts = field(default_factory=Parts)
    most_sweeps: int = 100
    """Where the host will stop, so that the held-out frames can be taken in before that."""
    hold_out: bool = True
    subsets: bool = True
    """Whether the first sweeps of a redundant scan may visit only some of its frames."""
    waits: bool = False
    """Whether the held-out frames are to stay out, though their score has `levelled`."""

    def __post_init__(self) -> None:
        self._layout = np.zeros(0, np.int64)
        self._origins: list[NDArray] = []
        self._instrument = Instrument()
        self._control = StepControl()
        self._held = HoldOut(np.zeros(0, bool))
        self._noises: list[NoiseModel] = []
        self._objects: list[ObjectSolver] = []
        self._probes: list[ProbeSolver] = []
        self._for_halves: list[PhaseGradient] = []

    @property
    def finished(self) -> bool:
        control = self._control
        # Where nothing shows, more sweeps would only gather noise.
        done = control.converged or self._held.significance() < DETECTED
        done = done or control.settled_on_subsets
        return self._may_end_after(control.sweeps) and done

    @property
    def validation(self) -> Validation | None:
        return self._held.validation

    @property
    def findings(self) -> list[Finding]:
        found, control = [], self._control
        if control.epie_sweeps:
            found.append(say.rough_start(control.epie_sweeps))
        if control.probe_start:
            found.append(say.lattice_in_step())
        if control.thinning > 1:
            found.append(say.redundant_scan(control.thinning))
        if any(solver.iterates.sources.size for solver in self._objects):
            found.append(say.positivity())
        if (contrast := self._held.trust()) < 1:
            found.append(say.faded(contrast))
        if not self.finished:
            found.append(say.not_settled())
        return found

    def sweep(self, scans: Sequence[Scan], pool: WorkerPool, index: int) -> list[NDArray]:
        rng = np.random.default_rng((self.seed, index))
        self._follow(scans, pool, index)
        if self._control.rough and self._held.active:
            self._try_epie(scans, pool)
        self._for_halves = []
        control, ahead = self._control, self._extrapolated(scans, pool)

        if control.refresh_due:
            self._refresh(scans, ahead, pool, rng)
        evaluations = self._evaluate(ahead, pool, rng)
        errors = [each.errors for each in evaluations]
        error = checked_error(ahead, errors, pool, control.first_error, "Check the geometry")
        pairs = zip(self._noises, scans, strict=True)
        control.note_error(float(error), any(n.is_exceeded(s.instrument) for n, s in pairs))
        last_held_out = self._held.active and self._time_to_take_in(scans, pool, index)
        if control.overshot(sum(noise.misfit for noise in self._noises)):
            self._restart_momentum()
        else:
            is_last = index + 1 >= self.most_sweeps or self._may_end_after(control.sweeps + 1)
            if is_last and not self._held.active:
                self._for_halves = self._phase_gradients(scans, evaluations, pool)
            pool.together(
                lambda: self._step_objects(scans, evaluations, last_held_out, rng, pool),
                lambda: self._step_probes(scans, evaluations, pool),
            )

        control.sweeps += 1
        if control.sweeps % CHECK_EVERY == 0:
            control.note_drift(*pool.gather(self._drift(scans, evaluations, pool))[0])
        if last_held_out:
            split = self._held.split(scans, pool, self.subpixel)
            self._held.take_in(split, self._objects, control.sweeps)
            if control.on_subsets:
                control.subset_sweeps = control.sweeps
            control.least_misfit = np.inf  # Frames that are new to the fit raise it.
        return errors

    def finish(self, scans: Sequence[Scan], pool: WorkerPool) -> None:
        """Use every frame, fade what may be noise, and leave exit waves for a next method."""
        self._instrument = scans[0].instrument
        if self._held.active:  # The host has stopped sooner than it said.
            for index in range(1 + CLOSING_SWEEPS):
                self.sweep(scans, pool, self.most_sweeps + index)
        if (contrast := self._held.trust()) < 1:
            for solver, (user, *_) in zip(self._objects, sharing(scans, "obj"), strict=True):
                scans[user].obj[:] = to_wave(solver.iterates.faded(contrast))
        for scan in scans:
            obj = projected(scan)
            for kept, corner in zip(scan.exits or (), scan.corners(), strict=False):
                waves = exit_waves([scan.probe], patch_at(obj, corner, scan.probe.shape))
                for target, wave in zip(kept, cycle(waves.reshape(-1, *waves.shape[2:]))):
                    target[:] = wave

    def halves(self, scans: Sequence[Scan], pool: WorkerPool) -> list[Halves]:
        found, gradients = [], self._for_halves or self._gradients_at_the_mean(scans, pool)
        objects = zip(self._objects, gradients, sharing(scans, "obj"), strict=False)
        for solver, gradient, users in objects:
            iterates, layers = solver.iterates, scans[users[0]].slices
            own, noises = [scans[n] for n in users], [self._noises[n] for n in users]
            found.append(unfiltered_halves(gradient, iterates.mean, own, noises, pool))
            if (contrast := self._held.trust()) < 1:
                lost = iterates.mean - iterates.faded(contrast)
                found[-1].offsets[:] += lost[:layers, 1].sum(axis=0)
        return found

    def state(self) -> dict[str, NDArray]:
        return {"layout": self._layout} | packed(
            control=[self._control],
            held=[self._held],
            noise=self._noises,
            obj=[solver.iterates for solver in self._objects],
            probe=self._probes,
            last=self._for_halves,
        )

    def restore(self, state: dict[str, NDArray]) -> None:
        self._layout = np.array(state["layout"])
        (self._control,) = unpacked(state, "control", StepControl)
        (self._held,) = unpacked(state, "held", HoldOut)
        self._noises = unpacked(state, "noise", NoiseModel)
        iterates = unpacked(state, "obj", ObjectIterates)
        self._objects = [ObjectSolver(each, self.parts) for each in iterates]
        self._probes = unpacked(state, "probe", ProbeSolver)
        self._for_halves = unpacked(state, "last", PhaseGradient)

    def report(self) -> dict[str, float]:
        if not self._noises:
            return {}
        iterates = self._objects[0].iterates
        return {
            **terms.reported(self._instrument, self._noises[0]),
            "thinning": self._control.thinning,
            "threshold_rad": THRESHOLD * iterates.noise,
            "kept_fraction": iterates.kept,
            "positivity": float(iterates.sources.size > 0),
            "contrast_kept": self._held.trust(),
            "object_step": OBJECT_STEP * self._control.step_scale,
            "probe_step": PROBE_STEP * self._control.step_scale if self.update_probe else 0.0,
            "epie_sweeps": self._control.epie_sweeps,
            "lattice_in_step": float(self._control.probe_start > 0),
            "sweeps": self._control.sweeps,
        } | self._probes[0].report()

    @property
    def levelled(self) -> bool:
        return self._held.levelled

    @property
    def dispersion(self) -> float:
        """That of the first scan's counts."""
        return self._noises[0].dispersion(self._instrument)

    def held_out(self, scans: Sequence[Scan], pool: WorkerPool) -> list[NDArray[np.bool_]]:
        return self._held.by_scan(scans, pool)

    def go_on_from(self, scans: Sequence[Scan], pool: WorkerPool) -> None:
        """From other objects and probes, with the same frames and all that is known of them."""
        self._note_layout(scans, self._layout_of(scans, pool))
        self._start_momentum(scans)
        self._control.note_arrival()
        self._held.levelled, self._held.sums = False, self._held.sums[:0]

    @property
    def _momentum(self) -> float:
        return self._control.momentum if self.parts.momentum else 0.0

    def _may_end_after(self, sweeps: int) -> bool:
        settled = self._control.settled_on_subsets
        closing = schedule.CLOSING_AFTER_SUBSETS if settled else CLOSING_SWEEPS
        return self.may_stop and not self._held.active and sweeps >= self._held.sweeps + closing

    def _phase_gradients(
        self, scans: Sequence[Scan], evaluations: Sequence[Evaluation], pool: WorkerPool
    ) -> list[PhaseGradient]:
        return [
            PhaseGradient.of([evaluations[user] for user in users], solver.iterates.ahead, pool)
            for solver, users in zip(self._objects, sharing(scans, "obj"), strict=True)
        ]

    def _gradients_at_the_mean(
        self, scans: Sequence[Scan], pool: WorkerPool
    ) -> list[PhaseGradient]:
        """Where the last sweep has left none: it overshot, or the host has stopped unannounced."""
        # Sweeps draw by their index, which stays below this.
        rng, found = np.random.default_rng((self.seed, 2**31)), []
        for solver, users in zip(self._objects, sharing(scans, "obj"), strict=False):
            unfaded, evaluations = to_wave(solver.iterates.mean, pool), []
            for user in users:
                scan, noise = replace(scans[user], obj=unfaded), replace(self._noises[user])
                corners, none = all_corners(scan, pool), np.zeros(len(scan.frames), bool)
                evaluations.append(evaluate(scan, noise, corners, none, self.subpixel, pool, rng))
            found.append(PhaseGradient.of(evaluations, solver.iterates.mean, pool))
        return found

    def _follow(self, scans: Sequence[Scan], pool: WorkerPool, index: int) -> None:
        """Begin, or take on the frames that have arrived since the last sweep."""
        self._instrument = scans[0].instrument
        layout = self._layout_of(scans, pool)
        if not np.array_equal(self._layout, layout):
            check_start(scans)
            before, self._noises = self._noises, [NoiseModel.of(scan, pool) for scan in scans]
            wanted = self.hold_out and index + 1 < self.most_sweeps
            self._held.add_new_frames(scans, pool, self.seed, wanted, self._noises[0])
            # A new scan, or a probe that is set free, calls for the checks of a start.
            if len(layout) == len(self._layout) and layout[-1] == self._layout[-1]:
                self._go_on(scans, before, pool)
            else:
                self._begin(scans, pool)
                if self._held.active and self.subsets:
                    self._thin_if_redundant(scans, pool, index)
        self._note_layout(scans, layout)

    def _layout_of(self, scans: Sequence[Scan], pool: WorkerPool) -> NDArray:
        shapes = [[sum(pool.gather(len(s.frames))), *s.obj.shape, *s.probe.shape] for s in scans]
        return np.append(shapes, self.update_probe)

    def _note_layout(self, scans: Sequence[Scan], layout: NDArray) -> None:
        self._layout, self._origins = layout, [scan.origin / scan.pixel_size for scan in scans]

    def _begin(self, scans: Sequence[Scan], pool: WorkerPool) -> None:
        if self._layout.size:
            for scan in scans:
                terms.forget_fits(scan.instrument)
        # The sweeps are counted anew, but frames that have been taken in stay in.
        self._held.sweeps = min(self._held.sweeps, 1)
        self._control = StepControl()
        self._start_momentum(scans)
        if self.update_probe:
            for users in sharing(scans, "probe"):
                if mend_probe([(scans[user], self._noises[user]) for user in users], pool):
                    self._control.probe_start = schedule.PROBE_WAITS
        for scan, noise in zip(scans, self._noises, strict=True):
            fit_at_start(scan, noise, self.update_probe, pool)

    def _thin_if_redundant(self, scans: Sequence[Scan], pool: WorkerPool, index: int) -> None:
        if self.most_sweeps - index > schedule.FEWEST_ON_SUBSETS + CLOSING_SWEEPS:
            self._control.thinning = min(thinning_of(scan, pool) for scan in scans)

    def _go_on(self, scans: Sequence[Scan], before: list[NoiseModel], pool: WorkerPool) -> None:
        """With all that was fitted so far, on objects that the host may have enlarged."""
        self._control.note_arrival()
        for scan, old, noise in zip(scans, before, self._noises, strict=True):
            noise.misfit, noise.transfer, noise.fringes = old.misfit, old.transfer, old.fringes
            if not scan.blur_px:  # The first frames may have been too few to show it.
                fit_at_start(scan, noise, self.update_probe, pool)
        for solver, (user, *_) in zip(self._objects, sharing(scans, "obj"), strict=True):
            scan = scans[user]
            corner = np.round(self._origins[user] - scan.origin / scan.pixel_size).astype(int)
            solver.iterates = solver.iterates.regridded(scan.obj, corner)

    def _try_epie(self, scans: Sequence[Scan], pool: WorkerPool) -> None:
        sweeps = 0
        if all(scan.slices == 1 for scan in scans):
            split = self._held.split(scans, pool, self.subpixel)
            sweeps = improved_by_epie(split, self._control.steep, self.update_probe, self.seed)
        self._control.note_epie(sweeps)
        if sweeps:
            self._start_momentum(scans)

    def _start_momentum(self, scans: Sequence[Scan]) -> None:
        objects, probes = (
            [scans[n] for n, *_ in sharing(scans, name)] for name in ("obj", "probe")
        )
        self._objects = [
            ObjectSolver(ObjectIterates.at(scan.obj, scan.slices > 1), self.parts)
            for scan in objects
        ]
        self._probes, self._for_halves = [ProbeSolver.at(scan) for scan in probes], []

    def _refresh(
        self,
        scans: Sequence[Scan],
        ahead: Sequence[Scan],
        pool: WorkerPool,
        rng: np.random.Generator,
    ) -> None:
        for solver in self._objects:
            solver.forget_transfer()
        held_out, sweep = self._held.by_scan(scans, pool), self._control.sweeps
        for users in sharing(scans, "probe"):
            probes = [scans[users[0]].probe, *(ahead[user].probe for user in users)]
            probes = probes if self.update_probe else []
            for user in users:
                noise, fitted = self._noises[user], ~held_out[user]
                share = refresh(ahead[user], noise, fitted, probes, sweep, pool, rng)
                for probe in probes:
                    probe *= share ** (0.5 / len(users))

    def _evaluate(
        self, scans: Sequence[Scan], pool: WorkerPool, rng: np.random.Generator
    ) -> list[Evaluation]:
        evaluations, held_out = [], self._held.by_scan(scans, pool)
        for scan, noise, held in zip(scans, self._noises, held_out, strict=True):
            if self._held.active and (thinning := self._control.thinning_now) > 1:
                found = evaluate_subset(scan, noise, held, thinning, self.subpixel, pool, rng)
            else:
                corners = all_corners(scan, pool)[~held]
                own = own_part(held, scan, pool)
                found = evaluate(scan, noise, corners, own, self.subpixel, pool, rng)
            evaluations.append(found)
        return evaluations

    def _time_to_take_in(self, scans: Sequence[Scan], pool: WorkerPool, index: int) -> bool:
        """Whether this sweep is the last without the held-out frames."""
        if index + 1 >= self.most_sweeps - min(CLOSING_SWEEPS, self.most_sweeps // 2):
            return True
        control = self._control
        # After subsets a sweep is dear, and a check is cheap beside it.
        every = 2 if control.settled_on_subsets else CHECK_EVERY
        if control.rough or control.on_subsets or not self.may_stop:
            return False
        if not (control.sweeps + 1) % every:
            now = self._held.split(scans, pool, self.subpixel).validate(scans)
            self._held.note(now, every / CHECK_EVERY)
        return self._held.levelled and not self.waits and control.thinning_now == 1

    def _extrapolated(self, scans: Sequence[Scan], pool: WorkerPool) -> list[Scan]:
        """The scans with the objects and probes that momentum leads to."""
        ahead = [replace(scan) for scan in scans]
        for solver, users in zip(self._objects, sharing(scans, "obj"), strict=True):
            solver.iterates.follow(scans[users[0]].obj, pool)
            obj = to_wave(solver.iterates.ahead, pool).astype(scans[users[0]].obj.dtype, copy=False)
            for user in users:
                ahead[user].obj = obj
        for moving, users in zip(self._probes, sharing(scans, "probe"), strict=True):
            for user in users:
                ahead[user].probe = moving.ahead(scans[user].probe, self._momentum)
        return ahead

    def _restart_momentum(self) -> None:
        for solver in self._objects:
            solver.iterates.restart()
        for moving in self._probes:
            moving.restart()

    def _step_probes(
        self, scans: Sequence[Scan], evaluations: Sequence[Evaluation], pool: WorkerPool
    ) -> None:
        if not self.update_probe or self._control.sweeps < self._control.probe_start:
            return
        for moving, users in zip(self._probes, sharing(scans, "probe"), strict=True):
            own = [evaluations[user] for user in users]
            moving.step(scans[users[0]].probe, own, self._control, self._momentum, self.parts, pool)

    def _step_objects(
        self,
        scans: Sequence[Scan],
        evaluations: Sequence[Evaluation],
        try_sparse: bool,
        rng: np.random.Generator,
        pool: WorkerPool,
    ) -> None:
        for solver, users in zip(self._objects, sharing(scans, "obj"), strict=True):
            solver.step([evaluations[user] for user in users], self._control, try_sparse, rng, pool)
            scans[users[0]].obj[:] = to_wave(solver.iterates.mean, pool)

    def _drift(
        self, scans: Sequence[Scan], evaluations: Sequence[Evaluation], pool: WorkerPool
    ) -> NDArray:
        drifts = [
            solver.iterates.drift(
                total(evaluations[u].gradients.object_illumination for u in users), pool
            )
            for solver, users in zip(self._objects, sharing(scans, "obj"), strict=True)
        ]
        return np.max(drifts, axis=0)
