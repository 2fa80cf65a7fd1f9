"""The end of a run. Both hosts come here, and so find the same in the same frames."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..findings import Finding, codes
from ..findings import solver as say
from ..findings.calibration import IF_THIN, ORIENTATION_NAMED, ROTATION_NAMED
from ..model.scan import Scan, sharing
from ..parallel.pool import WorkerPool
from ..solver.method import Method
from ..solver.self_check import SURE, check
from ..solver.validation import Validation
from .probe import probe_findings
from .sign import shows_matter, sign_findings


@dataclass(frozen=True)
class Conclusion:
    findings: tuple[Finding, ...]
    """All that the run has found. The verdict is the last."""
    sound: bool | None
    """None if too few frames were held out to tell."""
    report: dict[str, float]

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(map(str, self.findings))


def conclude(
    method: Method, scans: Sequence[Scan], pool: WorkerPool, earlier: Sequence[Finding]
) -> Conclusion:
    """Every rank calls this after the method's `finish`, and gets the same.

    The `earlier` findings are those of the scans' preparation.
    """
    doubts = deferred(earlier, "thickness" in scans[0].instrument.terms)
    findings = [each for each in earlier if each not in doubts]
    named, validation = codes(findings), method.validation
    probes = [probe_findings(scans[user], method.report()) for user, *_ in sharing(scans, "probe")]
    findings += [each for _, found in probes for each in found]
    findings += method.findings

    faults = []
    if validation is not None:
        faults = check(validation, scans, pool, method.subpixel, bool(named & ORIENTATION_NAMED))
    if doubts and (faults or not shows_matter(scans[0], pool)):
        findings += doubts
    elif not named & ROTATION_NAMED:
        for user, *_ in sharing(scans, "obj"):
            findings += sign_findings(scans[user], pool)
    findings += faults

    sound = _is_sound(validation, findings)
    report = method.report() | probes[0][0]
    if thickness := scans[0].instrument.value("thickness"):
        report["thickness"] = thickness
    return Conclusion((*findings, _verdict(validation, sound, findings)), sound, report)


def deferred(findings: Sequence[Finding], has_thickness: bool) -> list[Finding]:
    """The calibration takes the specimen as thin. If it is not, only the image can bear it out."""
    return [each for each in findings if has_thickness and each.code in IF_THIN]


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
