"""How a run was set up, and what its finished probe and image show."""

import math
from collections.abc import Iterable
from typing import Any

from .. import units
from .calibration import aberration
from .finding import counted, fault, note, warning
from .hosts import flag, flags


@note("reduce")
def frames_reduced(side: int, cropped_to: int | None, binning: int) -> str:
    steps = []
    if cropped_to:
        steps.append(f"cropped to {cropped_to}, since the frames show no signal further out")
    if binning > 1:
        steps.append(f"binned by {binning}, since the probe needs no wider window")
    return (
        f"Working on frames of {side} x {side} pixels: {', and '.join(steps)}. The result has the "
        f"full pixel size and window. {flag('reduce', False)} uses every pixel."
    )


@note("refine_aberrations")
def probe_aberrations(measured: dict[str, float], errors: dict[str, float]) -> str:
    """Both go by the settings' names. `errors` has every aberration that was sought."""
    words = ", ".join(aberration(name, value, errors) for name, value in measured.items())
    others = "; no other is significant" if errors.keys() - measured.keys() else ""
    return f"The probe's aberrations: {words}{others}."


@note("probe_modes", "source_size")
def probe_modes(
    occupancies: Iterable[float], source_size: float | None, in_pixels: bool, is_idle: bool
) -> str:
    line = f"The probe's modes hold {', '.join(f'{share:.1%}' for share in occupancies)}"
    if source_size is not None:
        size = f"{source_size:.2g} pixels" if in_pixels else units.show_length(source_size, 2)
        line += f", as from a source of at least {size} (FWHM)"
    if is_idle:
        line += ". So little in the extra ones is no sign of partial coherence"
    return f"{line}."


@fault()
def negative_image(remedy: dict[str, Any]) -> str:
    return (
        "The phase shows pits where matter would give peaks, so this is likely the negative image. "
        f"Unless the specimen is full of pores, try {flags(remedy)}."
    )


@note()
def error_bars(
    noise: float,
    resolution: float | None,
    error: float,
    at_limit: bool,
    in_pixels: bool,
    is_unsound: bool,
) -> str:
    """`at_limit` tells that the halves agree up to the finest detail that the image holds."""
    words = f"The unfiltered phase has a noise of {noise:#.2g} rad in a pixel, and "
    if resolution is None:
        return words + "its halves show no resolution."
    unit, size = ("pixels", 1.0) if in_pixels else ("um", 1e-6)
    if not in_pixels and resolution < size:
        unit, size = "nm", 1e-9
    digits = max(1 - math.floor(math.log10(error / size)), 0)
    words += f"a resolution of {resolution / size:.{digits}f} +- {error / size:.{digits}f} {unit}"
    words += ", which is the finest that it holds." if at_limit else "."
    if is_unsound:
        words += " Both halves share the model, so they also agree on what it gets wrong."
    return words


@note("half_sets")
def half_sets_made() -> str:
    return (
        "The halves are two phases with no prior, from disjoint frames, and the scan's own lattice "
        "was left out. The figure is the data's, whichever method made the image."
    )


@note("half_sets")
def too_small_to_halve() -> str:
    return "The scan is too small to halve."


@warning("half_sets")
def half_sets_failed(cause: str) -> str:
    return f"The half sets gave no resolution: {cause}"


@note()
def paper_reference(sweeps: int) -> str:
    return f"{sweeps} sweeps of ePIE, then {sweeps} of Ptypy's DM, on all frames"


@warning("workers")
def too_many_workers(workers: int, cores: int) -> str:
    return f"{workers} workers share {cores} cores. Fewer would be faster."


@warning("merges")
def nothing_to_merge() -> str:
    return f"{flag('merges')} changes nothing here: a lone worker has nothing to merge."


@warning("bin", "region")
def no_room_to_survey() -> str:
    return (
        "The memory is too tight for the survey, so the run does not look for thickness, tilt, "
        f"drift or a source. Give it more memory, or use {flag('bin')} or {flag('region')}."
    )


@warning("bin", "region")
def slices_limited(slices: int) -> str:
    return (
        f"The memory holds only {counted(slices, 'slice')}, and the specimen may need more. "
        f"Give the run more memory, or use {flag('bin')} or {flag('region')}."
    )


@warning()
def left_out_for_memory(what: str) -> str:
    return f"The memory ran out for {what}, so the result comes without."


@warning()
def image_in_checkpoint(path: str) -> str:
    return f"The finished image is kept in {path}. With more memory, add {flag('resume')}."


@warning()
def no_checkpoint(path: str) -> str:
    return f"There is no {path}: starting at sweep 1."


@warning()
def checkpoint_of_other_version(then: str, now: str) -> str:
    return (
        f"The checkpoint is from version {then} and this is {now}, so the result may differ a "
        "little from an unbroken run's."
    )


@warning()
def checkpoint_frames_differ(version: str) -> str:
    return (
        f"The frames differ from those that version {version} saved this run for, though its image "
        "fits them. That is to be expected if they are now cleaned better. If you have changed the "
        f"data or a mask, start again with {flag('overwrite')} in place of {flag('resume')}."
    )


@warning()
def checkpoint_not_saved(cause: str) -> str:
    return f"{cause} The run goes on, and any earlier checkpoint stays."


@warning()
def parameters_unused(engine: str, parameters: list[str]) -> str:
    return f"{engine} does not use {', '.join(parameters)}."


@warning("descan")
def descan_needs_our_engines() -> str:
    return (
        "Only the engines LoRePIE and AdaptiveLoRePIE correct this scan's descan. "
        "With Ptypy's own, expect a false bowl in the phase."
    )


@warning()
def frames_stand_in() -> str:
    return "The frames were an array, which no result holds. Two masked ones stand in."


@warning()
def no_scan_to_load() -> str:
    return "This result describes no scan, so no frames were loaded."


@warning()
def nothing_saved() -> str:
    return "No result will be saved. Add -o FOLDER, or set io.rfile."


@warning()
def set_twice(parameter: str) -> str:
    return f"{parameter} is set twice, to the same value. It counts once."


@warning()
def saved_aside(wanted: str, path: str) -> str:
    return f"{wanted} exists, and is kept. This run's result is in {path}."
