"""The trial: variants are fitted on some frames, and compared on the rest by one rule."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.spatial import KDTree

from ..errors import DivergenceError
from ..model.scan import Scan, copies
from ..parallel.pool import WorkerPool
from .selection import (
    all_centres,
    by_position,
    evenly_shared,
    flags_of,
    middle,
    on_few_shifts,
    own_part,
)
from .validation import Validation, frame_sums

_NEIGHBOURS = 4


def leads(
    one: Validation | None, other: Validation | None, standard_errors: float, least_gain: float = 0
) -> bool:
    """Whether `one` clearly predicts the same frames better. None stands for a diverged trial.

    `least_gain` is a share of the score, or of what it lacks of 1 if that is less.
    """
    if one is None or other is None:
        return one is not None
    lead, error = one.lead_over(other)
    # Student's t, since few frames give an uncertain error.
    chance = error * special.stdtrit(one.frames - 1, special.ndtr(standard_errors))
    return bool(lead > max(chance, least_gain * min(other.score, 1 - other.score)))


def drawn(frames: NDArray, count: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """Those of `frames` that are held out."""
    return rng.permutation(frames)[:count]


class Split:
    """Scans, and the frames of each that no fit may see. Every rank makes the same calls."""

    def __init__(
        self,
        scans: Sequence[Scan],
        held_out: Sequence[NDArray],
        pool: WorkerPool,
        subpixel: bool,
        rounded: bool = False,
    ) -> None:
        """`held_out` flags the frames of all ranks in turn.

        With `rounded` shifts they are predicted twice as fast, as suits a repeated check.
        """
        self._rounded = rounded
        self.scans, self.pool, self._held_out, self.subpixel = scans, pool, held_out, subpixel
        pairs = list(zip(scans, held_out, strict=True))
        self._own = [own_part(held, scan, pool) for scan, held in pairs]
        # Variants may move the frames, and must still be compared frame by frame.
        self._orders = [by_position(all_centres(scan, pool)[held]) for scan, held in pairs]

    @classmethod
    def of_middle(
        cls,
        scans: Sequence[Scan],
        pool: WorkerPool,
        frames: float,
        one_in: int,
        seed: int | tuple[int, int] = 0,
        subpixel: bool = True,
    ) -> "Split":
        """Only so many `frames` from the scans' middles, of which one in `one_in` is held out."""
        centres, rng = [all_centres(scan, pool) for scan in scans], np.random.default_rng(seed)
        share = frames / max(sum(map(len, centres)), 1)
        parts, held_out = [], []
        for scan, places in zip(scans, centres, strict=True):
            part = middle(places, round(len(places) * share))
            if len(part) >= one_in:
                chosen = flags_of(part, len(places))
                parts.append(scan.subset(own_part(chosen, scan, pool)))
                held_out.append(
                    flags_of(drawn(part, len(part) // one_in, rng), len(places))[chosen]
                )
        return cls(parts, held_out, pool, subpixel)

    def evenly_shared(self) -> "Split":
        """For a method to which it does not matter which rank has a frame."""
        scans = [evenly_shared(scan, self.pool) for scan in self.scans]
        return Split(scans, self._held_out, self.pool, self.subpixel, self._rounded)

    @property
    def unseen_frames(self) -> int:
        return int(sum(held.sum() for held in self._held_out))

    @property
    def own_frames(self) -> tuple[int, int]:
        """How many of this rank's are fitted, and how many are held out."""
        unseen = int(sum(own.sum() for own in self._own))
        return sum(map(len, self._own)) - unseen, unseen

    def fitted(self, scans: Sequence[Scan]) -> list[Scan]:
        """Here and below, `scans` are the split's own, or variants of them with the same frames."""
        return [scan.subset(~own) for scan, own in zip(scans, self._own, strict=True)]

    def unseen(self, scans: Sequence[Scan]) -> list[Scan]:
        return [scan.subset(own) for scan, own in zip(scans, self._own, strict=True)]

    def validate(self, scans: Sequence[Scan]) -> Validation:
        sums = []
        for scan, held, own, order in zip(
            scans, self._held_out, self._own, self._orders, strict=True
        ):
            if held.any():
                unseen = _placed_by_neighbours(scan, held, self.pool).subset(own)
                unseen = on_few_shifts(unseen) if self._rounded else unseen
                sums.append(frame_sums(unseen, self.pool, self.subpixel)[order])
        return Validation(np.concatenate(sums))


def _placed_by_neighbours(scan: Scan, held_out: NDArray, pool: WorkerPool) -> Scan:
    """A refined position has been fitted to its frame, and would predict that frame's noise.

    So each frame is moved as the nearest fitted ones are, as far as those move like each other.
    """
    if scan.nominal_px is None:
        return scan
    nominal = np.concatenate(pool.gather(scan.nominal_px))
    fitted = by_position(nominal)
    fitted = fitted[~held_out[fitted]]
    moves = (all_centres(scan, pool) - nominal)[fitted]
    tree = KDTree(nominal[fitted].round(3))

    def of_neighbours(places: NDArray, nearest: int) -> NDArray:
        ranks = np.arange(nearest, nearest + _NEIGHBOURS).clip(max=len(fitted))
        return moves[tree.query(places.round(3), ranks)[1]].mean(axis=1)

    # A fitted frame's nearest is itself.
    guesses = of_neighbours(nominal[fitted], 2)
    alike = np.clip(np.vdot(guesses, moves) / (np.vdot(guesses, guesses) or 1), 0, 1)
    centres = scan.nominal_px + alike * of_neighbours(scan.nominal_px, 1)
    return replace(scan, centres_px=scan.within_object(centres))


@dataclass(frozen=True)
class Variant:
    sweep: Callable[[Sequence[Scan], WorkerPool, int], object]
    """That of a new `Method`."""
    sweeps: int
    start: Callable[[Sequence[Scan]], Sequence[Scan]] = list
    """What it makes of the scans first. It must leave their arrays alone."""


class Outcome:
    """A variant's estimate after so many `sweeps`."""

    def __init__(
        self, split: Split, scans: Sequence[Scan], fitted: Sequence[Scan], sweeps: int
    ) -> None:
        self._split, self.scans, self.fitted, self.sweeps = split, scans, fitted, sweeps

    @cached_property
    def validation(self) -> Validation | None:
        """None if the estimate has diverged."""
        with np.errstate(all="ignore"):
            found = self._split.validate(self.scans)
            return found if np.isfinite(found.score) else None


def stages(split: Split, variant: Variant) -> Iterator[Outcome]:
    """Fit copies of the scans, sweep by sweep. Each outcome holds until the next is asked for."""
    scans = copies(variant.start(split.scans))
    fitted = split.fitted(scans)
    for index in range(variant.sweeps):
        try:
            with np.errstate(all="ignore"):
                variant.sweep(fitted, split.pool, index)
        except DivergenceError:
            return
        yield Outcome(split, scans, fitted, index + 1)


def trial(split: Split, variant: Variant) -> Outcome | None:
    """The last of the `stages`, or None if the variant diverges."""
    for outcome in stages(split, variant):
        if outcome.sweeps == variant.sweeps and outcome.validation:
            return outcome
    return None
