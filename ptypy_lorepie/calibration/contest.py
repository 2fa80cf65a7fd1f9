"""Where the bright field alone is not sure, its likeliest geometries compete in reconstructions."""

import math
from dataclasses import replace

from ..model.geometry import Geometry
from .centre_of_mass import curl_free_orientations
from .fit import Fit, refine
from .lattice import NEAR, explained_share, search_lattice
from .measure import FINE_STEP, Measurement, fit_focus
from .parallax import Parallax
from .search import Fringes, search_parallax
from .spectrum import Spectrum
from .trials import Trial, Trials

# All empirical. The largest standard errors of a candidate that may win:
_WORST_TURN, _WORST_RELATIVE_DEFOCUS, _WORST_FRESNEL_NUMBER = math.radians(4), 0.1, 0.1
_SAME_WITHIN = 2.5  # Candidates that differ by less than so many times those errors are one.
_PROMISING = 2.0  # In standard deviations. If no candidate reaches it, no trial is run.
_NO_TURN = math.radians(12)  # The centre of mass of noise gives a standard error above this.
_LATTICE_CANDIDATES = 3
_SPOT = 6.0  # Noise passes it with a chance of exp(-6).
_BEST_OF_NOISE = 4.3  # The search over all geometries finds 3 to 4 standard deviations in noise.


def contest(
    spectrum: Spectrum,
    known: Geometry,
    unit: float,
    largest_defocus: float,
    budget: int,
    trials: Trials,
) -> tuple[Measurement, Trial] | None:
    """The candidate that predicts unseen frames clearly better than all others, if there is one."""
    fits = _candidates(spectrum, known, largest_defocus, budget)
    if not any(fit.significance > _PROMISING and _is_precise(fit) for fit in fits):
        return None
    outcomes = trials([fit.parallax.applied_to(known, unit) for fit in fits])
    ranked = [(fit, trial) for fit, trial in zip(fits, outcomes, strict=True) if trial]
    ranked.sort(key=lambda pair: -pair[1].prediction.score)
    if not ranked:
        return None
    (fit, trial), rivals = ranked[0], [other for _, other in ranked[1:]]
    if not (_is_precise(fit) and trial.predicts and all(map(trial.beats, rivals))):
        return None
    shown = {"score": trial.prediction.score, "error": trial.prediction.standard_error}
    if rivals:
        shown["rival"] = rivals[0].prediction.score
    has_orientation = None in (known.rotation, known.transpose)
    may_be_folded = known.rotation is None and spectrum.step > FINE_STEP
    return Measurement(fit, "bright field", has_orientation, True, shown, may_be_folded), trial


def shows_a_specimen(spectrum: Spectrum, largest_defocus: float, budget: int) -> bool:
    """Whether a spot, the centre of mass or a parallax gives a hint of one. It is quick to ask."""
    power = Fringes(spectrum).power
    # Noise has an exponential power, whose largest is near the logarithm of their number.
    if power.max() + 1 > math.log(power.size) + _SPOT:
        return True
    if any(each.significance > _PROMISING for each in curl_free_orientations(spectrum)):
        return True
    start = search_parallax(spectrum, largest_defocus)
    fit = start and refine(spectrum, start, budget)
    return bool(fit and fit.significance > _BEST_OF_NOISE)


def _candidates(
    spectrum: Spectrum, known: Geometry, largest_defocus: float, budget: int
) -> list[Fit]:
    """The fits that `known` allows, from the parallax, the Bragg spots and the centre of mass."""
    starts: list[Parallax] = []
    for start in search_lattice(spectrum, largest_defocus):
        if len(starts) < _LATTICE_CANDIDATES and not any(_is_same(start, s) for s in starts):
            starts.append(start)
    starts += filter(None, [search_parallax(spectrum, largest_defocus)])
    free = [fit for start in starts if (fit := refine(spectrum, start, budget))]
    by_curl = [each for each in curl_free_orientations(spectrum) if each.rotation_error < _NO_TURN]
    turns = [(each.rotation, each.transpose, each.rotation_error) for each in by_curl]
    fits, starts_too = list(free), [fit for fit in free if fit.significance > _PROMISING]
    if known.rotation is not None:
        turns, fits = [(known.rotation, transpose, 0.0) for transpose in (False, True)], []
    for rotation, transpose, error in turns:
        if fit := fit_focus(spectrum, (rotation, transpose), largest_defocus, budget, starts_too):
            fits.append(replace(fit, rotation_error=error))
    distinct: list[Fit] = []
    for fit in sorted(fits, key=lambda fit: (not _is_precise(fit), fit.rotation_error)):
        is_allowed = known.transpose in (None, fit.parallax.transpose)
        if is_allowed and not any(_is_same(fit.parallax, each.parallax) for each in distinct):
            distinct.append(fit)
    shares = [explained_share(spectrum, fit.parallax) for fit in distinct]
    # Where the strongest rows are mostly noise, their shares say nothing.
    least = NEAR * max(shares) if max(shares, default=0) > NEAR else -math.inf
    return [fit for fit, share in zip(distinct, shares, strict=True) if share > least]


def _is_precise(fit: Fit) -> bool:
    return fit.rotation_error < _WORST_TURN and fit.defocus_error < _worst_defocus(fit.parallax)


def _worst_defocus(parallax: Parallax) -> float:
    return max(_WORST_RELATIVE_DEFOCUS * abs(parallax.defocus), _WORST_FRESNEL_NUMBER)


def _is_same(one: Parallax, other: Parallax) -> bool:
    """Twins are the same, since they predict the same frames."""
    if math.cos(one.rotation - other.rotation) < 0:
        other = other.twin()
    return (
        one.transpose == other.transpose
        and math.cos(one.rotation - other.rotation) > math.cos(_SAME_WITHIN * _WORST_TURN)
        and abs(one.defocus - other.defocus) < _SAME_WITHIN * _worst_defocus(one)
    )
