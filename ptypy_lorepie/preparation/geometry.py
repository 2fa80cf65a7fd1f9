"""The optics and the scan's orientation: as given, else from the file, else measured.

No value of a file overrules one that is given, not even by way of another that follows from it.
"""

import math
from typing import Any

from .. import units
from ..cleaning.layout import Unit
from ..errors import InputError
from ..findings import Finding, flag
from ..findings import preparation as say
from ..findings.layout import step_unused
from ..model.disc import Disc
from ..model.geometry import Geometry
from ..readers import Header
from ..settings import Settings

_DISC_TOLERANCE = 0.1
_SAME_ANGLE = 0.02
"""Camera lengths are quoted to two or three digits."""
_MEASURED_SHARE, _MEASURED_PX = 0.015, 0.2
"""A file's scale that fits the disc's radius as closely as either is as good as the disc."""
_SAME_BEAM = 0.1
_USUAL_XRAY_BELOW_EV = 20e3
_REPLACEABLE = {"energy", "step", "detector_pixel", "rotation", "defocus"}
_REPLACEABLE |= {"positions", "scan_shape", "mask", "dark"}
_ELECTRON_ENERGIES_EV = (1e3, 3e6)
_PHOTON_ENERGIES_EV = (0.5, 150e3)


def stated_geometry(
    settings: Settings, header: Header, unit: Unit, findings: list[Finding]
) -> Geometry:
    """What the user and the file say. Refused at once if it lacks what no frame can tell."""
    for each in header.findings:
        # A doubt of the file's value is idle once the user has given one.
        if each in findings and any(
            settings.value(name) is not None for name in _REPLACEABLE & each.remedy.keys()
        ):
            findings.remove(each)
    given, geometry = settings.geometry, merged_geometry(settings.geometry, header, unit, findings)
    missing = []
    if geometry.energy_ev is None:
        missing.append(f"the beam energy ({flag('energy', '300keV')})")
    if unit == "step" and geometry.step is None:
        missing.append(f"the scan step ({flag('step', '3.125nm')})")
    if geometry.detector_pixel is None and geometry.focus_distance is not None:
        missing.append(
            f"a pixel's size over the detector's distance ({flag('detector_pixel', '49urad')})"
        )
    elif geometry.detector_pixel is None and geometry.semiangle is None:
        missing.append(
            f"the convergence semi-angle ({flag('semiangle', '1.03mrad')}) or "
            f"{flag('detector_pixel')}"
        )
    needs_scale = given.defocus or given.astigmatism or given.focus_distance
    if missing and (unit != "px" or needs_scale):
        raise InputError(
            f"Neither the settings nor the file give {', '.join(missing)}. "
            f"Add {'it' if len(missing) == 1 else 'them'}."
        )
    scales_the_list = header.sites is not None and settings.positions is None
    if unit != "step" and given.step is not None and not scales_the_list:
        findings.append(step_unused())
    return geometry


def merged_geometry(
    given: Geometry, header: Header, unit: Unit, findings: list[Finding]
) -> Geometry:
    """The given values, and the file's where they leave a gap."""
    own, in_file = given.known(), header.geometry.known()
    in_file["camera_length"] = in_file["pixel_pitch"] = None
    if unit != "step":
        for values in (own, in_file):
            values["step"] = values["slow_step"] = None
    in_file["xray"] = _file_beam(given, header.geometry, findings)
    geometry = with_camera(Geometry().filled("given", **own), header, findings)
    geometry = geometry.filled("file", **in_file)
    findings += _energy_doubts(geometry)
    if geometry.wavelength is not None:
        geometry = geometry.filled("assumed", xray=False)
        if header.reciprocal_pixel is not None:
            pixel = header.reciprocal_pixel * (geometry.wavelength or 0)
            geometry = geometry.filled("file", detector_pixel=pixel)
    length, pitch = camera_of(header)
    # A nominal camera length is less sure than the semi-angle and the disc.
    if length and pitch and geometry.semiangle is None:
        geometry = geometry.filled("file", detector_pixel=pitch / length)
    return geometry


def _file_beam(given: Geometry, stated: Geometry, findings: list[Finding]) -> bool | None:
    """Whether the file's beam is of photons. That belongs to its energy, and not to any other."""
    if stated.xray is None or stated.energy_ev is None:
        return stated.xray
    if given.energy_ev is None:
        if given.xray not in (None, stated.xray):
            findings.append(say.energy_of_the_other_beam(stated.energy_ev, stated.xray))
        return stated.xray
    is_usual = stated.xray == (given.energy_ev < _USUAL_XRAY_BELOW_EV)
    if is_usual or math.isclose(given.energy_ev, stated.energy_ev, rel_tol=_SAME_BEAM):
        return stated.xray
    if stated.xray and given.xray is None:
        findings.append(say.file_photons_overruled(stated.energy_ev, given.energy_ev))
    return None


def camera_of(header: Header) -> tuple[float | None, float | None]:
    """The camera length and the pixel pitch, as far as the file states or implies them."""
    stated = header.geometry
    length = stated.camera_length or header.detector_distance
    implied = length * stated.detector_pixel if length and stated.detector_pixel else None
    return length, stated.pixel_pitch or implied


