"""Choosing between a geometry and its twin, (rotation + 180 degrees, -defocus).

The two explain the frames equally well, exactly, and differ in the sign of the phase. Only
knowledge of matter tells them apart. It advances an electron's phase, and it takes electrons out of
the bright field: that is physics, and holds for any specimen. Its densest parts mostly stand out
further than its thinnest, and scatter more into the dark field: that is shape, and holes in a film
have the opposite one. So the shape decides only where no loss of electrons shows.
"""

import math
from dataclasses import astuple, dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .parallax import Parallax
from .significance import FEWEST_FREQUENCIES, agreement
from .spectrum import Spectrum
from .transmission import transmission
from .trials import Trial
from .weak_phase import WeakPhase

# All empirical, and in standard deviations. In the order of `SignEvidence`, what one test needs
# alone, and what it needs beside another or for a veto. Skewness needs most, as specimens are not
# Gaussian. Transmission needs least, as it hardly depends on the model of the phase.
_CONVINCING, _SUGGESTIVE = np.array([6.0, 4.0, 5.0, 3.5]), np.array([3.0, 3.0, 3.0, 2.5])
_IS_PHYSICS = np.array([False, True, False, True])
_HINT, _MOST_FROM_SKEWNESS = 2, 3
_MODEL_ERROR = 0.02  # The amplitude contrast, in radians, that a first-order model may invent.
_TRIAL_SKEW = 0.05  # What a reconstruction's rim and noise may add to the skewness.
_SECOND_ORDER = 0.5  # Strong shadows have bright caustics at either sign: a skew of this x rms.
# Below both, the odd pattern lies along the rim, where inelastic scattering swamps it.
_FEWEST_FRINGES, _LOWEST_FREQUENCY = 1.3, 0.15


@dataclass(frozen=True)
class SignEvidence:
    """In standard deviations. Positive favours the geometry, negative its twin."""

    skewness: float = 0.0
    absorption: float = 0.0
    dark_field: float | None = None
    """Only a trial reconstruction gives it. The skewness is then that of its phase."""
    transmission: float = 0.0

    @property
    def leaning(self) -> int:
        """1 or -1 for the likelier of the two, and 0 for no hint."""
        if (np.abs(self._tests) > _SUGGESTIVE)[_IS_PHYSICS].any():
            return int(np.sign(self.absorption + self.transmission))
        lean = self.absorption + (self.dark_field or 0)
        lean += float(np.clip(self.skewness / 2, -_MOST_FROM_SKEWNESS, _MOST_FROM_SKEWNESS))
        return int(np.sign(lean)) if abs(lean) > _HINT else 0

    @property
    def shape(self) -> int:
        """1 or -1 where the skewness alone would convince, and else 0."""
        return int(np.sign(self.skewness)) * (abs(self.skewness) > _CONVINCING[0])

    @property
    def is_decisive(self) -> bool:
        tests = self.leaning * self._tests
        alone, vetoes = tests > _CONVINCING, tests < -_SUGGESTIVE
        if alone[_IS_PHYSICS].any():
            return not vetoes[_IS_PHYSICS].any()
        return bool((alone.any() or (tests > _SUGGESTIVE).sum() > 1) and not vetoes.any())

    def for_twin(self) -> "SignEvidence":
        dark_field = self.dark_field and -self.dark_field
        return SignEvidence(-self.skewness, -self.absorption, dark_field, -self.transmission)

    @property
    def _tests(self) -> NDArray:
        return np.array([value or 0 for value in astuple(self)])


def weigh_sign(spectrum: Spectrum, parallax: Parallax, budget: int) -> SignEvidence:
    """Weigh it by the first-order model alone, which is quick."""
    specimen = WeakPhase.fit(spectrum, parallax, budget)
    if specimen is None:
        return SignEvidence()
    phase = specimen.image()
    skewness = _skewness(phase, np.ones(phase.shape, bool), _SECOND_ORDER * specimen.contrast)
    loss = transmission(spectrum, parallax, specimen.contrast)
    return SignEvidence(skewness, _absorption(specimen), transmission=loss)


