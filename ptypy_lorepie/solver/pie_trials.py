"""Short runs on the side, which stand for a run of `Pie` and are judged by held-out frames."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..model.forward import power
from ..model.scan import Scan, sharing
from ..parallel.pool import WorkerPool
from .pie import Pie
from .selection import all_centres, cropped
from .trial import Split, Variant, trial
from .validation import Validation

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


class PieTrials:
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
        total = max(sum(pool.gather(sum(len(scan.frames) for scan in scans))), 1)
        visits = total * sweeps / _TRIALS_PER_RUN
        frames = min(max(visits / _FEWEST_SWEEPS, _FEWEST_FRAMES), _MOST_FRAMES, total)
        self._sweeps = min(max(int(visits / frames), _FEWEST_SWEEPS), most_sweeps, sweeps)
        self._split = Split.of_middle(scans, pool, frames, _ONE_HELD_OUT_IN, seed, subpixel=False)
        # The busiest rank sets the pace.
        own = sum(len(scan.frames) for scan in scans), *self._split.own_frames
        self._run_frames, self._seen_frames, self._unseen_frames = np.max(pool.gather(own), axis=0)

    @property
    def possible(self) -> bool:
        """Whether there are frames enough to hold some out."""
        return self._split.unseen_frames >= _FEWEST_HELD_OUT

    @property
    def exposure(self) -> float:
        """Sweeps x overlap: the run's illumination of a pixel, in units of the probe's peak."""
        lit = area = 0.0
        for scan in self._split.scans:
            places = all_centres(scan, self._pool)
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
        short = replace(pie, photon_error=False, before_visit=None)

        def sweep(scans: Sequence[Scan], pool: WorkerPool, index: int) -> None:
            short.object_step, short.probe_step = self._steps(pie, index)
            short.sweep(scans, pool, index)

        outcome = trial(self._split, Variant(sweep, self._sweeps, self._flat))
        return outcome.validation if outcome else None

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

    def _flat(self, scans: Sequence[Scan]) -> list[Scan]:
        """With objects that have only the amplitude, on average, that the probes have met."""
        parts = cropped(scans, self._pool)
        for users in sharing(parts, "obj"):
            obj = parts[users[0]].obj
            places = np.concatenate([all_centres(parts[user], self._pool) for user in users])
            rows, columns = places.round().astype(int).clip(0, np.subtract(obj.shape[1:], 1)).T
            obj[:] = np.sqrt(power(obj[:, rows, columns]).mean(axis=1))[:, None, None]
        return parts


def _visit_cost(pie: Pie) -> int:
    return 1 if pie.denoiser is None else _DENOISED_VISIT
