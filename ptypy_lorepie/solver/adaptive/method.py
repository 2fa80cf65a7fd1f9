"""The adaptive method: a gradient over all frames, a preconditioned step, and the denoiser."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle

import numpy as np
from numpy.typing import NDArray

from ...model.forward import patch_at
from ...model.multislice import exit_waves
from ...model.scan import Scan, sharing
from ...parallel.pool import WorkerPool
from ...priors.sliding import THRESHOLD
from ..health import checked_error
from ..slices import projected
from ..validation import Validation, own_part
from .evaluation import Evaluation, evaluate, total
from .hold_out import CLOSING_SWEEPS, DETECTED, HoldOut
from .instrument import RESIDUAL_SWEEPS, find_blur, read_residuals
from .momentum import ObjectIterates, to_wave
from .noise_model import NoiseModel
from .object_step import OBJECT_STEP, ObjectSolver
from .parts import Parts
from .probe_solver import ProbeSolver
from .probe_step import PROBE_STEP
from .raster import PROBE_WAITS
from .rough_start import improved_by_epie
from .start import check_start, mend_probe
from .state import migrated, packed, unpacked
from .step_control import CHECK_EVERY, FEWEST_ON_SUBSETS, StepControl
from .subsets import evaluate_subset, thinning_of

_CLOSING_AFTER_SUBSETS = 2
"""So large a scan holds out few of its frames."""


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
    blur_px: float | None = None
    """The detector's. None to measure it."""
    subsets: bool = True
    """Whether the first sweeps of a redundant scan may visit only some of its frames."""
    warnings: tuple[str, ...] = field(default=(), init=False)

    def __post_init__(self) -> None:
        self._layout = np.zeros(0, np.int64)
        self._control = StepControl()
        self._held = HoldOut(np.zeros(0, bool))
        self._noises: list[NoiseModel] = []
        self._objects: list[ObjectSolver] = []
        self._probes: list[ProbeSolver] = []

    @property
    def finished(self) -> bool:
        control = self._control
        closing = _CLOSING_AFTER_SUBSETS if control.settled_on_subsets else CLOSING_SWEEPS
        closed = not self._held.active and control.sweeps >= self._held.sweeps + closing
        # Where nothing shows, more sweeps would only gather noise.
        done = control.converged or self._held.significance() < DETECTED
        done = done or control.settled_on_subsets
        return self.may_stop and closed and done

    @property
    def validation(self) -> Validation | None:
        return self._held.validation

    def sweep(self, scans: Sequence[Scan], pool: WorkerPool, index: int) -> list[NDArray]:
        rng = np.random.default_rng((self.seed, index))
        self._begin_if_new(scans, pool, index)
        self._set_blurs(scans)
        if self._control.rough and self._held.active:
            self._try_epie(scans, pool)
        control, ahead = self._control, self._extrapolated(scans, pool)

        if control.refresh_due:
            self._refresh(scans, ahead, pool, rng)
        evaluations = self._evaluate(ahead, pool, rng)
        errors = [each.errors for each in evaluations]
        error = checked_error(ahead, errors, pool, control.first_error, "Check the geometry")
        control.note_error(float(error))
        last_held_out = self._held.active and self._time_to_take_in(scans, pool, index)
        if control.overshot(sum(noise.misfit for noise in self._noises)):
            self._restart_momentum()
        else:
            self._step_probes(scans, evaluations, pool)
            self._step_objects(scans, evaluations, last_held_out, rng, pool)

        control.sweeps += 1
        if control.sweeps % CHECK_EVERY == 0:
            control.note_drift(*pool.gather(self._drift(scans, evaluations, pool))[0])
        if last_held_out:
            self._held.take_in(scans, self._objects, control.sweeps, pool, self.subpixel)
            control.subset_sweeps = control.subset_sweeps or control.sweeps * control.on_subsets
            control.least_misfit = np.inf  # Frames that are new to the fit raise it.
        return errors

    def finish(self, scans: Sequence[Scan], pool: WorkerPool) -> None:
        """Use every frame, fade what may be noise, and leave exit waves for a next method."""
        self._set_blurs(scans)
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

    def state(self) -> dict[str, NDArray]:
        return {"layout": self._layout} | packed(
            control=[self._control],
            held=[self._held],
            noise=self._noises,
            obj=[solver.iterates for solver in self._objects],
            probe=self._probes,
        )

    def restore(self, state: dict[str, NDArray]) -> None:
        state = migrated(state)
        self._layout = np.array(state["layout"])
        (self._control,) = unpacked(state, "control", StepControl)
        (self._held,) = unpacked(state, "held", HoldOut)
        self._noises = unpacked(state, "noise", NoiseModel)
        iterates = unpacked(state, "obj", ObjectIterates)
        self._objects = [ObjectSolver(each, self.parts) for each in iterates]
        self._probes = unpacked(state, "probe", ProbeSolver)

    def report(self) -> dict[str, float]:
        if not self._noises:
            return {}
        noise, iterates = self._noises[0], self._objects[0].iterates
        return {
            "gain": noise.dispersion,
            "background_fraction": float(noise.background.sum() / (noise.mean.sum() or 1)),
            "blur_px": noise.blur_px,
            "jitter_px": (noise.jitter * noise.dispersion) ** 0.5,
            "thinning": self._control.thinning,
            "threshold_rad": THRESHOLD * iterates.noise,
            "kept_fraction": iterates.kept,
            "positivity": float(iterates.sources.size > 0),
            "contrast_kept": self._held.trust(),
            "object_step": OBJECT_STEP * self._control.step_scale,
            "probe_step": PROBE_STEP * self._control.step_scale * self.update_probe,
            "epie_sweeps": self._control.epie_sweeps,
            "lattice_in_step": float(self._control.probe_start > 0),
            "sweeps": self._control.sweeps,
        } | self._probes[0].report()

    @property
    def _momentum(self) -> float:
        return self._control.momentum * self.parts.momentum

    def _begin_if_new(self, scans: Sequence[Scan], pool: WorkerPool, index: int) -> None:
        """At the start, and whenever frames have arrived."""
        shapes = [[sum(pool.gather(len(s.frames))), *s.obj.shape, *s.probe.shape] for s in scans]
        layout = np.append(shapes, self.update_probe)
        if np.array_equal(self._layout, layout):
            return
        check_start(scans)
        self._control = StepControl()
        self._noises = [NoiseModel.of(scan, pool) for scan in scans]
        self._start_momentum(scans)
        wanted = self.hold_out and index + 1 < self.most_sweeps
        self._held = HoldOut.of(scans, pool, self.seed, wanted, self._noises[0])
        for users in sharing(scans, "probe") if self.update_probe else ():
            if mend_probe([(scans[user], self._noises[user]) for user in users], pool):
                self._control.probe_start = PROBE_WAITS
        for scan, noise in zip(scans, self._noises, strict=True):
            noise.blur_px = find_blur(scan, noise, self.blur_px, self.update_probe, pool)
        if (
            self.subsets
            and wanted
            and self.most_sweeps - index > FEWEST_ON_SUBSETS + CLOSING_SWEEPS
        ):
            self._control.thinning = min(thinning_of(scan, pool) for scan in scans)
        self._layout = layout

    def _set_blurs(self, scans: Sequence[Scan]) -> None:
        """Each time, since a host may have made its scans anew or from a checkpoint."""
        for scan, noise in zip(scans, self._noises, strict=False):
            scan.blur_px = noise.blur_px

    def _try_epie(self, scans: Sequence[Scan], pool: WorkerPool) -> None:
        pairs = zip(self._held.by_scan(scans, pool), scans, strict=True)
        own = [own_part(held, scan, pool) for held, scan in pairs]
        sweeps = 0
        if all(scan.slices == 1 for scan in scans):
            sweeps = improved_by_epie(scans, own, self.update_probe, self.subpixel, self.seed, pool)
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
        self._probes = [ProbeSolver.at(scan) for scan in probes]

    def _refresh(
        self,
        scans: Sequence[Scan],
        ahead: Sequence[Scan],
        pool: WorkerPool,
        rng: np.random.Generator,
    ) -> None:
        for solver in self._objects:
            solver.forget_transfer()
        held_out = self._held.by_scan(scans, pool)
        for users in sharing(scans, "probe"):
            probes = [scans[users[0]].probe, *(ahead[user].probe for user in users)]
            for user in users:
                noise, fitted = self._noises[user], ~held_out[user]
                if self._control.sweeps in RESIDUAL_SWEEPS:
                    read_residuals(ahead[user], fitted, noise, probes, self.parts.jitter, pool)
                corners = np.concatenate(pool.gather(scans[user].corners()))[fitted]
                share = noise.refresh(ahead[user], corners, self.parts, pool, rng)
                for probe in probes * self.update_probe:
                    probe *= share ** (0.5 / len(users))

    def _evaluate(
        self, scans: Sequence[Scan], pool: WorkerPool, rng: np.random.Generator
    ) -> list[Evaluation]:
        evaluations, held_out = [], self._held.by_scan(scans, pool)
        for scan, noise, held in zip(scans, self._noises, held_out, strict=True):
            if self._control.on_subsets:
                thinning = self._control.thinning
                found = evaluate_subset(scan, noise, held, thinning, self.subpixel, pool, rng)
            else:
                corners = np.concatenate(pool.gather(scan.corners()))[~held]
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
        if (control.sweeps + 1) % every or control.rough or control.on_subsets or not self.may_stop:
            return False
        now = self._held.validate(scans, pool, self.subpixel)
        return self._held.levelled_off(now, every / CHECK_EVERY)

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
        for evaluation, scan in zip(evaluations, scans, strict=True):
            evaluation.scan.obj = scan.obj  # Frees the other for the step, where memory peaks.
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
