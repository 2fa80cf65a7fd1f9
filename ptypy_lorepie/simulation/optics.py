"""The simulated instrument: its defaults, its sampling and its probe, far field or near."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import physics, units
from ..errors import InputError
from . import beam

# The LoRePIE paper's optics. Its overlaps fit 13 um of defocus, not the 1.3 um that it prints.
_PAPER = {"semiangle": 1.034e-3, "step": 3.125e-9, "defocus": 13e-6, "fluence": 22.8e20}
_FOCUSED = {"semiangle": 21e-3, "step": 0.04e-9, "defocus": 0.0, "fluence": 1e24}
_DETECTOR_SPAN_SEMIANGLES = 256 * 16.54e-6 / 1.034e-3
_SMALLEST_FULL_SCALE_FRAME = 128
_MOST_COUNTS_PER_FRAME = 4e9
_FAR_FIELD_ONLY = (
    *("semiangle", "defocus", "astigmatism", "coma", "trefoil", "cs"),
    *("source_size", "descan", "detector_stretch"),
)
_NEAR_FRESNEL_ZONES = 8
"""By default, the frame's side over wavelength * distance / pixel^2."""
_NEAR_STEP = 0.07
"""By default, as a share of the frame."""
_NEAR_COUNTS_PER_PIXEL = 1000
_SPECIMEN_PIXEL = {True: 0.023e-9, False: 1.5e-9}
"""What a pixel of the near field shows of the crystal, and of the other specimens."""


@dataclass(frozen=True)
class Optics:
    wavelength: float
    pixel_size: float
    step: float
    probe: NDArray[np.complex64]
    """In a frame's window."""
    modes: NDArray[np.complex64]
    """In the window that is computed, which in the near field is wider."""
    settings: dict[str, Any]
    near_px2: float | None = None
    particle_scale: float = 1.0
    magnification: float = 1.0
    """Of the built-in specimens."""


def far_field(given: dict[str, Any], wavelength: float, side: int, crystal: bool) -> Optics:
    """`given` holds the settings in SI units, less those that were left unset."""
    scale = 1.0 if crystal else min(1.0, side / _SMALLEST_FULL_SCALE_FRAME)
    usual = _FOCUSED if crystal else _PAPER
    alpha = given.get("semiangle", usual["semiangle"])
    step = given.get("step", usual["step"] * scale)
    pixel_angle = given.get("detector_pixel", alpha * _DETECTOR_SPAN_SEMIANGLES / side)
    focus = given.get("defocus", usual["defocus"] * scale)
    twofold = given["astigmatism"], given["astigmatism_angle"]
    counts = _checked(given.get("fluence", usual["fluence"]) * step**2)
    terms = {
        (2, 1): (given.get("coma"), given.get("coma_angle", 0.0)),
        (2, 3): (given.get("trefoil"), given.get("trefoil_angle", 0.0)),
        (3, 0): (given.get("cs"), 0.0),
    }
    radius_px, pixel_size = alpha / pixel_angle, physics.object_pixel(wavelength, pixel_angle, side)
    pupil = beam.aberrated(beam.aperture(side, radius_px, counts), wavelength, pixel_angle, terms)
    probe = physics.defocused_probe(pupil, wavelength, pixel_angle, focus, *twofold)
    modes = beam.source_modes(probe, given.get("source_size", 0.0) / pixel_size, radius_px)
    settings = {
        "semiangle": units.show(alpha, "mrad", 12),
        "detector_pixel": units.show(pixel_angle, "urad", 12),
        "defocus": units.show(focus, "nm", 12),
        "astigmatism": units.show(twofold[0], "nm", 12),
        "astigmatism_angle": units.show(twofold[1], "deg", 12),
    }
    return Optics(wavelength, pixel_size, step, probe, modes, settings, particle_scale=scale)


def near_field(given: dict[str, Any], wavelength: float, side: int, crystal: bool) -> Optics:
    """By Fresnel's scaling theorem, for a detector far beyond the specimen.

    The cone from the focus acts as a plane wave that travels on by the focus distance, to pixels
    of that distance times their angle (Paganin, Coherent X-Ray Optics, appendix B).
    """
    if unused := [name for name in _FAR_FIELD_ONLY if given.get(name)]:
        raise InputError(f"The near field has no {unused[0]}. Leave it out, or focus_distance.")
    distance = given["focus_distance"]
    fitting = math.sqrt(_NEAR_FRESNEL_ZONES * wavelength / distance / side)
    pixel_angle = given.get("detector_pixel", fitting)
    pixel_size = pixel_angle * distance
    near_px2 = wavelength * distance / pixel_size**2
    if near_px2 > side:
        raise InputError(
            f"The fringes would span {near_px2:.3g} pixels in a frame of {side}, which is no near "
            "field. Raise focus_distance, detector_pixel or frame_size."
        )
    step = given.get("step", _NEAR_STEP * side * pixel_size)
    counts = given["fluence"] * step**2 if "fluence" in given else _NEAR_COUNTS_PER_PIXEL * side**2
    # The beam is wider than the detector, so fringes come in from outside and none wrap around.
    margin = math.ceil(near_px2 / 2) + 4
    wave = beam.speckle(side + 2 * margin, near_px2, np.random.default_rng([given["seed"], 0]))
    wave *= math.sqrt(_checked(counts)) / side
    settings = {
        "detector_pixel": units.show(pixel_angle, "urad", 12),
        "focus_distance": units.show(distance, "mm", 12),
    }
    return Optics(
        *(wavelength, pixel_size, step, wave[margin:-margin, margin:-margin], wave[None]),
        *(settings, near_px2, side / _SMALLEST_FULL_SCALE_FRAME),
        magnification=pixel_size / _SPECIMEN_PIXEL[crystal],
    )


def _checked(counts: float) -> float:
    if counts > _MOST_COUNTS_PER_FRAME:
        raise InputError(f"That is {counts:.3g} counts a frame. Lower the fluence or the step.")
    return counts
