"""Which terms a look takes up, how far it moves them, and which it drops again."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..regridding import emptied
from ..schedule import SURVEY
from ..slices import as_columns
from ..terms import due
from ..terms.depth import Thickness
from ..terms.surveyed import Evidence, Surveyed
from .thickness import TRIED_DEPTHS, shows_depth

_DOUBT = 2.0
"""In standard errors: to keep a term, or to move it."""
_NEGLIGIBLE, _NEGLIGIBLE_OF_HARMLESS = 0.04, 0.25
"""A step, as a share of the amount, and of what is harmless."""


@dataclass(frozen=True)
class Steps:
    """One look's. Every rank makes the same calls."""

    scan: Scan
    pool: WorkerPool
    subpixel: bool
    most_slices: int

    def taken(self, unseen: Scan, is_settled: bool) -> Scan | None:
        """The scan with its terms moved. None if they are at rest, and their errors are noted."""
        scan = self.scan
        terms = [term for term in due(scan, {SURVEY}) if isinstance(term, Surveyed)]
        terms = [term for term in terms if is_settled or term.is_urgent or self._is_in_use(term)]
        if not terms:
            return None
        evidence = Evidence.of(unseen, terms, self.pool)
        idle = [term for term in terms if not self._is_called_for(term, evidence)]
        if scan.slices == 1 and isinstance(thickness := terms[0], Thickness):
            # A user who expects a thickness gets the trial whatever the test says.
            is_expected = "thickness" in scan.instrument.terms and not thickness.is_held(scan)
            is_likely = is_expected or thickness not in idle or scan.instrument.shown("thickness")
            if is_likely and shows_depth(scan, self.pool, self.subpixel):
                # A lone slice bends all else to make up for the depth.
                return self._first_slices(thickness)
            idle.append(thickness)

        found = scan
        for term in terms:
            if term not in idle:
                found = self._moved(found, term, *evidence.more(term, idle))
            elif self._is_in_use(term):
                found = term.at(found, np.zeros(term.size), self.pool)
                found.instrument.measured(f"{term.name}_dropped", True)
            else:
                term.note_held(found, None)
        if found.slices > self.most_slices and found.slices > scan.slices:
            found = as_columns(found, max(self.most_slices, scan.slices))
        return None if found is scan else found

    def _is_in_use(self, term: Surveyed) -> bool:
        return bool(not term.is_held(self.scan) and term.amount(self.scan).any())

    def _is_called_for(self, term: Surveyed, evidence: Evidence) -> bool:
        if self._is_in_use(term):  # A wider band, or it would come and go.
            more, error = evidence.more(term)
            total = term.amount(self.scan) + more
            return term.may_be(total) and _size(total) > max(term.harmless, _DOUBT * error)
        # It must stand out beside all others, and also without those that it would go without.
        others = [t for t in evidence.terms if t is not term and not self._is_in_use(t)]
        tests = evidence.more(term), evidence.more(term, others)
        return not self.scan.instrument.value(f"{term.name}_dropped") and all(
            term.may_be(more) and _size(more) > max(term.harmless, term.significant * error)
            for more, error in tests
        )

    def _first_slices(self, term: Thickness) -> Scan | None:
        if term.is_held(self.scan) or self.most_slices == 1:
            return None
        # The image of a lone slice would hold the others near the thin solution.
        found = term.at(emptied(self.scan), np.array([TRIED_DEPTHS**2]), self.pool)
        found.instrument.note_shown(term.name, False)
        return found

    def _moved(self, scan: Scan, term: Surveyed, more: NDArray, error: float) -> Scan:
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
            scan = term.at(scan, now, self.pool)
            scan.instrument.measured(f"{term.name}_more", more)
        if now.any():
            error = math.hypot(error / term.seen, _size(step), term.model_error * _size(now))
            scan.instrument.terms[term.name] = term.estimate(scan, now, error)
        return scan


def _size(amount: NDArray) -> float:
    return float(np.linalg.norm(amount))
