"""What the bright field says of the geometry, and which parts of that can be trusted."""

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from .centre_of_mass import Orientation, curl_free_orientations
from .fit import Fit, refine, search_defocus
from .parallax import Parallax, orientation
from .search import search_parallax
from .spectrum import Spectrum

SIGNIFICANT = 5.0  # Conventional: five standard deviations.
_HARMLESS_DEFOCUS = 0.03  # Derived: a Fresnel number N turns the phase at the rim by pi N, 0.1 rad.
# Derived: this step samples every frequency within the aperture's radius. A coarser one can fold a
# lattice onto another that fits a wrong geometry.
FINE_STEP = 0.5
# The rest are empirical. The largest standard errors that are accepted:
_WORST_ROTATION_ERROR, _WORST_RELATIVE_DEFOCUS_ERROR = math.radians(1.0), 0.03
_WORST_CENTRE_OF_MASS_ERROR = math.radians(1.5)  # A lattice's leaking peaks overstate this one.
_CLEAR_PARALLAX = 1.5  # Above this Fresnel number the centre of mass is not consulted.
_CONTRARY = -2.5  # The handedness, in standard deviations, that vetoes a fit.
_LEAKAGE = 0.05  # Contrast between Bragg spots below this share of theirs may be their leakage.
_FEWEST_DIRECTIONS = 4
_NARROWEST_PROBE_STEPS = 1.1
_MOST_ASYMMETRY = 0.2  # Of a focus matrix that is to suit a known orientation.
# Empirical. Powers are relative to the usual power in their ring of frequencies.
_SPOT_POWER, _BACKGROUND_POWER = 8, 3
_SHARE_IN_SPOTS = 0.7  # From this share of all power on, the specimen counts as a bare lattice.


@dataclass(frozen=True)
class Measurement:
    fit: Fit
    route: str
    has_orientation: bool
    has_focus: bool
    trial: dict[str, float] = field(default_factory=dict)
    """If trials chose it, its "score", the "error" of that, and the score of any "rival"."""
    may_be_folded: bool = False
    higher: NDArray = field(default_factory=lambda: np.zeros(8))
    """The terms of chi beyond the focus, in radians for angles in disc radii."""
    term_errors: NDArray = field(default_factory=lambda: np.zeros(8))
    """If there are any, the standard errors of all terms of the fit that found them."""

    def with_parallax(self, parallax: Parallax) -> "Measurement":
        return replace(self, fit=replace(self.fit, parallax=parallax))

    def twin(self) -> "Measurement":
        return replace(self.with_parallax(self.fit.parallax.twin()), higher=-self.higher)


def measure(
    spectrum: Spectrum,
    largest_defocus: float,
    budget: int,
    known: tuple[float, bool] | None = None,
) -> Measurement | None:
    """Try the parallax, then the centre of mass, then the `known` (rotation, transpose)."""
    if spectrum.step > FINE_STEP and (rest := _without_spots(spectrum)):
        return _between_spots(spectrum, rest, largest_defocus, budget)
    start = search_parallax(spectrum, largest_defocus)
    free = refine(spectrum, start, budget) if start else None
    found = next(iter(curl_free_orientations(spectrum)), None)
    sure = [free] if free and free.significance > SIGNIFICANT else []
    by_parallax = None
    if free and _is_parallax_sure(spectrum, free, found):
        by_parallax = Measurement(free, "parallax", has_orientation=True, has_focus=True)
        if free.parallax.defocus > _CLEAR_PARALLAX:
            return by_parallax
    if (
        found
        and found.significance > SIGNIFICANT
        and found.rotation_error < _WORST_CENTRE_OF_MASS_ERROR
    ):
        turn = (found.rotation, found.transpose)
        if fit := fit_focus(spectrum, turn, largest_defocus, budget, sure):
            fit = replace(fit, rotation_error=found.rotation_error)
            by_centre = Measurement(fit, "centre of mass", True, has_focus=_is_focus_sure(fit))
            if not by_parallax or (
                by_centre.has_focus and fit.rotation_error < by_parallax.fit.rotation_error
            ):
                return by_centre
    return by_parallax or _with_known_orientation(spectrum, known, largest_defocus, budget, sure)


