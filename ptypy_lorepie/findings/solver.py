"""What a method did, and what the check of its result shows."""

import math
from typing import Any

from .finding import counted, fault, note, warning
from .hosts import flag, listed, running

_GEOMETRY = ("defocus", "step", "rotation", "transpose", "serpentine", "positions")
_OUTCOMES = {True: "That is sound", False: "That is not sound", None: "They are too few to be sure"}


@note()
def rough_start(sweeps: int) -> str:
    return f"The start was far from right, so {sweeps} sweeps of ePIE improved it."


@note()
def lattice_in_step() -> str:
    return (
        "The mean frame has fringes, as a small scan or one in step with a lattice leaves. "
        "They were taken as the specimen's, not the probe's."
    )


@note("reduce")
def redundant_scan(thinning: float) -> str:
    return f"The scan is redundant, so the first sweeps each visited one frame in {thinning:.0f}."


@note("positivity")
def positivity() -> str:
    return (
        "The positivity prior acted: the phase was taken as sparse peaks on a floor, which "
        f"flattens what is as faint as the noise. {flag('positivity', False)} turns it off."
    )


@note()
def faded(contrast_kept: float) -> str:
    return (
        "Unseen frames hardly tell the image from noise, so it was faded to "
        f"{contrast_kept:.0%} of its contrast."
    )


@warning("iterations")
def not_settled() -> str:
    mend = "A higher numiter" if running().in_ptypy else f"More {flag('iterations')}"
    return f"The image had not yet settled. {mend} may help."


@warning("object_step", "probe_step")
def validation_diverged() -> str:
    return "The trial that was to validate this run diverged. Lower the steps."


@warning()
def detail_erased(score: float, plain_score: float, remedy: dict[str, Any]) -> str:
    cause = "the given fractions" if remedy else "your denoiser"
    mend = f"Raise {listed(*remedy)}, or use auto" if remedy else "Weaken or remove denoiser"
    return (
        f"With {cause}, unseen frames are predicted clearly worse than with no denoiser "
        f"({score:.3g} against {plain_score:.3g}), so real detail is being erased. {mend}."
    )


@fault("thickness")
def thick() -> str:
    mend = f"the adaptive method with {flag('thickness', 'auto')}, or give the thickness"
    if running().in_ptypy:
        mend = (
            'AdaptiveLoRePIE with number_of_slices="auto", or with their number and slice_thickness'
        )
    return (
        "The residuals point to a specimen that is thicker than the depth of field, if the "
        f"defocus is right. One slice then loses much of the phase. Use {mend}."
    )


@fault("rotation", "transpose")
def frames_turned(predicts: bool, unexplained: float, excess: float, is_named: bool) -> str:
    """`excess` is roughly how far the rotation is too large."""
    mend = f"Try a {'smaller' if excess > 0 else 'larger'} {flag('rotation')}, or "
    if "rotation" in running().renamed:
        mend = f"Check the rotation of {listed('positions', 'transpose')}"
    elif is_named:
        mend += "what the calibration's warning names"
    else:
        mend += f"leave out {listed('rotation', 'transpose')} to have them measured"
    return (
        f"{_symptom(predicts, unexplained)}. The frames are turned against their prediction, so "
        f"the scan's rotation is likely wrong, or it is mirrored. {mend}."
    )


@fault(*_GEOMETRY, "iterations", "probe_modes", "refine_positions")
def frames_unexplained(predicts: bool, unexplained: float, near_field: bool, is_named: bool) -> str:
    fit = listed("iterations", "probe_modes", "refine_positions", last="or")
    return (
        f"{_symptom(predicts, unexplained)}. The likely cause is a wrong defocus or scan geometry. "
        f"{_check_geometry(near_field, is_named)}. If those are right, the specimen may be too "
        f"thick for one slice; else try more {fit}, or a weaker denoiser."
    )


@fault("scan_shape", *_GEOMETRY)
def frames_unrelated(predicts: bool, unexplained: float, near_field: bool, is_named: bool) -> str:
    order = listed("scan_shape", "serpentine")
    order += f", or that {flag('positions')} is in the frames' order"
    if "positions" in running().renamed:
        order = "that the loader gives positions and frames in the same order"
    return (
        f"{_symptom(predicts, unexplained)}, and neighbouring frames show nothing in common. The "
        "frames may be shuffled against their positions, the geometry may be wrong, or nothing "
        f"shows at this dose. Check {order}. {_check_geometry(near_field, is_named)}."
    )


@fault(*_GEOMETRY, "iterations", "probe", "probe_modes", "refine_positions")
def misfit_above_noise(share: float, near_field: bool, is_named: bool) -> str:
    fit = listed("iterations", "probe_modes", "refine_positions", last="or")
    return (
        f"The residuals hold {min(share, 1):.0%} of the frames' variance, far more than the "
        "counts' noise. The run has stalled or ended too soon, or its model is wrong. Start from "
        f"a better probe, or try more {fit}. {_check_geometry(near_field, is_named)}."
    )


def _symptom(predicts: bool, unexplained: float) -> str:
    if not predicts:
        return "The result predicts unseen frames no better than an empty field"
    if not unexplained:
        return "The residuals still hold structure"
    return (
        f"The residuals still hold structure: {min(unexplained, 1):.0%} of what neighbouring "
        "frames share is unexplained"
    )


def _check_geometry(near_field: bool, is_named: bool) -> str:
    if is_named:  # A general list would only blur that advice.
        return "Try what the calibration's warning names, and check that the scan is not mirrored"
    focus = f"{flag('focus_distance')} and its sign" if near_field else flag("defocus")
    if "positions" in running().renamed:
        return (
            f"Check {focus}, {listed('step', 'transpose')}, and the positions for a rotation or a "
            "mirrored axis"
        )
    others = listed("step", "rotation", "transpose", "serpentine")
    return f"Check {focus}, {others}, or any {flag('positions')} for a mirrored axis"


@note()
def unchecked(cause: str = "no frames were held out") -> str:
    return f"Validation: {cause}, so this run was not checked."


@note()
def verdict(frames: int, score: float, error: float, sound: bool | None, warnings: int) -> str:
    line = f"Validation: {prediction(frames, score, error)}. {_OUTCOMES[sound]}."
    if warnings and sound is not False:
        # Many faults predict the frames well, and a reader may see only the last line.
        line += f" But the run gave {counted(warnings, 'warning')}."
    return line


def prediction(frames: int, score: float, error: float) -> str:
    digits = min(max(1 - math.floor(math.log10(error)), 2), 5) if error > 0 else 2
    return (
        f"predicts {frames} unseen frames with a score of {score:.{digits}f} +- {error:.{digits}f}"
    )
