"""Which terms a look takes up, how far it moves them, and which it drops again."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..regridding import emptied
from ..schedule import SURVEY
from ..selection import central_part
from ..slices import as_columns
from ..terms import due
from ..terms.depth import Thickness
from ..terms.geometry import Strain
from ..terms.surveyed import Evidence, Surveyed
from .thickness import TRIED_DEPTHS, shows_depth

FEWEST_UNSEEN = 5
_MOST_UNSEEN, _MOST_FITTED, _FEWEST_FRAMES, _MOST_PIXELS = 128, 512, 32, 2**21
_DOUBT, _CLEAR = 2.0, 3.0
"""In standard errors."""
_NEGLIGIBLE, _NEGLIGIBLE_OF_HARMLESS = 0.04, 0.25
"""A step, as a share of the amount, and of what is harmless."""


class Steps:
    """One look's. Every rank makes the same calls."""

    def __init__(
        self, scan: Scan, held_out: NDArray, pool: WorkerPool, subpixel: bool, is_settled: bool
    ) -> None:
        self._scan, self._held_out, self._pool, self._subpixel = scan, held_out, pool, subpixel
        self._terms = [
            term
            for term in due(scan, {SURVEY})
            if isinstance(term, Surveyed)
            and (is_settled or term.is_urgent or self._is_in_use(term))
        ]
        self.unseen = self._middle(held_out, _MOST_UNSEEN)

    def taken(self, most_slices: int) -> Scan | None:
        """The scan with its terms moved. None if they are at rest, and their errors are noted."""
        scan, terms, pool = self._scan, self._terms, self._pool
        thin = [term for term in terms if isinstance(term, Thickness) and scan.slices == 1]
        if thin and self._needs_slices(*thin):
            # A lone slice bends all else to make up for the depth.
            return None if thin[0].is_held(scan) or most_slices == 1 else self._first_slices(*thin)

        idle = [term for term in terms if term in thin or not self._is_called_for(term)]
        found = scan
        for term in terms:
            if not term.is_open(found):  # A tilt goes with the thickness.
                if self._is_in_use(term):
                    found = replace(found, instrument=found.instrument.without(term.name))
            elif term not in idle:
                found = _moved(found, term, *self._more(term, idle), pool)
            elif self._is_in_use(term):
                found = term.at(found, np.zeros(term.size), pool)
                found.instrument.measured(f"{term.name}_dropped", True)
            else:
                term.note_held(found, None)
        if found.slices > max(most_slices, scan.slices):
            found = as_columns(found, max(most_slices, scan.slices))
        return None if found is scan else found

    def _middle(self, among: NDArray, most: int) -> Scan:
        count = min(max(_MOST_PIXELS // self._scan.probe[0].size, _FEWEST_FRAMES), most)
        return central_part(self._scan, self._pool, count, among)

    @cached_property
    def _of_unseen(self) -> Evidence:
        terms = [term for term in self._terms if not term.trusts_fit]
        return Evidence.of(self.unseen, terms, self._pool)

    @cached_property
    def _fitted(self) -> Scan:
        return self._middle(~self._held_out, _MOST_FITTED)

    @cached_property
    def _of_strains(self) -> Evidence:
        """All are free, so that none takes on another's bias. Each keeps the probe in focus."""
        strains = [term for term in due(self._scan, {SURVEY}) if isinstance(term, Strain)]
        return Evidence.of(self._fitted, strains, self._pool, with_focus=False)

    def _more(self, term: Surveyed, without: list[Surveyed]) -> tuple[NDArray, float]:
        return (
            self._of_strains.more(term) if term.trusts_fit else self._of_unseen.more(term, without)
        )

    def _is_in_use(self, term: Surveyed) -> bool:
        return bool(not term.is_held(self._scan) and term.amount(self._scan).any())

    def _is_called_for(self, term: Surveyed) -> bool:
        if self._is_in_use(term):  # A wider band, or it would come and go.
            return _stands_out(term, term.amount(self._scan) + self._more(term, [])[0], 0)
        if self._scan.instrument.value(f"{term.name}_dropped"):
            return False
        # It must stand out beside all others, and also without those that it would go without.
        others = [each for each in self._terms if each is not term and not self._is_in_use(each)]
        tests = self._more(term, []), self._more(term, others)
        least = term.significant
        if not all(_stands_out(term, more, least * error) for more, error in tests):
            return False
        return term.trusts_fit or term.is_urgent or self._is_confirmed(term, tests[1][0])

    def _is_confirmed(self, term: Surveyed, more: NDArray) -> bool:
        """By the fitted frames. They are biased as to how much, but many, and have other noise."""
        is_strain = isinstance(term, Strain)
        evidence = self._of_strains if is_strain else Evidence.of(self._fitted, [term], self._pool)
        again, error = evidence.more(term)
        return bool(again @ more / _size(more) > max(term.harmless / 2, _CLEAR * error))

    def _needs_slices(self, term: Thickness) -> bool:
        """A user who expects a thickness gets the trial whatever the test says."""
        scan = self._scan
        is_expected = term.name in scan.instrument.terms and not term.is_held(scan)
        is_likely = is_expected or scan.instrument.shown(term.name) or self._is_called_for(term)
        return bool(is_likely) and shows_depth(scan, self._pool, self._subpixel)

    def _first_slices(self, term: Thickness) -> Scan:
        # The image of a lone slice would hold the others near the thin solution.
        found = term.at(emptied(self._scan), np.array([TRIED_DEPTHS**2]), self._pool)
        found.instrument.note_shown(term.name, False)
        return found


def _moved(scan: Scan, term: Surveyed, more: NDArray, error: float, pool: WorkerPool) -> Scan:
    now, step = term.amount(scan), more / term.seen
    if term.is_held(scan):
        term.note_held(scan, now + step)
        return scan
    least = _NEGLIGIBLE * _size(now), _NEGLIGIBLE_OF_HARMLESS * term.harmless, _DOUBT * error
    if _size(more) > max(least):
        # What is left after the last step tells how much of that the object has taken up.
        last = scan.instrument.value(f"{term.name}_more", 0 * more)
        left = float(np.clip(more @ last / (last @ last or 1), 0, term.most_left))
        step = more / min(term.seen, 1 - left)
        now = now + step * min(1, term.longest_step / _size(step))
        scan = term.at(scan, now, pool)
        scan.instrument.measured(f"{term.name}_more", more)
    if now.any():
        error /= min(term.seen, 1 - term.most_left)
        error = math.hypot(error, _size(step), term.model_error * _size(now))
        scan.instrument.terms[term.name] = term.estimate(scan, now, error)
    return scan


def _stands_out(term: Surveyed, amount: NDArray, noise: float) -> bool:
    return term.may_be(amount) and _size(amount) > max(term.harmless, noise)


def _size(amount: NDArray) -> float:
    return float(np.linalg.norm(amount))
