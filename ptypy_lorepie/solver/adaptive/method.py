"""The adaptive method: a gradient over all frames, a preconditioned step, and the denoiser."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...model.forward import exit_waves, patch_at
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ...priors.positivity import raised_to_background
from ...priors.sliding import THRESHOLD
from ..health import checked_error
from ..merge import Region
from ..validation import Validation, validate
from . import aperture
from .evaluation import Evaluation, evaluate, total
from .hold_out import CLOSING_SWEEPS, HoldOut, holding_out
from .momentum import ObjectIterates, ProbeMomentum, to_wave
from .noise_model import NoiseModel
from .object_step import OBJECT_STEP, ObjectStep, coverage
from .parts import Parts
from .preconditioner import Illumination, Preconditioner
from .probe_step import PROBE_STEP, probe_step
from .state import migrated, packed, unpacked
from .step_control import CHECK_EVERY, StepControl

_WELL_LIT = 0.5
"""As a fraction of the typical illumination."""
_FORGETTING = 0.3
"""The share of the latest estimate in the running mean, which averages over grids of tiles."""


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

    def __post_init__(self) -> None:
        self._layout = np.zeros(0, np.int64)
        self._control = StepControl()
        self._noises: list[NoiseModel] = []
        self._hold_outs: list[HoldOut] = []
        self._objects: list[ObjectIterates] = []
        self._probes: list[ProbeMomentum] = []
        self._preconditioners: dict[tuple[int, int], Preconditioner] = {}

    @property
    def finished(self) -> bool:
        return self.may_stop and self._control.converged and not holding_out(self._hold_outs)

    @property
    def validation(self) -> Validation | None:
        sums = [each.sums for each in self._hold_outs if len(each.sums)]
        return Validation(np.concatenate(sums)) if sums else None

    def sweep(self, scans: Sequence[Scan], pool: WorkerPool, index: int) -> list[NDArray]:
        rng = np.random.default_rng((self.seed, index))
        corners = [np.concatenate(pool.gather(scan.corners())) for scan in scans]
        self._begin_if_new(scans, corners, pool)
        control = self._control
        closing = min(CLOSING_SWEEPS, self.most_sweeps // 2)
        if (control.converged and self.may_stop) or index >= self.most_sweeps - max(closing, 1):
            self._take_in_held_out(scans, pool)
        corners = [c[~each.flags] for c, each in zip(corners, self._hold_outs, strict=True)]
        ahead = self._extrapolated(scans)
        jobs = list(zip(ahead, self._noises, corners, strict=True))
        if control.refresh_due:
            self._preconditioners.clear()
            for scan, noise, places in jobs:
                noise.refresh(scan, places, self.parts, pool, rng)

        evaluations = [
            evaluate(*job, each.own(job[0], pool), self.subpixel, pool, rng)
            for job, each in zip(jobs, self._hold_outs, strict=True)
        ]
        errors = [each.errors for each in evaluations]
        error = checked_error(ahead, errors, pool, control.first_error, "Check the geometry")
        control.first_error = control.first_error if control.sweeps else float(error)
        if control.overshot(sum(noise.misfit for noise in self._noises)):
            self._restart_momentum()
        else:
            self._step_probes(scans, evaluations)
            self._step_objects(scans, evaluations, rng, pool)
        control.sweeps += 1
        if control.sweeps % CHECK_EVERY == 0:
            control.note_drift(pool.gather(self._drift(scans, evaluations))[0])
        return errors

    def finish(self, scans: Sequence[Scan], pool: WorkerPool) -> None:
        """Apply the positivity prior, and leave exit waves for a method that may follow."""
        if holding_out(self._hold_outs):  # The host has stopped sooner than it said.
            for index in range(CLOSING_SWEEPS):
                self.sweep(scans, pool, self.most_sweeps + index)
        if self.parts.positivity and self.parts.denoiser is not None:
            for iterates, users in zip(self._objects, _sharing(scans, "obj"), strict=False):
                _apply_positivity(iterates, [scans[user] for user in users], pool)
        for scan in scans:
            for kept, corner in zip(scan.exits or (), scan.corners(), strict=False):
                waves = exit_waves(scan.probe, patch_at(scan.obj, corner, scan.probe.shape))
                for target, wave in zip(kept, cycle(waves.reshape(-1, *waves.shape[2:]))):
                    target[:] = wave

    def state(self) -> dict[str, NDArray]:
        return {"layout": self._layout} | packed(
            held=self._hold_outs,
            control=[self._control],
            noise=self._noises,
            obj=self._objects,
            probe=self._probes,
        )

    def restore(self, state: dict[str, NDArray]) -> None:
        state = migrated(state)
        self._layout = np.array(state["layout"])
        (self._control,) = unpacked(state, "control", StepControl)
        self._noises = unpacked(state, "noise", NoiseModel)
        self._hold_outs = unpacked(state, "held", HoldOut) or [
            HoldOut(np.zeros(self._layout[0], bool))
        ]
        self._objects = unpacked(state, "obj", ObjectIterates)
        self._probes = unpacked(state, "probe", ProbeMomentum)
        self._preconditioners.clear()

    def report(self) -> dict[str, float]:
        if not self._noises:
            return {}
        noise, iterates = self._noises[0], self._objects[0]
        return {
            "gain": noise.gain,
            "background_fraction": float(noise.background.sum() / (noise.mean.sum() or 1)),
            "threshold_rad": THRESHOLD * iterates.noise,
            "kept_fraction": iterates.kept,
            "object_step": OBJECT_STEP * self._control.step_scale,
            "probe_step": PROBE_STEP * self._control.step_scale * self.update_probe,
            "sweeps": self._control.sweeps,
        }

    @property
    def _momentum(self) -> float:
        return self._control.momentum * self.parts.momentum

    def _begin_if_new(
        self, scans: Sequence[Scan], corners: Sequence[NDArray], pool: WorkerPool
    ) -> None:
        """At the start, and whenever frames have arrived."""
        shapes = [
            [len(c), *s.obj.shape, *s.probe.shape] for s, c in zip(scans, corners, strict=True)
        ]
        layout = np.append(shapes, self.update_probe)
        if np.array_equal(self._layout, layout):
            return
        for scan in scans:
            if not all(np.isfinite(wave).all() and wave.any() for wave in (scan.obj, scan.probe)):
                raise InputError("The start probe and object must be finite, and not all zero.")
        self._control = StepControl()
        self._noises = [NoiseModel.of(scan, pool) for scan in scans]
        self._objects = [ObjectIterates.at(scans[users[0]].obj) for users in _sharing(scans, "obj")]
        self._hold_outs = [HoldOut.of(scan, pool, self.seed) for scan in scans]
        for each in self._hold_outs:
            each.flags &= self.hold_out and self.most_sweeps > 1
        self._probes = []
        for users in _sharing(scans, "probe"):
            scan = scans[users[0]]
            self._probes.append(ProbeMomentum(np.zeros_like(scan.probe)))
            if self.update_probe:
                flux = np.mean([self._noises[u].flux_ratio(scans[u], corners[u]) for u in users])
                if flux and not 0.5 < flux < 2:
                    scan.probe *= flux**0.5
                if self.parts.background:
                    aperture.sharpen(scan)
        self._layout = layout

    def _take_in_held_out(self, scans: Sequence[Scan], pool: WorkerPool) -> None:
        for scan, each in zip(scans, self._hold_outs, strict=True):
            if each.flags.any():
                unseen = scan.subset(each.own(scan, pool))
                each.sums = validate([unseen], pool, self.subpixel).sums
                each.flags = np.zeros_like(each.flags)
                self._control.converged, self._control.least_misfit = False, np.inf

    def _extrapolated(self, scans: Sequence[Scan]) -> list[Scan]:
        """The scans with the objects and probes that momentum leads to."""
        ahead = [replace(scan) for scan in scans]
        for iterates, users in zip(self._objects, _sharing(scans, "obj"), strict=True):
            iterates.follow(scans[users[0]].obj)
            obj = to_wave(iterates.ahead).astype(scans[users[0]].obj.dtype, copy=False)
            for user in users:
                ahead[user].obj = obj
        for moving, users in zip(self._probes, _sharing(scans, "probe"), strict=True):
            for user in users:
                ahead[user].probe = scans[user].probe + self._momentum * moving.velocity
        return ahead

    def _restart_momentum(self) -> None:
        for iterates in self._objects:
            iterates.restart()
        for moving in self._probes:
            moving.restart()

    def _step_probes(self, scans: Sequence[Scan], evaluations: Sequence[Evaluation]) -> None:
        if not self.update_probe:
            return
        for moving, users in zip(self._probes, _sharing(scans, "probe"), strict=True):
            step = probe_step([evaluations[user] for user in users], self.parts.guard_probe)
            moving.velocity *= self._momentum
            moving.velocity += self._control.step_scale * step
            scans[users[0]].probe += moving.velocity

    def _step_objects(
        self,
        scans: Sequence[Scan],
        evaluations: Sequence[Evaluation],
        rng: np.random.Generator,
        pool: WorkerPool,
    ) -> None:
        for evaluation, scan in zip(evaluations, scans, strict=True):
            evaluation.scan.obj = scan.obj  # Frees the other for the step, where memory peaks.
        for number, users in enumerate(_sharing(scans, "obj")):
            self._step_object(number, [evaluations[user] for user in users], rng, pool)
            scans[users[0]].obj[:] = to_wave(self._objects[number].mean)

    def _step_object(
        self,
        number: int,
        evaluations: Sequence[Evaluation],
        rng: np.random.Generator,
        pool: WorkerPool,
    ) -> None:
        iterates, control = self._objects[number], self._control
        gradients = total(each.gradients.pop_obj() for each in evaluations)
        gradients = gradients.astype(np.complex64, copy=False)
        summed = total(each.gradients.object_illumination for each in evaluations)
        if control.refresh_due:
            iterates.shares, iterates.overlap = coverage(evaluations, summed)
        # Each mode's step would explain the whole residual by itself.
        size, illumination = control.step_scale / len(iterates.ahead), Illumination(summed)
        aims = []
        for mode, images in enumerate(iterates.ahead):
            if (number, mode) not in self._preconditioners:
                transfers = [each.transfer[mode] for each in evaluations]
                if not self.parts.transfer:
                    transfers = [np.full_like(each, each.max()) for each in transfers]
                self._preconditioners[number, mode] = Preconditioner(
                    transfers, iterates.shares, summed.shape, iterates.overlap
                )
            preconditioner = self._preconditioners[number, mode]
            step = ObjectStep(preconditioner, illumination, iterates.overlap, size)
            aims.append((step, images, step.direction(images, gradients[:, mode], pool)))
        del gradients
        denoiser = self.parts.denoiser
        updates = [step.take(images, aim, denoiser, rng, pool) for step, images, aim in aims]
        del aims
        forgetting = 1 if control.sweeps < CHECK_EVERY else _FORGETTING
        iterates.advance(np.stack([each.images for each in updates]), self._momentum, forgetting)
        iterates.noise, iterates.kept = updates[0].noise, updates[0].kept

    def _drift(self, scans: Sequence[Scan], evaluations: Sequence[Evaluation]) -> float:
        return max(
            iterates.drift(total(evaluations[u].gradients.object_illumination for u in users))
            for iterates, users in zip(self._objects, _sharing(scans, "obj"), strict=True)
        )


def _apply_positivity(iterates: ObjectIterates, scans: Sequence[Scan], pool: WorkerPool) -> None:
    """Once, at the end: within the sweeps it would feed on the background that it has made."""
    obj = scans[0].obj
    if len(obj) > 1 or obj.shape[1:] != iterates.mean.shape[2:]:
        return
    region = Region(obj, np.zeros(2, np.int64))
    for scan in scans:
        region.illuminate(scan.probe, np.concatenate(pool.gather(scan.corners())))
    assert region.illumination is not None
    iterates.follow(obj)
    images, lit = iterates.mean.copy(), Illumination(region.illumination).relative > _WELL_LIT
    images[0, 1] = raised_to_background(images[0, 1], lit, iterates.noise * iterates.kept**0.5)
    obj[:] = to_wave(images)


def _sharing(scans: Sequence[Scan], name: str) -> list[list[int]]:
    """The numbers of the scans, grouped by their `obj` or their `probe`."""
    groups: dict[int, list[int]] = {}
    for number, scan in enumerate(scans):
        groups.setdefault(id(getattr(scan, name)), []).append(number)
    return list(groups.values())
