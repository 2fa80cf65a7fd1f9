"""The end of a run. Both hosts come here, and so find the same in the same frames."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..findings import Finding, codes
from ..findings import solver as say
from ..findings.calibration import IF_THIN, ORIENTATION_NAMED, ROTATION_NAMED, UNTIL_THE_END
from ..findings.misfit import is_explained, without_false_blame
from ..findings.run import left_out_for_memory
from ..model.scan import Scan, sharing
from ..parallel.memory import unless_memory_runs_out
from ..parallel.pool import WorkerPool
from ..solver.method import Method
from ..solver.misfit import Misfit
from ..solver.self_check import SURE, check
from ..solver.validation import Validation
from .error_bars import ErrorBars, error_bar_finding, error_bars
from .probe import probe_findings
from .sign import shows_matter, sign_findings
from .survey import survey_findings

_WELL_EXPLAINED = 0.1
"""Of what neighbouring frames share. A folded lattice puts its discs in the wrong places."""


@dataclass(frozen=True)
class Conclusion:
    findings: tuple[Finding, ...]
    """All that the run has found. The verdict is the last."""
    sound: bool | None
    """None if too few frames were held out to tell."""
    report: dict[str, float]
    misfit: Misfit | None
    halves: list[ErrorBars]
    """For each object. Empty if the method makes none."""

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(map(str, self.findings))


def conclude(
    method: Method, scans: Sequence[Scan], pool: WorkerPool, earlier: Sequence[Finding]
) -> Conclusion:
    """Every rank calls this after the method's `finish`, and gets the same.

    The `earlier` findings are those of the scans' preparation.
    """

    def attempt(part: Callable[..., Any], *more: Any) -> Any:
        with unless_memory_runs_out(pool):
            return part(method, scans, pool, *more)
        return None

    checked, halves = pool.together(
        partial(attempt, _checked, earlier), partial(attempt, error_bars)
    )
    scan, validation = scans[0], method.validation
    if checked is None:
        lack = left_out_for_memory("the self-check"), say.unchecked("the self-check was left out")
        found, report = (*earlier, *method.findings, *lack), method.report() | _thickness(scan)
        return Conclusion(found, _is_sound(None, found), report, None, halves or [])
    findings, of_probe, misfit = checked
    sound, in_pixels = _is_sound(validation, findings), scan.instrument.geometry.in_pixels
    if halves is None:
        findings.append(left_out_for_memory("the unfiltered phase and the error bars"))
    elif halves:
        findings.append(error_bar_finding(halves[0][1], in_pixels, sound))
    findings.append(_verdict(validation, sound, findings))
    report = method.report() | of_probe | _thickness(scan)
    return Conclusion(tuple(findings), sound, report, misfit, halves or [])


def _checked(
    method: Method, scans: Sequence[Scan], pool: WorkerPool, earlier: Sequence[Finding]
) -> tuple[list[Finding], dict[str, float], Misfit | None]:
    """With the findings, the first probe's report and the first scan's misfit."""
    scan, validation = scans[0], method.validation
    sign = scan.instrument.value("sign", 0)
    doubts = [each for each in earlier if each.code in UNTIL_THE_END]
    findings = [
        each
        for each in earlier
        if each not in doubts and not (sign < 0 and each.code == "sign_measured")
    ]
    if scan.slices == 1:
        findings += [each for each in doubts if each.code in IF_THIN]
    named = codes(findings)
    probes = [probe_findings(scans[user], method.report()) for user, *_ in sharing(scans, "probe")]
    findings += survey_findings(scan)
    findings += [each for _, found in probes for each in found]
    findings += method.findings

    faults: list[Finding] = []
    unexplained, misfit = 1.0, None
    if validation is not None:
        is_named = bool(named & ORIENTATION_NAMED)
        faults, unexplained, misfit = check(
            validation, scans, pool, method.subpixel, is_named, is_explained(earlier)
        )
    doubts = [each for each in doubts if each not in findings]
    has_faults = any(each.level == "fault" for each in faults)
    findings += _unsettled(doubts, scan, pool, has_faults, unexplained)
    if not codes(findings) & (ROTATION_NAMED | {"negative_by_slices"}) and not sign:
        for user, *_ in sharing(scans, "obj"):
            findings += sign_findings(scans[user], pool)
    return without_false_blame(findings + faults), probes[0][0], misfit


def _thickness(scan: Scan) -> dict[str, float]:
    thickness = scan.instrument.value("thickness")
    return {"thickness": thickness} if thickness else {}


def _unsettled(
    doubts: Sequence[Finding], scan: Scan, pool: WorkerPool, has_faults: bool, unexplained: float
) -> list[Finding]:
    """Those of the calibration's doubts that the finished image does not answer."""
    settled: set[str] = set()
    if doubts and not has_faults:
        if scan.slices > 1 and (scan.instrument.value("sign") or shows_matter(scan, pool)):
            settled |= IF_THIN
        if scan.instrument.value("sign"):
            settled.add("sign_ambiguous")
        if unexplained < _WELL_EXPLAINED:
            settled.add("lattice_may_be_folded")
    if scan.instrument.shown("sign"):
        settled |= {"sign_ambiguous", "negative_geometry"}
    return [each for each in doubts if each.code not in settled]


def _is_sound(validation: Validation | None, findings: Sequence[Finding]) -> bool | None:
    if any(each.level == "fault" for each in findings):
        return False
    if validation is not None and validation.score > SURE * validation.standard_error:
        return True
    return None


def _verdict(
    validation: Validation | None, sound: bool | None, findings: Sequence[Finding]
) -> Finding:
    if validation is None:
        return say.unchecked()
    warnings = sum(each.level != "note" for each in findings)
    return say.verdict(
        validation.frames, validation.score, validation.standard_error, sound, warnings
    )
