"""What was given, read, fitted and assumed of an experiment, and what was done to its frames."""

import math
from collections.abc import Iterator

import numpy as np

from ... import units
from ...compat.results import recorded_instrument
from ...findings import codes
from ...model.geometry import Geometry
from ...model.instrument import Instrument
from ..reconstruction import Reconstruction
from ..scale import printed_length, with_error
from .words import listed

_TITLES = {
    "given": "Given",
    "file": "Read from the file",
    "measured": "Fitted to the frames (± one standard error)",
    "assumed": "Assumed",
}
# Each value's words, and its unit. A length has none, since that goes by its size.
_GEOMETRY = {
    "energy": ("beam energy", "keV"),
    "semiangle": ("convergence semi-angle", "mrad"),
    "step": ("scan step", ""),
    "slow_step": ("step between rows", ""),
    "detector_pixel": ("detector pixel", "urad"),
    "camera_length": ("camera length", ""),
    "pixel_pitch": ("pixel pitch", ""),
    "focus_distance": ("distance from the focus", ""),
    "rotation": ("scan rotation", "°"),
    "defocus": ("defocus", ""),
    "astigmatism": ("astigmatism", ""),
    "coma": ("coma", ""),
    "trefoil": ("trefoil", ""),
    "cs": ("Cs", ""),
}
_TERMS = {
    "thickness": ("thickness", ""),
    "tilt": ("specimen tilt", "mrad"),
    "source_size": ("source size (FWHM)", ""),
    "drift": ("drift over the scan", ""),
    "jump": ("a jump of the scan", ""),
    "blur_px": ("detector blur (sigma)", "px"),
}
_TERMS_WITHOUT_A_NUMBER = {
    "row_offsets": "an offset for each row",
    "position_errors": "each position",
    "jitter": "a jitter of the pattern",
}
_INPUTS = {"positions": "the positions", "probe": "a start probe", "object": "a start object"}
_CORRECTED = {
    "dark_subtracted": "a dark frame",
    "offset_subtracted": "an offset",
    "gain_divided": "the pixels' gains",
    "gain_measured": "the pixels' gains",
    "mask_applied": "masked pixels",
    "mask_from_file": "masked pixels",
    "bad_pixels_masked": "bad pixels",
    "readings_replaced": "false readings",
    "shadow_masked": "a shadow",
    "stretch_undone": "an elliptical distortion",
    "descan_corrected": "descan",
    "disc_cut": "a disc cut by the detector's edge",
    "frames_left_out": "bad frames",
    "frames_shaded": "shaded frames",
}
_OF_ANOTHER_LOADER = {"energy", "xray", "detector_pixel"}
_LEAST_BACKGROUND = 0.005


def treatment(result: Reconstruction) -> str:
    settings, found, done = result.settings, codes(result.findings), []
    if settings.get("region"):
        done.append("taken from a part of the scan")
    if (every := settings.get("every", 1)) != 1:
        done.append(f"thinned by {every} along each scan axis")
    if (binning := _instrument(result).binning) > 1:
        done.append(f"binned by {binning}")
    for each in result.findings:
        if each.code == "frames_reduced":
            done.append(f"reduced to {each.values['side']} pixels a side")
    if corrected := list(dict.fromkeys(v for code, v in _CORRECTED.items() if code in found)):
        done.append(f"corrected for {listed(corrected)}")
    return f"The frames were {', and '.join(done)}." if done else ""


def parameters(result: Reconstruction) -> Iterator[str]:
    instrument = _instrument(result)
    entries = [*_terms(result, instrument)]
    if "engines" in result.provenance and set(instrument.geometry.origins) <= _OF_ANOTHER_LOADER:
        # Ptypy's energy is a photon's, whatever the beam, and it knows no origin of any value.
        yield "The geometry was that of the Ptypy script."
    else:
        entries = [*_geometry(instrument), *entries]
    for origin, title in _TITLES.items():
        if texts := [text for source, text in entries if source == origin]:
            has_errors = any("±" in text for text in texts)
            yield f"{title if has_errors else title.partition(' (')[0]}: {listed(texts)}."
    in_pixels = instrument.geometry.in_pixels
    for each in result.findings:
        if each.code == "probe_aberrations":
            errors = each.values["errors"]
            terms = [
                _worded(*_GEOMETRY[name], each.values["measured"][name], errors[name], in_pixels)
                for name in _GEOMETRY
                if name in each.values["measured"]
            ]
            yield f"The probe, refined with the object, had {listed(terms)}."
    if any(np.any(instrument.value(name, 0)) for name in ("tilt", "drift", "jump")):
        yield "Pairs are (y, x) on the detector."
    if instrument.geometry.defocus:
        yield "A positive defocus is underfocus."


def _instrument(result: Reconstruction) -> Instrument:
    return result._instrument or recorded_instrument(result)


def _geometry(instrument: Instrument) -> Iterator[tuple[str, str]]:
    geometry, errors = instrument.geometry, dict(instrument.geometry.errors)
    as_given: Geometry = geometry
    if (turn := instrument.terms.get("rotation")) and turn.error:
        errors["rotation"] = turn.error
    if (scale := instrument.terms.get("scale")) and scale.error:
        errors |= {
            n: scale.error * (geometry.value(n) or 0) for n in ("detector_pixel", "semiangle")
        }
        # A refined pixel has rescaled the aberrations, also those that were given.
        as_given = geometry.zoomed(math.exp(-scale.value))
    for name, (words, unit) in _GEOMETRY.items():
        origin = geometry.origins.get(name, geometry.origins.get("step", "assumed"))
        value = (geometry if origin == "measured" else as_given).value(name)
        if value or (value == 0 and name in ("rotation", "defocus")):
            yield origin, _worded(words, unit, value, errors.get(name), geometry.in_pixels)
    if geometry.transpose:
        yield geometry.origins["transpose"], "transposed scan axes"


def _terms(result: Reconstruction, instrument: Instrument) -> Iterator[tuple[str, str]]:
    # Another loader's instrument has a scale, and that of an old engine's result knows of none.
    in_pixels = instrument.geometry.in_pixels and bool(instrument.geometry.origins)
    for name, term in instrument.terms.items():
        if name in _TERMS and np.any(term.value):
            value, error = term.value, term.error
            if name == "blur_px":  # In the detector's own pixels, as the setting is.
                value, error = value * instrument.binning, error and error * instrument.binning
            yield term.origin, _worded(*_TERMS[name], value, error, in_pixels)
        elif name in _TERMS_WITHOUT_A_NUMBER and np.any(term.value):
            yield term.origin, _TERMS_WITHOUT_A_NUMBER[name]
    if "position_change_px" in result.report and not instrument.value("position_errors"):
        yield "measured", "each position"
    if (share := result.report.get("background_fraction", 0)) > _LEAST_BACKGROUND:
        yield "measured", f"a diffuse background of {share:.1%} of the counts"
    yield from (("given", words) for name, words in _INPUTS.items() if name in result.settings)


def _worded(words: str, unit: str, value: float, error: float | None, in_pixels: bool) -> str:
    if not unit:
        return f"{words} {printed_length(value, error, in_pixels)}"
    size = units.size(unit, "angle") or units.size(unit, "energy") or 1.0
    return f"{words} {with_error(value, error, unit, size)}"
