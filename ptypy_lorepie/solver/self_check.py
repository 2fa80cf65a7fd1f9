"""The check that ends every run: does the result explain its frames, and if not, why not?"""

import math
from collections.abc import Sequence

from ..findings import Finding
from ..findings import solver as say
from ..findings.misfit import is_explained
from ..model.scan import NearField, Scan
from ..parallel.pool import WorkerPool
from .misfit import Account, Misfit, account_of
from .residuals import Structure, sample_of, structure_left
from .schedule import END
from .shapes import shape_findings
from .survey.thickness import is_thick
from .terms import Screened, due, screen
from .validation import Validation

SURE = 3
"""Standard errors."""
_MOST_UNEXPLAINED = 0.25
"""In power. The residuals then hold half of the signal's amplitude."""
_MOST_ROTATION = math.radians(5)
"""A smaller one leaves under 1% of a focused probe's signal, as its sine squared."""
_LEAST_SPREADING = 0.3
"""Less spares most thin specimens the trial of slices."""


def check(
    validation: Validation,
    scans: Sequence[Scan],
    pool: WorkerPool,
    subpixel: bool = True,
    is_named: bool = False,
    are_spoilt: bool = False,
) -> tuple[list[Finding], float, Misfit]:
    """What is wrong, `Structure.most_unexplained`, and the first scan's misfit.

    Every rank calls this, and gets the same.
    `is_named` tells that the calibration has named better values than those that were used, and
    `are_spoilt` that a fault of the frames is known, which would show in any of the residuals.
    """
    accounts = [account_of(scan, pool, subpixel) for scan in scans]
    found = [each for pair in zip(accounts, scans, strict=True) for each in _findings(*pair)]
    if are_spoilt or is_explained(found):
        return [] if are_spoilt else found, 1.0, accounts[0].misfit
    structures, shown = zip(*(residuals_of(scan, pool, subpixel) for scan in scans), strict=True)
    unexplained = max(each.unexplained for each in structures)
    rotation = max((each.get("rotation_error", 0.0) for each in shown), key=abs)
    # A few frames cannot reach three standard errors even if they are predicted well. They are
    # held against a run only if their mean is also under half of their scatter.
    predicts = validation.score > validation.standard_error * min(SURE, validation.frames**0.5 / 2)
    faults = []
    pairs = zip(scans, shown, strict=True)
    spread = [scan for scan, terms in pairs if terms.get("spreading", 0) > _LEAST_SPREADING]
    is_shown = any(scan.slices == 1 and scan.instrument.shown("thickness") for scan in scans)
    if is_shown or (predicts and any(is_thick(scan, pool, subpixel) for scan in spread)):
        faults.append(say.thick())
    # Slices also make up for a wrong defocus, so a finding of that stays beside theirs.
    left = unexplained if unexplained > _MOST_UNEXPLAINED else 0.0
    near_field = isinstance(scans[0].optics, NearField)
    if abs(rotation) > _MOST_ROTATION:
        faults.append(say.frames_turned(predicts, left, rotation, is_named))
    elif predicts and not left:
        if misfit := max(each.misfit for each in structures):
            faults.append(say.misfit_above_noise(misfit, near_field, is_named))
    elif any(each.shared for each in structures):
        faults.append(say.frames_unexplained(predicts, left, near_field, is_named))
    else:
        faults.append(say.frames_unrelated(predicts, left, near_field, is_named))
    return found + faults, max(each.most_unexplained for each in structures), accounts[0].misfit


def _findings(account: Account, scan: Scan) -> list[Finding]:
    """Counts that are not linear misfit in all views, so they leave no shape to be trusted."""
    instrument = scan.instrument
    faults = account.counting.faults("read_noise" in instrument.corrections, has_model=True)
    return faults or shape_findings(account, may_tremble=bool(instrument.value("jitter")))


def residuals_of(
    scan: Scan, pool: WorkerPool, subpixel: bool
) -> tuple[Structure, dict[str, float]]:
    """In the middle of the scan: the structure that is left, and the terms that it calls for."""
    sample = sample_of(scan, pool, subpixel)
    terms = [term for term in due(scan, {END}) if isinstance(term, Screened)]
    shown = screen(sample, terms, pool) if sample.mean.any() else {}
    return structure_left(sample, pool), {name: each.value for name, each in shown.items()}
