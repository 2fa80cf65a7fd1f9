"""The optics and the scan's orientation: as given, else from the file, else measured."""

import math

from ..cleaning.layout import Unit
from ..errors import InputError
from ..messages import Messages
from ..model.disc import Disc
from ..model.geometry import Geometry
from ..readers import Header
from ..settings import Settings

_DISC_TOLERANCE = 0.1
_USUAL_XRAY_BELOW_EV = 20e3


def stated_geometry(settings: Settings, header: Header, unit: Unit, messages: Messages) -> Geometry:
    """What the user and the file say. Refused at once if it lacks what no frame can tell."""
    given, in_file = settings.geometry.known(), header.geometry.known()
    if unit != "step":
        given["step"] = in_file["step"] = None
    geometry = Geometry().filled("given", **given).filled("file", **in_file)
    if geometry.xray is None and (geometry.energy_ev or math.inf) < _USUAL_XRAY_BELOW_EV:
        messages.notes.append("Took the energy as an electron's; add --xray if it is a photon's.")
    if geometry.wavelength is not None:
        geometry = geometry.filled("assumed", xray=False)
        if header.reciprocal_pixel is not None:
            pixel = header.reciprocal_pixel * (geometry.wavelength or 0)
            geometry = geometry.filled("file", detector_pixel=pixel)
    needs = {
        "the beam energy (--energy 300keV)": geometry.energy_ev is None,
        "the scan step (--step 3.125nm)": unit == "step" and geometry.step is None,
    }
    if geometry.focus_distance is None:
        needs["the convergence semi-angle (--semiangle 1.03mrad) or --detector-pixel"] = (
            geometry.semiangle is None and geometry.detector_pixel is None
        )
    else:
        needs["a pixel's size over the detector's distance (--detector-pixel 49urad)"] = (
            geometry.detector_pixel is None
        )
    missing = [what for what, lacking in needs.items() if lacking]
    needs_scale = any(given.get(name) for name in ("defocus", "astigmatism", "focus_distance"))
    if missing and (unit != "px" or needs_scale):
        raise InputError(
            f"Neither the settings nor the file give {', '.join(missing)}. "
            f"Add {'it' if len(missing) == 1 else 'them'}."
        )
    if unit != "step" and settings.geometry.step is not None:
        messages.notes.append("The listed positions are used, not the step.")
    return geometry


def with_disc(geometry: Geometry, disc: Disc | None, messages: Messages) -> Geometry:
    """Relate the semi-angle and the detector pixel by the radius of the unbinned `disc`."""
    semiangle, pixel = geometry.semiangle, geometry.detector_pixel
    if disc is None:
        if pixel is None and semiangle is not None:
            raise InputError(
                "The mean frame shows no bright-field disc, so the semi-angle cannot tell the size "
                "of a detector pixel. Give --detector-pixel."
            )
        return geometry
    if pixel is None:
        return geometry.filled("measured", detector_pixel=semiangle and semiangle / disc.radius_px)
    if semiangle is not None:
        expected = semiangle / pixel
        if abs(disc.radius_px - expected) > max(_DISC_TOLERANCE * expected, 1):
            messages.warnings.append(
                f"The semi-angle and the detector pixel mean a disc of radius {expected:.1f} "
                f"pixels, but the frames show {disc.radius_px:.1f}. Check --semiangle and "
                "--detector-pixel, which is the angle of a pixel before binning."
            )
    return geometry.filled("measured", semiangle=pixel * disc.radius_px)
