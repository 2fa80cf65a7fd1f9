"""The frames that an adaptive run leaves out at first, to be judged by them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ...model.scan import Scan, sharing
from ...parallel.pool import WorkerPool
from ...priors.phase import phasor
from ..validation import Validation, choose_held_out, on_few_shifts, own_part, validate
from .momentum import to_wave
from .noise_model import NoiseModel
from .object_step import ObjectSolver

CLOSING_SWEEPS = 8
"""The fewest with all frames, if the run may be that long."""
_LEVELLED_OFF = 0.03
"""The score's rise between two checks, over the score or what it lacks of 1, whichever is less."""
_CLEARLY_WORSE = 1.5
"""In standard errors, and less where frames hold little noise. They feel little of what the
positivity prior mends, the noise outside their passband, so they only need not speak against it."""
_DOUBT, _FAINTEST = 3.0, 0.3
"""Chance gives a z^2 of 1, and seldom over 3."""
_ENOUGH_ELECTRONS = 3e6
"""In the held-out frames together. More would only take longer to predict."""
DETECTED = 2.5
_AMPLE_Z = 12.0
"""From here the image would fade by under 2%."""


@dataclass
class HoldOut:
    """The same on every rank."""

    flags: NDArray
    """For the frames of each scan and, within that, of each rank. None is set once they are in."""
    lit_pixels: float = 1.0
    """In a frame."""
    sums: NDArray = field(default_factory=lambda: np.zeros((0, 3)))
    """Those of the latest `Validation`."""
    sweeps: int = 0
    """How many were made before the frames were taken in."""

    @classmethod
    def of(
        cls, scans: Sequence[Scan], pool: WorkerPool, seed: int, wanted: bool, noise: NoiseModel
    ) -> "HoldOut":
        in_a_frame = noise.mean.sum() / (noise.counts_per_electron or 1e-30)
        enough = _ENOUGH_ELECTRONS / (in_a_frame + 1e-30)
        flags = np.concatenate([choose_held_out(scan, pool, seed, enough) for scan in scans])
        return cls(flags & wanted, noise.lit_pixels)

    @property
    def active(self) -> bool:
        return bool(self.flags.any())

    @property
    def validation(self) -> Validation | None:
        return Validation(self.sums) if len(self.sums) else None

    def by_scan(self, scans: Sequence[Scan], pool: WorkerPool) -> list[NDArray[np.bool_]]:
        counts = np.sum(pool.gather([len(scan.frames) for scan in scans]), axis=0)
        return np.split(self.flags, np.cumsum(counts)[:-1])

    def validate(self, scans: Sequence[Scan], pool: WorkerPool, subpixel: bool) -> Validation:
        pairs = zip(scans, self.by_scan(scans, pool), strict=True)
        unseen = [scan.subset(own_part(held, scan, pool)) for scan, held in pairs if held.any()]
        return validate(list(map(on_few_shifts, unseen)), pool, subpixel)

    def levelled_off(self, now: Validation, intervals: float = 1.0) -> bool:
        """Note `now`, and tell whether it is hardly better than the last."""
        last, self.sums = self.validation, now.sums
        room = min(abs(now.score), 1 - now.score)
        return last is not None and now.score - last.score <= _LEVELLED_OFF * intervals * room

    def significance(self) -> float:
        """The score over what chance gives. Infinite if no frames were held out."""
        if (found := self.validation) is None:
            return np.inf
        chance = min(found.standard_error, (found.frames * self.lit_pixels + 1) ** -0.5)
        return max(found.score, 0) / (chance + 1e-12)

    def trust(self) -> float:
        """The share of its contrast that the image deserves: (z^2 + 0.3) / (z^2 + 3), or all.

        z is the significance. An image that the held-out frames can hardly tell from an empty
        field is mostly noise, and the least squared error is that of a faint one.
        """
        z = self.significance()
        return 1.0 if z > _AMPLE_Z else (z**2 + _FAINTEST) / (z**2 + _DOUBT)

    def take_in(
        self,
        scans: Sequence[Scan],
        solvers: Sequence[ObjectSolver],
        sweeps: int,
        pool: WorkerPool,
        subpixel: bool,
    ) -> None:
        """Before that, the frames decide for each object whether the positivity prior suits it."""
        best, judged = self.validate(scans, pool, subpixel), list(scans)
        self.sums = best.sums
        # Where nothing shows, peaks made of noise would pass for atoms.
        detected = self.significance() > DETECTED
        for solver, users in zip(solvers, sharing(scans, "obj"), strict=True):
            if solver.sparse_trial is None:
                continue
            obj = solver.iterates.mean[:, 0] * phasor(solver.sparse_trial.phase)
            trial = [replace(s, obj=obj) if n in users else s for n, s in enumerate(judged)]
            sparse = self.validate(trial, pool, subpixel)
            lead, error = sparse.lead_over(best)
            if suits := detected and lead > -_CLEARLY_WORSE * error * (1 - best.score):
                best, judged = sparse, trial
            solver.decide(suits)
            scans[users[0]].obj[:] = to_wave(solver.iterates.mean)
        self.flags, self.sums, self.sweeps = np.zeros_like(self.flags), best.sums, sweeps
