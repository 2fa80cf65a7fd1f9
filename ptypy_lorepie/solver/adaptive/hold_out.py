"""The frames that an adaptive run leaves out at first, to be judged by them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ...model.scan import Scan, sharing
from ...parallel.pool import WorkerPool
from ...priors.phase import phasor
from ..noise_model import NoiseModel
from ..selection import all_centres, by_position
from ..trial import Split, drawn, leads
from ..validation import HELD_OUT_SHARE, Validation
from .momentum import to_wave
from .object_step import ObjectSolver

_FEWEST_HELD_OUT, _MOST_HELD_OUT = 4, 256
_MOST_HELD_OUT_PIXELS = 2**24
"""Of small frames more are held out, since sparse ones say little each."""
_LEVELLED_OFF = 0.03
"""The score's rise between two checks, over the score or what it lacks of 1, whichever is less."""
_CLEARLY_WORSE = 1.5
"""In standard errors, and less where frames hold little noise. They feel little of what the
positivity prior mends, the noise outside their passband, so they only need not speak against it."""
_LEAST_LOSS = 0.01
"""Of the score, or of what it lacks of 1. A smaller one comes and goes with the frames drawn."""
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
    counts: NDArray = field(default_factory=lambda: np.zeros((0, 1), int))
    """(scan, rank): the frames that `flags` are for."""
    levelled: bool = False
    """Whether the last check found the score hardly better than the one before."""

    def add_new_frames(
        self, scans: Sequence[Scan], pool: WorkerPool, seed: int, wanted: bool, noise: NoiseModel
    ) -> None:
        """If more are `wanted`, hold out some of those that no sweep has seen, and no others."""
        counts = np.transpose(pool.gather([len(scan.frames) for scan in scans]))
        before = np.zeros_like(counts)
        before[: len(self.counts)] = self.counts
        # A rank's new frames of a scan follow its old ones.
        pairs = zip(counts.flat, before.flat, strict=True)
        is_new = np.concatenate([np.arange(count) >= old for count, old in pairs])
        flags = np.zeros(len(is_new), bool)
        flags[~is_new] = self.flags
        self.flags, self.counts, self.lit_pixels = flags, counts, noise.lit_pixels
        if not wanted or self.sweeps:
            return
        edges = np.cumsum(counts.sum(axis=1))[:-1]
        parts = zip(scans, np.split(flags, edges), np.split(is_new, edges), strict=True)
        for scan, held, new in parts:
            order = by_position(all_centres(scan, pool))
            lacking = max(_to_hold_out(len(held), scan, noise) - held.sum(), 0)
            count = min(lacking, (new.sum() + 1) // 2)
            held[drawn(order[new[order]], count, np.random.default_rng(seed))] = True

    @property
    def active(self) -> bool:
        return bool(self.flags.any())

    @property
    def validation(self) -> Validation | None:
        return Validation(self.sums) if len(self.sums) else None

    def by_scan(self, scans: Sequence[Scan], pool: WorkerPool) -> list[NDArray[np.bool_]]:
        counts = np.sum(pool.gather([len(scan.frames) for scan in scans]), axis=0)
        return np.split(self.flags, np.cumsum(counts)[:-1])

    def split(self, scans: Sequence[Scan], pool: WorkerPool, subpixel: bool) -> Split:
        return Split(scans, self.by_scan(scans, pool), pool, subpixel, rounded=True)

    def note(self, now: Validation, intervals: float = 1.0) -> None:
        last, self.sums = self.validation, now.sums
        room = min(abs(now.score), 1 - now.score)
        self.levelled = (
            last is not None and now.score - last.score <= _LEVELLED_OFF * intervals * room
        )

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

    def take_in(self, split: Split, solvers: Sequence[ObjectSolver], sweeps: int) -> None:
        """Before that, the frames decide for each object whether the positivity prior suits it."""
        scans = judged = split.scans
        best = split.validate(scans)
        self.sums = best.sums
        # Where nothing shows, peaks made of noise would pass for atoms.
        detected = self.significance() > DETECTED
        for solver, users in zip(solvers, sharing(scans, "obj"), strict=True):
            if solver.sparse_trial is None:
                continue
            obj = solver.iterates.mean[:, 0] * phasor(solver.sparse_trial.phase)
            variant = [replace(s, obj=obj) if n in users else s for n, s in enumerate(judged)]
            sparse = split.validate(variant)
            hurts = leads(best, sparse, _CLEARLY_WORSE * (1 - best.score), _LEAST_LOSS)
            if suits := detected and not hurts:
                best, judged = sparse, variant
            solver.decide(suits)
            scans[users[0]].obj[:] = to_wave(solver.iterates.mean)
        self.flags, self.sums, self.sweeps = np.zeros_like(self.flags), best.sums, sweeps


def _to_hold_out(frames: int, scan: Scan, noise: NoiseModel) -> int:
    """None of them, if the `frames` are too few."""
    in_a_frame = noise.mean.sum() / (noise.counts_per_electron or 1e-30)
    enough = min(
        _MOST_HELD_OUT_PIXELS / scan.probe[0].size, _ENOUGH_ELECTRONS / (in_a_frame + 1e-30)
    )
    most = max(_MOST_HELD_OUT, int(enough))
    count = min(max(round(HELD_OUT_SHARE * frames), _FEWEST_HELD_OUT), most)
    return count if frames >= 4 * count else 0
