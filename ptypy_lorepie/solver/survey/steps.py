"""Which terms a look takes up, how far it moves them, and which it drops again."""

import math

import numpy as np
from numpy.typing import NDArray

from ...model.instrument import Estimate
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..schedule import SURVEY
from ..terms import due
from ..terms.depth import Thickness
from ..terms.surveyed import Evidence, Surveyed
from .thickness import DEBUG, TRIED_DEPTHS, is_thick

_SIGNIFICANT, _DOUBT = 3.5, 2.0
"""In standard errors: from none, and from what is harmless."""
_NEGLIGIBLE = 0.04
"""Of the amount."""


def stepped(
    scan: Scan, unseen: Scan, pool: WorkerPool, subpixel: bool, is_settled: bool, most_slices: int
) -> Scan | None:
    """The scan with its terms moved, or None if they are at rest. Their errors are noted in it."""
    terms = [
        term
        for term in due(scan, {SURVEY})
        if isinstance(term, Surveyed) and (is_settled or term.is_urgent or term.amount(scan).any())
    ]
    if not terms:
        return None
    evidence = Evidence.of(unseen, terms, pool)
    if DEBUG: print("  ", scan.slices, "S" * is_settled, " | ".join(f"{t.name[:5]} {t.amount(scan)/t.harmless} +{evidence.more(t)[0]/t.harmless} ({evidence.more(t)[1]/t.harmless:.1f})" for t in terms))
    called = [term for term in terms if _is_called_for(term, scan, evidence)]
    thickness = next((term for term in terms if isinstance(term, Thickness)), None)
    if thickness and scan.slices == 1 and not thickness.is_held(scan):
        if thickness in called and most_slices > 1 and is_thick(scan, pool, subpixel):
            # A lone slice bends all else to make up for the depth, so that waits.
            return thickness.at(scan, np.array([TRIED_DEPTHS**2]), pool)
        if most_slices > 1:
            scan.instrument.measured(thickness.name, 0.0)
        called = [term for term in called if term is not thickness]

    idle, found = [term for term in terms if term not in called], scan
    for term in terms:
        now = term.amount(found)
        if term in idle:
            if now.any() and not term.is_held(scan):
                found = term.at(found, 0 * now, pool)
            continue
        more, error = evidence.more(term, idle)
        size = float(np.linalg.norm(more))
        if term.is_held(scan):
            scan.instrument.terms[f"{term.name}_shown"] = term.estimate(scan, now + more, error)
            continue
        if size > max(_DOUBT * error, _NEGLIGIBLE * float(np.linalg.norm(now)), term.harmless / 4):
            now = now + more * min(1 / term.seen, term.longest_step / size)
            found = term.at(found, now, pool)
        found.instrument.terms[term.name] = term.estimate(found, now, _error(term, now, size, error))
    return None if found is scan else found


def _is_called_for(term: Surveyed, scan: Scan, evidence: Evidence) -> bool:
    now, (more, error) = term.amount(scan), evidence.more(term)
    if term.is_held(scan):
        now = 0 * now
    size = float(np.linalg.norm(now + more))
    if now.any():  # A wider band, or it would come and go.
        return size > max(term.harmless, _DOUBT * error)
    return size > max(term.harmless, _SIGNIFICANT * error) and term.may_be(more)


def _error(term: Surveyed, amount: NDArray, left: float, error: float) -> float:
    model_error = term.model_error * float(np.linalg.norm(amount))
    return math.hypot(error / term.seen, left / term.seen, model_error)
