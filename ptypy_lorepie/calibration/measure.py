"""What the bright field says of the geometry, and which parts of that can be trusted."""

import math
from dataclasses import dataclass, replace

from .centre_of_mass import curl_free_orientation
from .fit import Fit, refine, search_defocus
from .search import search_parallax
from .spectrum import Spectrum

SIGNIFICANT = 5.0
_WORST_ROTATION_ERROR = math.radians(1.0)
_WORST_RELATIVE_DEFOCUS_ERROR = 0.03
_HARMLESS_DEFOCUS = 0.03
"""It changes the phase at the rim of the aperture by 0.1 rad."""
_CLEAR_PARALLAX = 1.5


@dataclass(frozen=True)
class Measurement:
    fit: Fit
    route: str
    has_orientation: bool
    has_focus: bool


def measure(
    spectrum: Spectrum,
    largest_defocus: float,
    budget: int,
    known: tuple[float, bool] | None = None,
) -> Measurement | None:
    """Try the parallax, then the centre of mass, then the `known` (rotation, transpose)."""
    start = search_parallax(spectrum, largest_defocus)
    fit = start and refine(spectrum, start, budget)
    by_parallax = None
    if fit and _shadows_overlap(spectrum, fit) and _is_focus_sure(fit) and _is_turn_sure(fit):
        by_parallax = Measurement(fit, "parallax", has_orientation=True, has_focus=True)
        if fit.geometry.defocus > _CLEAR_PARALLAX:
            return by_parallax
    found = curl_free_orientation(spectrum)
    if found and found.significance > SIGNIFICANT and found.rotation_error < _WORST_ROTATION_ERROR:
        fit = _fit_focus(spectrum, found.rotation, found.transpose, largest_defocus, budget)
        if fit:
            fit = replace(fit, rotation_error=found.rotation_error)
            return Measurement(fit, "centre of mass", True, has_focus=_is_focus_sure(fit))
    if known and not by_parallax:
        fit = _fit_focus(spectrum, *known, largest_defocus, budget)
        if fit and _is_focus_sure(fit):
            return Measurement(fit, "parallax", has_orientation=False, has_focus=True)
    return by_parallax


def _fit_focus(
    spectrum: Spectrum, rotation: float, transpose: bool, largest_defocus: float, budget: int
) -> Fit | None:
    start = search_defocus(spectrum, rotation, transpose, largest_defocus)
    return start and refine(spectrum, start, budget, turn=False)


def _shadows_overlap(spectrum: Spectrum, fit: Fit) -> bool:
    narrowest = fit.geometry.defocus - abs(fit.geometry.astigmatism)
    return 2 * narrowest > max(1.1 * spectrum.step, 1.0)


def _is_turn_sure(fit: Fit) -> bool:
    return fit.rotation_error < _WORST_ROTATION_ERROR


def _is_focus_sure(fit: Fit) -> bool:
    allowed = max(_WORST_RELATIVE_DEFOCUS_ERROR * abs(fit.geometry.defocus), _HARMLESS_DEFOCUS)
    return fit.significance > SIGNIFICANT and fit.directions >= 4 and fit.defocus_error < allowed
