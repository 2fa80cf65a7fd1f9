"""Which terms a look takes up, how far it moves them, and which it drops again."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..schedule import SURVEY
from ..slices import as_columns
from ..terms import due
from ..terms.depth import Thickness
from ..terms.surveyed import Evidence, Surveyed
from .thickness import TRIED_DEPTHS, is_thick

_SIGNIFICANT, _DOUBT = 3.5, 2.0
"""In standard errors: to take a term up, and to keep or move it."""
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
        if __import__("os").environ.get("DBG"):
            print(
                "  ",
                scan.slices,
                "S" * is_settled,
                " | ".join(
                    f"{t.name[:5]} {t.amount(scan) / t.harmless} +{evidence.more(t)[0] / t.harmless} ({evidence.more(t)[1] / t.harmless:.1f})"
                    for t in terms
                ),
            )
        idle = [term for term in terms if not self._is_called_for(term, evidence)]
        if scan.slices == 1 and isinstance(thickness := terms[0], Thickness):
            if self._shows_depth(thickness not in idle):
                # A lone slice bends all else to make up for the depth.
                return self._first_slices(thickness)
            idle.append(thickness)

        found = scan
        for term in terms:
            if term not in idle:
                found = self._moved(found, term, *evidence.more(term, idle))
            elif self._is_in_use(term):
                found = term.at(found, np.zeros(term.size), self.pool)
            elif not isinstance(term, Thickness):
                found.instrument.note_shown(term.name, None)
        if found.slices > self.most_slices and found.slices > scan.slices:
            found = as_columns(found, max(self.most_slices, scan.slices))
        return None if found is scan else found

    def _is_in_use(self, term: Surveyed) -> bool:
        return bool(not term.is_held(self.scan) and term.amount(self.scan).any())

    def _is_called_for(self, term: Surveyed, evidence: Evidence) -> bool:
        more, error = evidence.more(term)
        if self._is_in_use(term):  # A wider band, or it would come and go.
            total = term.amount(self.scan) + more
            return term.may_be(total) and _size(total) > max(term.harmless, _DOUBT * error)
        return term.may_be(more) and _size(more) > max(term.harmless, _SIGNIFICANT * error)

    def _shows_depth(self, is_called_for: bool) -> bool:
        """The trial is run once. A user who expects a thickness gets it whatever the test says."""
        instrument = self.scan.instrument
        expected = "thickness" in instrument.terms and not instrument.is_given("thickness")
        if instrument.shown("thickness") is None and (is_called_for or expected):
            instrument.note_shown("thickness", is_thick(self.scan, self.pool, self.subpixel))
        return bool(instrument.shown("thickness"))

    def _first_slices(self, term: Thickness) -> Scan | None:
        if term.is_held(self.scan) or self.most_slices == 1:
            return None
        found = term.at(self.scan, np.array([TRIED_DEPTHS**2]), self.pool)
        found.instrument.note_shown(term.name, False)
        return found

    def _moved(self, scan: Scan, term: Surveyed, more: NDArray, error: float) -> Scan:
        now, step = term.amount(scan), more / term.seen
        if term.is_held(scan):
            if not isinstance(term, Thickness):
                scan.instrument.note_shown(term.name, term.estimate(scan, now + step).value)
            return scan
        least = _NEGLIGIBLE * _size(now), _NEGLIGIBLE_OF_HARMLESS * term.harmless, _DOUBT * error
        if _size(more) > max(least):
            now = now + step * min(1, term.longest_step / _size(step))
            scan = term.at(scan, now, self.pool)
        if now.any():
            error = math.hypot(error / term.seen, _size(step), term.model_error * _size(now))
            scan.instrument.terms[term.name] = term.estimate(scan, now, error)
        return scan


def _size(amount: NDArray) -> float:
    return float(np.linalg.norm(amount))
