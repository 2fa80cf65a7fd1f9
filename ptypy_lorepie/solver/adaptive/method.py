"""The adaptive method's sweep: survey the frames, take a Newton step, denoise."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ...priors.floor import raised_to_floor
from ...priors.sliding import THRESHOLD, SlidingDenoiser
from ..general import patch_at
from ..health import checked_error
from ..merge import Region
from . import aperture, subpixel
from .course import CHECK_EVERY, Course
from .newton import Light, Newton
from .objects import OBJECT_STEP, ObjectStep, coverage
from .probe import PROBE_STEP, probe_step
from .records import packed, unpacked
from .response import Response
from .survey import Seen, survey, total
from .tracks import ObjectTrack, ProbeTrack, to_wave

_WELL_LIT = 0.5
"""As a fraction of the typical light."""
_FORGETTING = 0.3
"""The share of the latest estimate in the running mean, which averages over grids of tiles."""


@dataclass
class Adaptive:
    """A `Method`. The fields after `subpixel` are there to measure the worth of each part."""

    seed: int = 0
    update_probe: bool = True
    may_stop: bool = True
    subpixel: bool = True
    denoiser: SlidingDenoiser | None = field(default_factory=SlidingDenoiser)
    background: bool = True
    poisson: bool = True
    newton: bool = True
    momentum: bool = True
    guard_probe: bool = True
    floor: bool = True

    def __post_init__(self) -> None:
        self._layout = np.zeros(0, np.int64)
        self._course = Course()
        self._responses: list[Response] = []
        self._objects: list[ObjectTrack] = []
        self._probes: list[ProbeTrack] = []
        self._newtons: dict[tuple[int, int], Newton] = {}

    @property
    def finished(self) -> bool:
        return self.may_stop and self._course.settled

    @property
    def _momentum(self) -> float:
        return self._course.momentum * self.momentum

    def sweep(self, scans: Sequence[Scan], pool: WorkerPool, index: int) -> list[NDArray]:
        rng = np.random.default_rng((self.seed, index))
        corners = [np.concatenate(pool.gather(scan.corners())) for scan in scans]
        layout = [
            [len(c), *s.obj.shape, *s.probe.shape] for s, c in zip(scans, corners, strict=True)
        ]
        if not np.array_equal(self._layout, np.append(layout, self.update_probe)):
            self._begin(scans, corners, pool)
            self._layout = np.append(layout, self.update_probe)
        course, views = self._course, self._looking_ahead(scans)
        if course.refresh_due:
            self._newtons.clear()
            for view, response, places in zip(views, self._responses, corners, strict=True):
                response.refresh(view, places, pool, rng, self.background, self.poisson)

        seen = [
            self._survey(view, response, places, pool, rng)
            for view, response, places in zip(views, self._responses, corners, strict=True)
        ]
        errors = [each.errors for each in seen]
        error = checked_error(views, errors, pool, course.first_error, "Check the geometry")
        course.first_error = course.first_error if course.age else float(error)
        objects = list(zip(self._objects, _sharing(scans, "obj"), strict=True))
        probes = list(zip(self._probes, _sharing(scans, "probe"), strict=True))
        if course.overshot(sum(response.misfit for response in self._responses)):
            for each in self._objects:
                each.retreat()
            for velocity in self._probes:
                velocity.retreat()
        else:
            for moving, users in probes if self.update_probe else ():
                step = probe_step([seen[user] for user in users], self.guard_probe)
                moving.velocity *= self._momentum
                moving.velocity += course.caution * step
                scans[users[0]].probe += moving.velocity
            for view, scan in zip(views, scans, strict=True):
                view.obj = scan.obj  # Frees the other for the step, where memory peaks.
            for number, (track, users) in enumerate(objects):
                self._step_object(number, [seen[user] for user in users], rng, pool)
                scans[users[0]].obj[:] = to_wave(track.mean)
        course.age += 1
        if course.age % CHECK_EVERY == 0:
            drift = max(
                track.drift(total(seen[user].sums.object_light for user in users))
                for track, users in objects
            )
            course.note_drift(pool.gather(drift)[0])
        return errors

    def finish(self, scans: Sequence[Scan], pool: WorkerPool) -> None:
        """Apply the floor, and leave exit waves for a method that may follow."""
        if self.floor and self.denoiser is not None:
            for track, users in zip(self._objects, _sharing(scans, "obj"), strict=False):
                _apply_floor(track, [scans[user] for user in users], pool)
        for scan in scans:
            for kept, corner in zip(scan.exits or (), scan.corners(), strict=False):
                waves = scan.probe[:, None] * patch_at(scan.obj, corner, scan.probe.shape)
                for target, wave in zip(kept, cycle(waves.reshape(-1, *waves.shape[2:]))):
                    target[:] = wave

    def state(self) -> dict[str, NDArray]:
        return {"layout": self._layout} | packed(
            course=[self._course], response=self._responses, obj=self._objects, probe=self._probes
        )

    def restore(self, state: dict[str, NDArray]) -> None:
        self._layout = np.array(state["layout"])
        (self._course,) = unpacked(state, "course", Course)
        self._responses = unpacked(state, "response", Response)
        self._objects = unpacked(state, "obj", ObjectTrack)
        self._probes = unpacked(state, "probe", ProbeTrack)
        self._newtons.clear()

    def report(self) -> dict[str, float]:
        if not self._responses:
            return {}
        response, track = self._responses[0], self._objects[0]
        return {
            "gain": response.gain,
            "background_fraction": float(response.background.sum() / (response.mean.sum() or 1)),
            "threshold_rad": THRESHOLD * track.noise,
            "kept_fraction": track.kept,
            "object_step": OBJECT_STEP * self._course.caution,
            "probe_step": PROBE_STEP * self._course.caution * self.update_probe,
            "sweeps": self._course.age,
        }

    def _begin(self, scans: Sequence[Scan], corners: Sequence[NDArray], pool: WorkerPool) -> None:
        """At the start, and whenever frames have arrived."""
        for scan in scans:
            if not all(np.isfinite(wave).all() and wave.any() for wave in (scan.obj, scan.probe)):
                raise InputError("The start probe and object must be finite, and not all zero.")
        self._course = Course()
        self._responses = [Response.of(scan, pool) for scan in scans]
        self._objects = [ObjectTrack.at(scans[users[0]].obj) for users in _sharing(scans, "obj")]
        self._probes = []
        for users in _sharing(scans, "probe"):
            scan = scans[users[0]]
            self._probes.append(ProbeTrack(np.zeros_like(scan.probe)))
            if self.update_probe:
                flux = np.mean([self._responses[u].flux_ratio(scans[u], corners[u]) for u in users])
                if flux and not 0.5 < flux < 2:
                    scan.probe *= flux**0.5
                if self.background:
                    aperture.sharpen(scan)

    def _looking_ahead(self, scans: Sequence[Scan]) -> list[Scan]:
        """The scans with the objects and probes that momentum leads to."""
        views = [replace(scan) for scan in scans]
        for track, users in zip(self._objects, _sharing(scans, "obj"), strict=True):
            track.follow(scans[users[0]].obj)
            obj = to_wave(track.ahead).astype(scans[users[0]].obj.dtype, copy=False)
            for user in users:
                views[user].obj = obj
        for moving, users in zip(self._probes, _sharing(scans, "probe"), strict=True):
            for user in users:
                views[user].probe = scans[user].probe + self._momentum * moving.velocity
        return views

    def _survey(
        self,
        scan: Scan,
        response: Response,
        corners: NDArray,
        pool: WorkerPool,
        rng: np.random.Generator,
    ) -> Seen:
        # Drawn by position, so that a frame joins the same half whichever rank holds it.
        halves = rng.integers(2, size=scan.obj.shape[1:], dtype=bool)[tuple(scan.corners().T)]
        shifts = subpixel.rounded(subpixel.fractions(scan)) * self.subpixel
        sums, errors = survey(scan, pool, response.detector, halves.astype(np.int64), shifts)
        for array in sums.arrays():
            pool.sum(array)
        response.misfit = float(pool.sum(errors[:, 2].sum(keepdims=True))[0] / len(corners))
        return Seen(scan, corners, response.transfer, sums, errors)

    def _step_object(
        self, number: int, seen: Sequence[Seen], rng: np.random.Generator, pool: WorkerPool
    ) -> None:
        track, course = self._objects[number], self._course
        pulls = total(each.sums.take_object_pulls() for each in seen).astype(
            np.complex64, copy=False
        )
        light = total(each.sums.object_light for each in seen)
        if course.refresh_due:
            track.shares, track.overlap = coverage(seen, light)
        # Each mode's step would explain the whole residual by itself.
        size, lighting, aims = course.caution / len(track.ahead), Light(light), []
        for mode, images in enumerate(track.ahead):
            if (number, mode) not in self._newtons:
                transfers = [each.transfer[mode] for each in seen]
                if not self.newton:
                    transfers = [np.full_like(each, each.max()) for each in transfers]
                newton = Newton(transfers, track.shares, light.shape, track.overlap)
                self._newtons[number, mode] = newton
            step = ObjectStep(self._newtons[number, mode], lighting, track.overlap, size)
            aims.append((step, images, step.aim(images, pulls[:, mode], pool)))
        del pulls
        updates = [step.take(images, aim, self.denoiser, rng, pool) for step, images, aim in aims]
        del aims
        forgetting = 1 if course.age < CHECK_EVERY else _FORGETTING
        track.advance(np.stack([update.images for update in updates]), self._momentum, forgetting)
        track.noise, track.kept = updates[0].noise, updates[0].kept


def _apply_floor(track: ObjectTrack, scans: Sequence[Scan], pool: WorkerPool) -> None:
    """Once, at the end: within the sweeps it would feed on the floor that it has made."""
    obj = scans[0].obj
    if len(obj) > 1 or obj.shape[1:] != track.mean.shape[2:]:
        return
    region = Region(obj, np.zeros(2, np.int64))
    for scan in scans:
        region.illuminate(scan.probe, np.concatenate(pool.gather(scan.corners())))
    assert region.light is not None
    track.follow(obj)
    images, lit = track.mean.copy(), Light(region.light).relative > _WELL_LIT
    images[0, 1] = raised_to_floor(images[0, 1], lit, track.noise * track.kept**0.5)
    obj[:] = to_wave(images)


def _sharing(scans: Sequence[Scan], name: str) -> list[list[int]]:
    """The numbers of the scans, grouped by their `obj` or their `probe`."""
    groups: dict[int, list[int]] = {}
    for number, scan in enumerate(scans):
        groups.setdefault(id(getattr(scan, name)), []).append(number)
    return list(groups.values())
