"""The check that ends every run: is the result sound, and if not, what should be tried?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .residuals import Structure, structure_left
from .thickness import seems_thick
from .validation import Validation

LINE_START = "Validation:"
_SURE = 3
"""Standard errors."""
_MOST_UNEXPLAINED = 0.25
"""In power. The residuals then hold half of the signal's amplitude."""
_MOST_ROTATION = math.radians(5)
"""A smaller one leaves under 1% of a focused probe's signal, as its sine squared."""


@dataclass(frozen=True)
class Advice:
    """What to try, in the words of a host."""

    turned: str
    """May hold {smaller}, which becomes "smaller" or "larger"."""
    geometry: str
    order: str
    fit: str
    thick: str


COMMAND = Advice(
    turned="Try a {smaller} --rotation, or leave out --rotation and --transpose to have them "
    "measured",
    geometry="Check --defocus, --step, --rotation, --transpose and --serpentine, or any "
    "--positions for a mirrored axis",
    order="Check --scan-shape and --serpentine, or that --positions is in the frames' order",
    fit="try more --iterations, --probe-modes or --refine-positions, or a weaker denoiser",
    thick="Use the adaptive method with --thickness auto, or give the thickness",
)
AFTER_CALIBRATION = replace(
    COMMAND,
    turned="Try a {smaller} --rotation, or the flags of the calibration's warning",
    geometry="Try the flags of the calibration's warning, and check that the scan is not mirrored",
)
"""For a run whose calibration has named the right flags, which a general list would only blur."""
NEAR_FIELD = replace(
    COMMAND,
    geometry="Check --focus-distance and its sign, --step, --rotation, --transpose and "
    "--serpentine, or any --positions for a mirrored axis",
)
SCRIPT = Advice(
    turned="Check the rotation of the positions, and data.orientation",
    geometry="Check the defocus in illumination.propagation, data.distance, data.psize and "
    "data.orientation, and the positions for a rotation or a mirrored axis",
    order="Check that the loader gives positions and frames in the same order",
    fit="try a higher numiter, coherence.num_probe_modes or position_refinement, or a weaker "
    "denoiser",
    thick="Use AdaptiveLoRePIE with number_of_slices and slice_thickness",
)


@dataclass(frozen=True)
class CheckResult:
    line: str
    warnings: tuple[str, ...] = ()


def check(
    validation: Validation | None,
    scans: Sequence[Scan],
    pool: WorkerPool,
    advice: Advice,
    subpixel: bool = True,
) -> CheckResult:
    """Every rank calls this after the method's `finish`, and gets the same result."""
    if validation is None:
        return CheckResult(f"{LINE_START} no frames were held out, so this run was not checked.")
    structures = [structure_left(scan, pool, subpixel) for scan in scans]
    worst = Structure(
        any(each.shared for each in structures),
        max(each.unexplained for each in structures),
        max((each.rotation for each in structures), key=abs),
    )
    score, error = validation.score, validation.standard_error
    # A few frames cannot reach three standard errors even if they are predicted well. They are
    # held against a run only if their mean is also under half of their scatter.
    predicts = score > error * min(_SURE, validation.frames**0.5 / 2)
    warning = _warning(predicts, worst, advice)
    if predicts and any(seems_thick(scan, pool, subpixel) for scan in scans):
        # Slices also make up for a wrong defocus, so a warning of that stays.
        finding = (
            "The residuals point to a specimen that is thicker than the depth of field, if the "
            "defocus is right. One slice then loses much of the phase."
        )
        better = f"{warning} Slices predict unseen frames better."
        warning = f"{better if warning else finding} {advice.thick}."
    if warning:
        outcome = "That is not sound"
    else:
        outcome = "That is sound" if score > _SURE * error else "They are too few to be sure"
    return CheckResult(f"{LINE_START} {validation}. {outcome}.", (warning,) if warning else ())


def _warning(predicts: bool, left: Structure, advice: Advice) -> str | None:
    turned = abs(left.rotation) > _MOST_ROTATION
    if not predicts:
        finding = "The result predicts unseen frames no better than an empty field"
    elif left.unexplained > _MOST_UNEXPLAINED:
        finding = (
            f"The residuals still hold structure: {min(left.unexplained, 1):.0%} of what "
            "neighbouring frames share is unexplained"
        )
    elif turned:
        finding = "The residuals still hold structure"
    else:
        return None
    if turned:
        mend = advice.turned.format(smaller="smaller" if left.rotation > 0 else "larger")
        return (
            f"{finding}. The frames are turned against their prediction, so the scan's rotation "
            f"is likely wrong, or it is mirrored. {mend}."
        )
    if left.shared:
        return (
            f"{finding}. The likely cause is a wrong defocus or scan geometry. {advice.geometry}. "
            f"If those are right, the specimen may be too thick for one slice; else {advice.fit}."
        )
    return (
        f"{finding}, and neighbouring frames show nothing in common. The frames may be shuffled "
        "against their positions, the geometry may be wrong, or nothing shows at this dose. "
        f"{advice.order}. {advice.geometry}."
    )
