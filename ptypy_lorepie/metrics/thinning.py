"""How densely a raster samples the specimen, before and after thinning it."""

from dataclasses import dataclass

from .. import physics
from ..settings.scan_values import LENGTH
from ..settings.schema import OPTIONS
from ..settings.values import whole_number
from ..units import parse_fluence


@dataclass(frozen=True)
class Sampling:
    """How densely a raster samples the specimen."""

    overlap: float
    """The fraction of the probe's area that it shares with its neighbour."""
    subsampling: float
    """The fraction of the frames that is kept."""
    oversampling: float
    """wavelength / (2 x detector pixel x step)."""
    fluence: float | None
    """Electrons per square metre, if the full raster's was given."""
    wavelength: float
    """The wavelength, in metres."""


def sampling(
    *,
    energy: str,
    semiangle: str,
    defocus: str,
    step: str,
    detector_pixel: str,
    fluence: str | None = None,
    factor: int = 1,
) -> Sampling:
    """Overlap and fluence of an electron scan, thinned to every `factor`-th row and column.

    Quantities are text with a unit, and describe the full raster.
    """
    factor = whole_number(1)(factor, "factor")
    given = {
        "energy": energy,
        "semiangle": semiangle,
        "defocus": defocus,
        "detector_pixel": detector_pixel,
    }
    value = {name: OPTIONS[name].parse(text, name) for name, text in given.items()}
    wavelength = physics.electron_wavelength(value["energy"])
    diameter = physics.probe_diameter(wavelength, value["semiangle"], value["defocus"])
    pitch = factor * LENGTH(step, "step")
    return Sampling(
        overlap=physics.overlap(diameter, pitch),
        subsampling=1 / factor**2,
        oversampling=physics.oversampling(wavelength, value["detector_pixel"], pitch),
        fluence=None if fluence is None else parse_fluence(fluence) / factor**2,
        wavelength=wavelength,
    )
