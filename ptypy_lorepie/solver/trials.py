"""Short runs on the side, which stand for a run of `Pie` and are judged by held-out frames."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..errors import DivergenceError
from ..model.forward import power
from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .pie import Pie
from .validation import Validation, by_position, own_part, validate

_TRIALS_PER_RUN = 7
"""A trial sweeps this many times fewer frames than the run."""
_FEWEST_SWEEPS, _MOST_SWEEPS = 7, 50
"""A script may set no real limit on its run, and stop it by hand."""
_FEWEST_FRAMES, _MOST_FRAMES = 64, 1024
_ONE_HELD_OUT_IN = 4
"""Sparse frames tell two settings apart only if a few hundred of them are held out."""
_FEWEST_HELD_OUT = 4
_LARGEST_OBJECT_STEP, _LARGEST_PROBE_STEP = 1.0, 0.01
"""How far a trial raises a step. Beyond, the object overshoots, and the probe fills with noise."""
_DENOISED_VISIT, _PREDICTION = 2, 4
"""Their cost, in visits without a denoiser."""


class Trials:
    """For a run of `sweeps` over `scans`, on their middle. Every rank makes the same calls.

    A trial starts from the scans' probes and from flat objects, since an object that has been
    fitted to the held-out frames would predict their noise. It changes nothing in `scans`.
    """

    def __init__(
        self,
        scans: Sequence[Scan],
        pool: WorkerPool,
        sweeps: int,
        seed: tuple[int, int],
        probe_start: int = 0,
        most_sweeps: int = _MOST_SWEEPS,
    ) -> None:
        self._pool, self._run_sweeps, self._probe_start = pool, sweeps, probe_start
        centres = [np.concatenate(pool.gather(np.reshape(s.centres_px, (-1, 2)))) for s in scans]
        total = max(sum(map(len, centres)), 1)
        visits = total * sweeps / _TRIALS_PER_RUN
        frames = min(max(visits / _FEWEST_SWEEPS, _FEWEST_FRAMES), _MOST_FRAMES, total)
        self._sweeps = min(max(int(visits / frames), _FEWEST_SWEEPS), most_sweeps, sweeps)

        rng = np.random.default_rng(seed)
        self._seen: list[Scan] = []
        self._unseen: list[Scan] = []
        self._places: list[NDArray] = []
        for scan, places in zip(scans, centres, strict=True):
            part = _middle(places, round(len(places) * frames / total))
            if len(part) >= _ONE_HELD_OUT_IN:
                held_out = rng.permutation(part)[: len(part) // _ONE_HELD_OUT_IN]
                self._places.append(places[part])
                for kept, chosen in (
                    (self._seen, np.setdiff1d(part, held_out)),
                    (self._unseen, held_out),
                ):
                    flags = np.isin(np.arange(len(places)), chosen)
                    kept.append(scan.subset(own_part(flags, scan, pool)))
        # The busiest rank sets the pace.
        own = [sum(len(s.frames) for s in each) for each in (scans, self._seen, self._unseen)]
        self._run_frames, self._seen_frames, self._unseen_frames = np.max(pool.gather(own), axis=0)

    @property
    def possible(self) -> bool:
        """Whether there are frames enough to hold some out."""
        return sum(len(part) // _ONE_HELD_OUT_IN for part in self._places) >= _FEWEST_HELD_OUT

    @property
    def exposure(self) -> float:
        """Sweeps x overlap: the run's illumination of a pixel, in units of the probe's peak."""
        lit = area = 0.0
        for scan, places in zip(self._seen, self._places, strict=True):
            intensity = power(scan.probe).sum(axis=0, dtype=float)
            spot = intensity.sum() / max(intensity.max(), 1e-300)
            lit += spot * len(places)
            # A side of length L has the variance L^2 / 12.
            area += np.linalg.det(12 * np.cov(places.T, bias=True) + spot * np.eye(2)) ** 0.5
        return self._pool.gather(self._run_sweeps * lit / max(area, 1))[0]

    def cost(self, pie: Pie) -> int:
        """Of a trial, in visits without a denoiser. A clock would not give the same run twice."""
        visits = self._seen_frames * self._sweeps * _visit_cost(pie)
        return int(visits + _PREDICTION * self._unseen_frames)

    def cost_of_run(self, pie: Pie) -> int:
        return int(self._run_frames * self._run_sweeps * _visit_cost(pie))

    def validate(self, pie: Pie) -> Validation | None:
        """How well a run with the settings of `pie` would predict. None if the trial diverges."""
        seen, unseen = self._start()
        trial = replace(pie, photon_error=False, before_visit=None)
        with np.errstate(all="ignore"):
            try:
                for index in range(self._sweeps):
                    trial.object_step, trial.probe_step = self._steps(pie, index)
                    trial.sweep(seen, self._pool, index)
            except DivergenceError:
                return None
            found = validate(unseen, self._pool, subpixel=False)
            return found if np.isfinite(found.score) else None

    def _steps(self, pie: Pie, index: int) -> tuple[float, float]:
        """The run's own steps at first and at last, and between them larger ones.

        Those take the object as far as the whole run would: step x sweeps x overlap is the same.
        The last sweeps bring back the run's own noise, and its balance of data and denoiser.
        """
        hurried = (self._sweeps - 1) // 2
        run_sweeps = self._run_sweeps / (1 - 1 / _ONE_HELD_OUT_IN)
        factor = 1 + (run_sweeps - self._sweeps) / max(hurried, 1)
        object_step, probe_step = pie.object_step, pie.probe_step
        if 0 < index <= hurried:
            object_step = max(object_step, min(factor * object_step, _LARGEST_OBJECT_STEP))
        # The probe has to find its scale before the object hurries, or the object takes that up.
        if index <= hurried:
            probe_step = max(probe_step, min(factor * probe_step, _LARGEST_PROBE_STEP))
        is_held = self._probe_start >= self._run_sweeps or (self._probe_start and not index)
        return object_step, 0.0 if is_held else probe_step

    def _start(self) -> tuple[list[Scan], list[Scan]]:
        """The seen and the unseen frames, with new probes and objects, shared as the scans' are."""
        probes = {id(scan.probe): scan.probe.copy() for scan in self._seen}
        objects = {}
        for key, scan in {id(scan.obj): scan for scan in self._seen}.items():
            users = [
                pair
                for pair in zip(self._seen, self._places, strict=True)
                if pair[0].obj is scan.obj
            ]
            places = np.concatenate([places for _, places in users]).round().astype(int)
            reach = np.max([user.probe.shape[1:] for user, _ in users], axis=0) // 2 + 2
            rows, columns = places.clip(0, np.subtract(scan.obj.shape[1:], 1)).T
            flat = np.empty((len(scan.obj), *np.ptp(places, axis=0) + 2 * reach), scan.obj.dtype)
            flat[:] = np.sqrt(power(scan.obj[:, rows, columns]).mean(axis=1))[:, None, None]
            objects[key] = flat, places.min(axis=0) - reach

        def anew(scan: Scan) -> Scan:
            obj, corner = objects[id(scan.obj)]
            return replace(
                scan, centres_px=scan.centres_px - corner, probe=probes[id(scan.probe)], obj=obj
            )

        return list(map(anew, self._seen)), list(map(anew, self._unseen))


def _visit_cost(pie: Pie) -> int:
    return 1 if pie.denoiser is None else _DENOISED_VISIT


def _middle(centres: NDArray, count: int) -> NDArray[np.intp]:
    """The `count` frames nearest the most central one, however the ranks share them."""
    if not len(centres):
        return np.zeros(0, np.intp)
    order = by_position(centres)
    centres = centres[order]
    middle = centres[np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()]
    nearest = np.argsort(np.linalg.norm(centres - middle, axis=1), kind="stable")
    return order[nearest[:count]]
