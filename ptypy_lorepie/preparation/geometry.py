"""The optics and the scan's orientation: as given, else from the file, else measured."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from .. import physics, units
from ..calibration.disc import Disc
from ..errors import InputError
from ..messages import Messages
from ..readers import Header
from ..settings import Settings
from .layout import Unit

_SHOWN_IN = {
    "energy_ev": "keV",
    "semiangle": "mrad",
    "step": "nm",
    "detector_pixel": "urad",
    "defocus": "um",
    "astigmatism": "um",
    "astigmatism_angle": "deg",
    "rotation": "deg",
}
_YES_OR_NO: dict[str | bool, str] = {True: "yes", False: "no"}
_DISC_TOLERANCE = 0.1
_USUAL_XRAY_BELOW_EV = 20e3


@dataclass(frozen=True)
class Geometry:
    """SI units. None where a value is unknown and the reconstruction does without it."""

    energy_ev: float | None = None
    xray: bool | None = None
    semiangle: float | None = None
    step: float | None = None
    """Between neighbours in the file, before any down-sampling."""
    detector_pixel: float | None = None
    """Before binning."""
    defocus: float | None = None
    astigmatism: float | None = None
    astigmatism_angle: float | None = None
    rotation: float | None = None
    transpose: bool | None = None
    origins: dict[str, str] = field(default_factory=dict)
    """For each known value, by its setting's name: "given", "file", "measured" or "assumed"."""

    @property
    def wavelength(self) -> float | None:
        if self.energy_ev is None:
            return None
        convert = physics.photon_wavelength if self.xray else physics.electron_wavelength
        return convert(self.energy_ev)

    @property
    def in_pixels(self) -> bool:
        """Whether the scale is unknown, so that all lengths count object pixels, not metres."""
        return self.energy_ev is None or self.detector_pixel is None

    def filled(self, origin: str, **values: Any) -> "Geometry":
        """With those of `values` that are still missing."""
        new = {
            name: value
            for name, value in values.items()
            if value is not None and getattr(self, name) is None
        }
        origins = self.origins | {name.removesuffix("_ev"): origin for name in new}
        return replace(self, **new, origins=origins)

    def to_user(self, digits: int = 12) -> dict[str, str | bool]:
        """The known values as keywords of `reconstruct`."""
        return {
            name.removesuffix("_ev"): (
                units.show(value, _SHOWN_IN[name], digits) if name in _SHOWN_IN else bool(value)
            )
            for name in (*_SHOWN_IN, "transpose", "xray")
            if (value := getattr(self, name)) is not None
        }

    def lines(self) -> list[str]:
        """One line for each origin, with the values that came from it."""
        shown = {
            name: f"{name.replace('_', ' ')} {_YES_OR_NO.get(value, value)}"
            for name, value in self.to_user(4).items()
            if not (name == "xray" and not value) and (self.astigmatism or "astig" not in name)
        }
        titles = {"given": "Given", "file": "From the file", "measured": "Measured"}
        groups = {
            title: [text for name, text in shown.items() if self.origins[name] == origin]
            for origin, title in (titles | {"assumed": "Assumed"}).items()
        }
        return [f"{title}: {', '.join(texts)}." for title, texts in groups.items() if texts]


def stated_geometry(settings: Settings, header: Header, unit: Unit, messages: Messages) -> Geometry:
    """What the user and the file say. Refused at once if it lacks what no frame can tell."""
    names: tuple[str, ...] = (*_SHOWN_IN, "transpose", "xray")
    if unit != "step":
        names = tuple(name for name in names if name != "step")
    geometry = Geometry().filled("given", **{name: getattr(settings, name) for name in names})
    geometry = geometry.filled("file", **{name: getattr(header, name, None) for name in names})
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
        "the convergence semi-angle (--semiangle 1.03mrad) or --detector-pixel": (
            geometry.semiangle is None and geometry.detector_pixel is None
        ),
    }
    missing = [what for what, lacking in needs.items() if lacking]
    if missing and (unit != "px" or settings.defocus or settings.astigmatism):
        raise InputError(
            f"Neither the settings nor the file give {', '.join(missing)}. "
            f"Add {'it' if len(missing) == 1 else 'them'}."
        )
    if unit != "step" and settings.step is not None:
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