def _between_spots(
    spectrum: Spectrum, rest: Spectrum, largest_defocus: float, budget: int
) -> Measurement | None:
    """The spots leak into `rest`, so twice the significance is required.

    What leaks has the fringes of its spot and not of its own frequency, which biases the fit. So
    `rest` only tells how the spots are folded, and the values come from the whole spectrum.
    """
    start = search_parallax(rest, largest_defocus)
    fit = refine(rest, start, budget) if start else None
    if not (fit and fit.significance > 2 * SIGNIFICANT and _is_parallax_sure(rest, fit, None)):
        return None
    whole = refine(spectrum, fit.parallax, budget)
    if not (whole and fit.contrast > _LEAKAGE * whole.contrast):
        return None
    best = whole if _is_focus_sure(whole) else fit
    return Measurement(best, "parallax", has_orientation=True, has_focus=True)


def _with_known_orientation(
    spectrum: Spectrum,
    known: tuple[float, bool] | None,
    largest_defocus: float,
    budget: int,
    sure: list[Fit],
) -> Measurement | None:
    fit = known and fit_focus(spectrum, known, largest_defocus, budget, sure)
    if fit and _is_focus_sure(fit):
        return Measurement(fit, "parallax", has_orientation=False, has_focus=True)
    return None


def fit_focus(
    spectrum: Spectrum,
    turn: tuple[float, bool],
    largest_defocus: float,
    budget: int,
    free: list[Fit],
) -> Fit | None:
    """Hold the orientation. The parallax of each `free` fit that suits it is a further start."""
    starts = [search_defocus(spectrum, *turn, largest_defocus)]
    for each in free:
        focus = orientation(*turn) @ each.parallax.matrix
        if abs(focus[0, 1] - focus[1, 0]) < _MOST_ASYMMETRY * np.linalg.norm(focus):
            starts.append(Parallax(*turn, (focus + focus.T) / 2))
    fits = [refine(spectrum, start, budget, turn=False) for start in starts if start]
    return max(filter(None, fits), key=lambda fit: fit.significance, default=None)


def _is_parallax_sure(spectrum: Spectrum, fit: Fit, found: Orientation | None) -> bool:
    narrowest = fit.parallax.defocus - abs(fit.parallax.astigmatism)
    shadows_overlap = 2 * narrowest > max(_NARROWEST_PROBE_STEPS * spectrum.step, 1.0)
    is_contradicted = fit.handedness < _CONTRARY or bool(
        found and found.transpose != fit.parallax.transpose and found.significance > SIGNIFICANT
    )
    is_precise = fit.rotation_error < _WORST_ROTATION_ERROR and _is_focus_sure(fit)
    return shadows_overlap and is_precise and not is_contradicted


def _is_focus_sure(fit: Fit) -> bool:
    allowed = max(_WORST_RELATIVE_DEFOCUS_ERROR * abs(fit.parallax.defocus), _HARMLESS_DEFOCUS)
    return (
        fit.significance > SIGNIFICANT
        and fit.directions >= _FEWEST_DIRECTIONS
        and fit.defocus_error < allowed
    )


def _without_spots(spectrum: Spectrum) -> Spectrum | None:
    """What is left of a spectrum that is nearly all spots. None for any other spectrum.

    A coarse raster can fold a lattice onto another, so its Bragg spots may mislead.
    """
    field = spectrum.field
    table = spectrum.tapered(field.contrast)
    # Slow changes of thickness brighten and tilt the disc, and would pass for spots near zero.
    slow = np.linalg.qr(np.c_[np.ones(len(field.angles), np.float32), field.angles])[0]
    power = (np.abs(table - table @ slow @ slow.T) ** 2).mean(1)
    power -= np.median(power)
    scatter = 1.5 * np.median(np.abs(power))
    radii = np.full(len(power), np.inf)
    np.minimum.at(radii, spectrum.rows, spectrum.radii)
    usual = np.empty(len(power))
    for ring in np.array_split(np.argsort(radii), max(1, len(power) // 60)):
        usual[ring] = max(np.median(power[ring]), scatter)
    if power[power > _SPOT_POWER * usual].sum() <= max(_SHARE_IN_SPOTS * power.sum(), 0):
        return None
    rest = copy.copy(spectrum)
    rest.table = table * (power < _BACKGROUND_POWER * usual)[:, None]
    rest.row_power = (np.abs(rest.table) ** 2).mean(1)
    return rest
