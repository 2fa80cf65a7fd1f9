"""The settings that make up a `Geometry`, by the names of its fields."""

from .. import units
from ..model.geometry import keyword
from . import scan_values, values
from .option import Option
from .values import Quantity


def _quantity(kind: units.Kind, unit: str, like: str, help: str, positive: bool = False) -> Option:
    parse = Quantity(kind, unit, like, positive)
    return Option("geometry", parse, kind.upper(), f"{help}, like {like}")


GEOMETRY = {
    "xray": Option("data", values.switch, "", "the energy is a photon's, not an electron's"),
    "energy_ev": _quantity("energy", "keV", "300keV", "beam energy", True),
    "semiangle": _quantity("angle", "mrad", "1.03mrad", "convergence semi-angle", True),
    "step": Option(
        "geometry",
        scan_values.steps,
        "LENGTH",
        "scan step in the file, like 3.125nm; or slow and fast, like 3nm,3.2nm",
    ),
    "detector_pixel": _quantity(
        "angle", "urad", "16.54urad", "angle of one detector pixel before binning", True
    ),
    "camera_length": _quantity(
        "length", "mm", "3.3m", "gives the detector pixel, with --pixel-pitch", True
    ),
    "pixel_pitch": _quantity("length", "um", "55um", "physical size of a pixel in the file", True),
    "defocus": _quantity("length", "um", "13.3um", "defocus, positive for underfocus"),
    "astigmatism": _quantity("length", "um", "250nm", "twofold astigmatism"),
    "astigmatism_angle": _quantity("angle", "deg", "30deg", "direction of the astigmatism"),
    "coma": _quantity("length", "nm", "200nm", "axial coma, C21"),
    "coma_angle": _quantity("angle", "deg", "40deg", "direction of the coma"),
    "trefoil": _quantity("length", "nm", "100nm", "threefold astigmatism, C23"),
    "trefoil_angle": _quantity("angle", "deg", "10deg", "direction of the trefoil"),
    "cs": _quantity("length", "um", "20um", "spherical aberration, C30"),
    "focus_distance": _quantity(
        "length", "mm", "3.65mm", "selects the near field: the distance from focus to specimen"
    ),
    "rotation": _quantity("angle", "deg", "-120.5deg", "rotation of the scan against the detector"),
    "transpose": Option(
        "geometry", values.switch, "", "swap the scan's axes before rotating (default: measured)"
    ),
}
GEOMETRY_FIELDS = {keyword(name): name for name in GEOMETRY}
