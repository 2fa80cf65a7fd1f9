"""Doubts of the optics and the sampling, and how the start probe and object were made."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..units import show, show_length
from .finding import note, warning
from .hosts import flag, flags, listed


@note("detector_pixel")
def camera_unused(setting: str) -> str:
    return f"The angle of a pixel is as {flag('detector_pixel')} gives it, not by {flag(setting)}."


@warning("energy", "xray")
def energy_implausible(
    energy_ev: float, origin: str, xray: bool | None, is_low: bool, remedy: Mapping[str, Any]
) -> str:
    if "xray" in remedy:
        mend = f"If the beam is of electrons, give {flags(remedy)}."
    else:
        mend = f"Did you mean {flags(remedy)}?" if remedy else f"Check {flag('energy')}."
    if xray is None and is_low:
        mend += f" If it is a photon's, add {flag('xray', True)}."
    beam = "photons" if xray else "electrons"
    return f"{_energy(energy_ev, origin)} is too {'low' if is_low else 'high'} for {beam}. {mend}"


@warning("xray")
def energy_of_xrays(energy_ev: float, origin: str) -> str:
    return (
        f"{_energy(energy_ev, origin)} is usual for X-rays, but was taken as an electron's. Add "
        f"{flag('xray', True)} if it is a photon's, or {flag('xray', False)} to confirm electrons."
    )


@warning("xray")
def file_photons_overruled(file_energy_ev: float, energy_ev: float) -> str:
    return (
        f"The file states photons of {show(file_energy_ev, 'keV')}, but the given "
        f"{show(energy_ev, 'keV')} is taken as an electron's. Add {flag('xray', True)} if it is a "
        f"photon's, or {flag('xray', False)} to confirm electrons."
    )


@warning("energy")
def energy_of_the_other_beam(energy_ev: float, xray: bool) -> str:
    stated, given = ("photons", "electrons") if xray else ("electrons", "photons")
    return (
        f"{_energy(energy_ev, 'file')} seems meant for {stated}, and is used for {given}. "
        f"Confirm or mend it with {flag('energy')}."
    )


def _energy(energy_ev: float, origin: str) -> str:
    unit = "eV" if energy_ev < 1e3 else "keV" if energy_ev < 1e6 else "MeV"
    whose = "The file's" if origin == "file" else "The"
    return f"{whose} energy of {show(energy_ev, unit)}"


@note("semiangle")
def scale_from_file(semiangle: float) -> str:
    return (
        "The image's scale follows the file's detector pixel, which is often nominal. By it, the "
        f"semi-angle is {show(semiangle, 'mrad')}: give {flag('semiangle')} if you know better."
    )


@note("detector_pixel")
def file_pixel_yields(stated: float, measured: float) -> str:
    return _pixel_replaced(stated, measured)


@warning("semiangle", "detector_pixel")
def file_pixel_far_off(stated: float, measured: float) -> str:
    return f"{_pixel_replaced(stated, measured)} They are far apart, so check the semi-angle."


def _pixel_replaced(stated: float, measured: float) -> str:
    return (
        f"The given semi-angle and the disc make the detector pixel {show(measured, 'urad')}. The "
        f"file's {show(stated, 'urad')} is taken as nominal: see {flag('detector_pixel')}."
    )


@note("semiangle")
def file_semiangle_yields(stated: float, measured: float) -> str:
    return (
        f"The detector pixel and the disc make the semi-angle {show(measured, 'mrad')}. The "
        f"file's {show(stated, 'mrad')} is taken as nominal: see {flag('semiangle')}."
    )


@warning("semiangle")
def disc_contradicts_optics(
    semiangle: float, detector_pixel: float, radius_px: float, remedy: Mapping[str, Any]
) -> str:
    """The remedy is for a semi-angle that is right."""
    shown = show(detector_pixel * radius_px, "mrad")
    return (
        "The semi-angle and the detector pixel mean a disc of radius "
        f"{semiangle / detector_pixel:.1f} pixels, but the frames show {radius_px:.1f}. The "
        f"image's scale follows the detector pixel of {show(detector_pixel, 'urad')} (before "
        f"binning). If the semi-angle is right, give {flags(remedy)}. If the pixel is, give "
        f"{flag('semiangle', shown)}."
    )


@warning("dataset")
def no_pattern() -> str:
    return (
        "The frames show no disc or other diffraction pattern: their mean is nearly uniform. They "
        "may be constant, dark frames, noise, spectra or images of the specimen, or the file may "
        f"have the detector's axes first. Check the file and {flag('dataset')}. If the disc "
        f"overfills the detector, give {flag('probe')}."
    )


@warning("probe", "xray")
def no_disc() -> str:
    return (
        "The frames show no bright-field disc, from which an electron probe is built. Check that "
        "they are diffraction patterns, with the detector's axes last. If the disc overfills the "
        f"detector or the beam is shaped, give {flag('probe')}. If these are X-rays, give "
        f"{flag('xray', True)}."
    )


@warning("bin", "defocus", "detector_pixel")
def probe_overfills_window(diameter: float, window: float, in_pixels: bool, binning: int) -> str:
    mend = f"Lower {flag('bin')}" if binning > 1 else f"Check {listed('defocus', 'detector_pixel')}"
    return (
        f"The probe is {_length(diameter, in_pixels)} wide and does not fit its window of "
        f"{_length(window, in_pixels)}. {mend}."
    )


@warning("bin")
def binned_too_far(share: float, binning: int) -> str:
    return (
        f"With {flag('bin', binning)} the probe fills {share:.0%} of its window, so the pixels are "
        f"too coarse for its fringes, and the phase will come out too weak. Lower {flag('bin')}."
    )


@warning("positions", "region")
def stray_position(frame: int, distance: float, in_pixels: bool) -> str:
    return (
        f"The position of used frame {frame} (counting from 0) is {_length(distance, in_pixels)} "
        "from the rest, and leaves most of the image empty. Mend that stray position in "
        f"{flag('positions')}, or leave it out with {flag('region')}."
    )


@warning("every", "step", "defocus", "focus_distance")
def low_overlap(
    overlap: float, diameter: float, step: float, in_pixels: bool, near_field: bool
) -> str:
    settings = listed("step", "focus_distance" if near_field else "defocus")
    return (
        f"Neighbouring probes {'hardly' if overlap else 'do not'} overlap: they are "
        f"{_length(diameter, in_pixels)} wide and {_length(step, in_pixels)} apart. Lower "
        f"{flag('every')}, or check {settings}."
    )


def _length(length: float, in_pixels: bool) -> str:
    return f"{length:.3g} pixels" if in_pixels else show(length, "nm", 3)


@warning("probe")
def probe_assumed_in_focus() -> str:
    return f"The start probe is in focus. If the real one is not, give {flag('probe')}."


@note("probe")
def probe_is_vacuum() -> str:
    return (
        "Took the start probe as counts recorded through vacuum. They give its aperture, and the "
        "aberrations are given or measured."
    )


@note("probe")
def aberrations_unused() -> str:
    return "The start probe is used as given, without the aberrations."


@note("probe")
def probe_from_file() -> str:
    return "Took the start probe from the file."


@note("probe")
def file_probe_unused() -> str:
    return "The file's own probe does not suit its frames, and is not used."


@note("probe")
def probe_centred() -> str:
    return "Took the start probe as centred on the corner, and centred it."


@note("probe")
def probe_aligned(rows: float, columns: float) -> str:
    return (
        f"Moved the start probe's far field by {rows:+} rows and {columns:+} columns, onto the "
        "frames'."
    )


@warning("probe")
def probe_scale_differs(ratio: float) -> str:
    return (
        f"The start probe's pixels are {ratio:.3g} times this scan's, but it was not rescaled. "
        f"Check that {flag('probe')} comes from the same energy and detector distance."
    )


@note("refine_aberrations")
def probe_refocused(defocus: float) -> str:
    return (
        f"The probe starts from the defocus that the frames show, {show_length(defocus)}. "
        f"{flag('refine_aberrations', False)} holds the given one."
    )


@note("source_size")
def probe_modes_replaced() -> str:
    return "The source's modes replace all but the start probe's strongest."


@note("source_size", "probe_modes")
def source_modes(modes: int, share: float) -> str:
    return f"{modes} probe modes stand for {share:.0%} of the source."


@warning("source_size", "probe_modes")
def too_few_source_modes(modes: int) -> str:
    return (
        f"{modes} modes are too few. Check {flag('source_size')}, or raise {flag('probe_modes')}."
    )


@note("object")
def object_is_phase() -> str:
    return "Took the real-valued start object as a phase in radians."


@warning("object")
def object_rough() -> str:
    return (
        f"As a phase, the start object jumps from pixel to pixel. Is {flag('object')} in radians?"
    )


@note("object")
def object_is_cropped() -> str:
    return "By its size it is cropped to the scanned area, and was laid there."


@note("object")
def object_centred(shape: Sequence[int], scan_shape: Sequence[int]) -> str:
    return (
        f"Centred the start object of {shape[0]} x {shape[1]} pixels on this scan's "
        f"{scan_shape[0]} x {scan_shape[1]}."
    )


@warning("object")
def object_covers_little(covered: int, positions: int) -> str:
    return (
        f"The start object lies under only {covered} of the {positions} positions. Is it of a part "
        "of this scan?"
    )