def with_camera(given: Geometry, header: Header, findings: list[Finding]) -> Geometry:
    """Add the angle that a given camera length or pitch means. The file may hold the other."""
    if given.camera_length is given.pixel_pitch is None:
        return given
    length, pitch = camera_of(header)
    geometry = given.filled("file", camera_length=length, pixel_pitch=pitch)
    length, pitch = geometry.camera_length, geometry.pixel_pitch
    if length is None or pitch is None:
        have, lack = "pixel_pitch", flag("camera_length", "3.3m")
        if pitch is None:
            have, lack = "camera_length", flag("pixel_pitch", "55um")
        if given.detector_pixel is None:
            raise InputError(
                f"{flag(have)} gives the detector pixel only with a value that the file does not "
                f"state. Add it, like {lack}, or leave out {flag(have)}."
            )
        findings.append(say.camera_unused(have))
        return geometry
    pixel = pitch / length
    if given.detector_pixel and not math.isclose(pixel, given.detector_pixel, rel_tol=_SAME_ANGLE):
        if given.camera_length is None or given.pixel_pitch is None:
            have = "camera_length" if given.camera_length else "pixel_pitch"
            findings.append(say.camera_unused(have))
            return given
        raise InputError(
            f"{flag('pixel_pitch', units.show(pitch, 'um'))} at "
            f"{flag('camera_length', units.show(length, 'mm'))} spans {units.show(pixel, 'urad')}, "
            f"but {flag('detector_pixel')} is {units.show(given.detector_pixel, 'urad')}. Leave "
            "one out."
        )
    return geometry.filled(geometry.origins["camera_length"], detector_pixel=pixel)


def _energy_doubts(geometry: Geometry) -> list[Finding]:
    """The energy sets the scale of the image, and no frame can show that it is wrong."""
    energy = geometry.energy_ev
    if energy is None:
        return []
    origin = geometry.origins["energy"]
    lowest, highest = _PHOTON_ENERGIES_EV if geometry.xray else _ELECTRON_ENERGIES_EV
    if not lowest <= energy <= highest:
        slips = (energy * factor for factor in (1e3, 1e-3, 1e-6, 1e6))
        meant = next((each for each in slips if lowest <= each <= highest), None)
        remedy: dict[str, Any] = {"energy": units.show(meant, "keV")} if meant else {}
        if geometry.xray and _ELECTRON_ENERGIES_EV[0] <= energy <= _ELECTRON_ENERGIES_EV[1]:
            remedy = {"xray": False}
        return [say.energy_implausible(energy, origin, geometry.xray, energy < lowest, remedy)]
    if geometry.xray is None and energy < _USUAL_XRAY_BELOW_EV:
        return [say.energy_of_xrays(energy, origin)]
    return []


def with_disc(geometry: Geometry, disc: Disc | None, findings: list[Finding]) -> Geometry:
    """Relate the semi-angle and the detector pixel by the radius of the unbinned `disc`."""
    semiangle, pixel = geometry.semiangle, geometry.detector_pixel
    if disc is None:
        if pixel is None and semiangle is not None:
            raise InputError(
                "The mean frame shows no bright-field disc, so the semi-angle cannot tell the size "
                "of a detector pixel. If the disc overfills the detector, or these are other "
                "diffraction patterns, give "
                f"{flag('detector_pixel')}. If they are images or spectra, check the file and "
                f"{flag('dataset')}, and that the last two axes are the detector's."
            )
        return geometry
    if pixel is None:
        return geometry.filled("measured", detector_pixel=semiangle and semiangle / disc.radius_px)
    origins, radius = geometry.origins, disc.radius_px
    # Lenses make an electron's camera length nominal. An X-ray detector's distance is measured.
    is_nominal = origins.get("detector_pixel") == "file" and not geometry.xray
    if semiangle is None:
        if is_nominal:
            findings.append(say.scale_from_file(pixel * radius))
    elif math.isclose(semiangle / pixel, radius, rel_tol=_MEASURED_SHARE, abs_tol=_MEASURED_PX):
        return geometry
    elif is_nominal and origins.get("semiangle") == "given":
        said = say.file_pixel_far_off if contradicts_disc(geometry, disc) else say.file_pixel_yields
        findings.append(said(pixel, semiangle / radius))
        return geometry.with_values("measured", detector_pixel=semiangle / radius)
    elif origins.get("semiangle") == "file" and not (
        origins.get("detector_pixel") == "file" and contradicts_disc(geometry, disc)
    ):
        findings.append(say.file_semiangle_yields(semiangle, pixel * radius))
        return geometry.with_values("measured", semiangle=pixel * radius)
    elif contradicts_disc(geometry, disc):
        remedy = {"detector_pixel": units.show(semiangle / disc.radius_px, "urad")}
        if geometry.pixel_pitch and geometry.camera_length:
            length = geometry.pixel_pitch * disc.radius_px / semiangle
            remedy = {"camera_length": units.show(length, "mm")}
        findings.append(say.disc_contradicts_optics(semiangle, pixel, disc.radius_px, remedy))
    return geometry.filled("measured", semiangle=pixel * disc.radius_px)


def contradicts_disc(geometry: Geometry, disc: Disc | None) -> bool:
    if not (disc and geometry.semiangle and geometry.detector_pixel):
        return False
    expected = geometry.semiangle / geometry.detector_pixel
    return abs(disc.radius_px - expected) > max(_DISC_TOLERANCE * expected, 1)