def with_trial(evidence: SignEvidence, trial: Trial | None) -> SignEvidence:
    """A reconstruction also holds for a strong phase, and unfolds all of a lattice's spots."""
    if trial is None or not trial.predicts:
        return evidence
    skewness = _skewness(trial.phase, trial.scanned, _TRIAL_SKEW)
    return replace(evidence, skewness=skewness, dark_field=_dark_field(trial))


def _skewness(phase: NDArray, inside: NDArray, model_error: float) -> float:
    """The third moment over its standard deviation in Gaussian images of the same spectrum.

    For N pixels with autocorrelation rho, that variance is 6 sum(rho**3) / N.
    """
    values = phase[inside].astype(float)
    if not values.std() > 0:
        return 0.0
    scaled = inside * (phase - values.mean()) / values.std()
    correlation = fft.irfft2(np.abs(fft.rfft2(scaled)) ** 2, scaled.shape) / values.size
    by_chance = math.sqrt(6 * max(np.sum(correlation**3), 1) / values.size)
    return float(np.sum(scaled**3) / values.size / math.hypot(by_chance, model_error))


def _dark_field(trial: Trial) -> float:
    """Whether the dark field is bright where the phase is high, frequency by frequency."""
    places = trial.places - trial.places.mean(0)
    plane = np.linalg.qr(np.c_[np.ones(len(places)), places / places.std()])[0]
    values = np.c_[trial.phase_under_probe, trial.dark_field]
    values -= plane @ (plane.T @ values)
    # Half as many frequencies as frames: more would not be independent.
    period = np.sqrt(12 * places.var(0))
    reach = (period * math.sqrt(len(places) / period.prod()) - 1) // 2
    rows, columns = reach.clip(1).astype(int)
    harmonics = np.mgrid[0 : rows + 1, -columns : columns + 1].reshape(2, -1).T[columns + 1 :]
    return agreement(*(np.exp(2j * np.pi * harmonics / period @ places.T) @ values).T)


def _absorption(specimen: WeakPhase) -> float:
    """Whether the amplitude falls where the phase rises, which adds a constant to chi.

    An error in the defocus, and a loss of coherence between the discs, would mimic that. So both
    are fitted too, the second only where the even pattern is strong enough to show it.
    """
    from scipy import optimize

    radii = specimen.spectrum.radii[specimen.chosen].astype(float)
    weights = specimen.weights * (
        (specimen.fringes > _FEWEST_FRINGES) | (radii > _LOWEST_FREQUENCY)
    )
    if np.count_nonzero(weights) < FEWEST_FREQUENCIES:
        return 0.0
    squares = radii**2
    squares /= np.average(squares, weights=weights)
    is_defocused = np.average(np.abs(specimen.chi), weights=weights) > 0.5
    nudges = 0.01 * np.eye(3 if is_defocused else 2)

    def explained(terms: NDArray) -> NDArray:
        chi = specimen.chi + terms[0] + terms[1] * squares
        matched, strength = specimen.project(chi, math.exp(terms[2]) if is_defocused else 1.0)
        return weights * np.abs(matched) ** 2 / strength

    def slopes(terms: NDArray) -> NDArray:
        return np.stack([explained(terms + d) - explained(terms - d) for d in nudges], 1) / 0.02

    start = np.zeros(len(nudges))
    scale = explained(start).sum() + 1e-30

    def fitted(most_absorption: float) -> NDArray:
        bounds = [(-most_absorption, most_absorption), *[(-1, 1)] * (len(start) - 1)]
        return optimize.minimize(lambda t: -explained(t).sum() / scale, start, bounds=bounds).x

    best = fitted(1)
    if np.abs(best).max() > 0.99:
        return 0.0
    hessian = np.stack([(slopes(best + d) - slopes(best - d)).sum(0) for d in nudges]) / 0.02
    error = np.linalg.norm(slopes(best) @ np.linalg.pinv(hessian)[0])
    # In noise the fit may end on a narrow spike, whose curvature claims too small an error. A peak
    # that is z errors from zero leads by z / 2 times the scatter of its lead.
    lead = explained(best) - explained(fitted(0))
    error = max(error, abs(best[0]) * np.linalg.norm(lead) / max(2 * lead.sum(), 1e-30))
    return float(best[0] / math.hypot(error, _MODEL_ERROR, _SECOND_ORDER * specimen.contrast / 2))
