"""A paragraph for a paper's methods, from nothing but what a result has recorded."""

from ...findings import counted
from ..reconstruction import Reconstruction
from ..scale import NO_LENGTH_SCALE, figures, printed_length
from .algorithm import algorithm
from .parameters import parameters, treatment


def paragraph(result: Reconstruction) -> str:
    how, priors, cited = algorithm(result)
    sentences = how, _image(result), treatment(result), *parameters(result), priors
    text = " ".join(filter(None, (*sentences, _evidence(result), _check(result))))
    return "\n".join([text, *(f"[{number}] {each}" for number, each in enumerate(cited, 1))])


def _image(result: Reconstruction) -> str:
    in_pixels = result.geometry.get(NO_LENGTH_SCALE)
    pixel = printed_length(result.pixel_size, None, in_pixels)
    slices = "one slice" if result.slices is None else f"{len(result.slices)} slices"
    model = f"The model had {slices}, {counted(len(result.probe), 'probe mode')} and "
    model += "no length scale." if in_pixels else f"a pixel of {pixel}."
    if not len(result.positions):
        return model
    scan = f"The scan had {counted(len(result.positions), 'position')}"
    if (fluence := result.geometry.get("fluence")) and not in_pixels:
        area, size = ("µm²", 1e-12) if result.geometry.get("xray") else ("Å²", 1e-20)
        scan += f" and {figures(fluence * size, 3)} counts/{area}"
    return f"{scan}. {model}"


def _evidence(result: Reconstruction) -> str:
    rings = result._rings or result.half_sets
    if rings is None:
        return ""
    found = "no resolution"
    if rings.resolution:
        in_pixels = result.geometry.get(NO_LENGTH_SCALE)
        found = (
            f"a resolution of {printed_length(rings.resolution, rings.resolution_error, in_pixels)}"
        )
        if rings._agree_to_the_end:
            found += ", the finest that they hold"
    if result.phase_noise is None:
        return (
            "Apart from this image, two phases were made from disjoint frames with no prior, and "
            f"their Fourier ring correlation gives {found}."
        )
    return (
        "An unfiltered phase, with no prior, is the mean of two halves from disjoint frames. Its "
        f"noise is {figures(result.phase_noise, 2)} rad a pixel, and the halves' Fourier ring "
        f"correlation gives {found}. These figures are not those of the denoised phase."
    )


def _check(result: Reconstruction) -> str:
    outcome = {
        True: "The self-check on held-out frames found the result sound",
        False: "The self-check found the result NOT SOUND",
        None: "The result was not checked on held-out frames",
    }[result.sound]
    if result.sound is None and result.validation is not None:
        outcome = "The self-check on held-out frames was inconclusive"
    if warnings := sum(each.level != "note" for each in result.findings):
        outcome += f", and the run gave {counted(warnings, 'warning')}"
    return f"{outcome}."
