"""Choosing between a geometry and its twin, (rotation + 180 degrees, -defocus).

The two explain the frames equally well, exactly, and differ in the sign of the phase. Only
knowledge of matter tells them apart: it advances an electron's phase, it takes electrons out of
the bright field and into the dark field, and its densest parts stand out further than its thinnest.
"""

import math
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .significance import FEWEST_FREQUENCIES, sign_test
from .trials import Trial
from .weak_phase import WeakPhase

# All empirical. In standard deviations, what one test needs alone, what two need together (or one
# for a veto), and what counts as a hint. Skewness needs most, as specimens are not Gaussian.
_CONVINCING_SKEWNESS, _CONVINCING_ABSORPTION, _CONVINCING_DARK_FIELD = 6.0, 4.0, 5.0
_SUGGESTIVE, _HINT = 3.0, 2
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

    @property
    def leaning(self) -> int:
        """1 or -1 for the likelier of the two, and 0 for no hint."""
        lean = self.absorption + (self.dark_field or 0)
        lean += float(np.clip(self.skewness / 2, -_SUGGESTIVE, _SUGGESTIVE))
        return int(np.sign(lean)) if abs(lean) > _HINT else 0

    @property
    def is_decisive(self) -> bool:
        tests = self.leaning * np.array([value or 0 for value in astuple(self)])
        alone = tests > (_CONVINCING_SKEWNESS, _CONVINCING_ABSORPTION, _CONVINCING_DARK_FIELD)
        is_enough = alone.any() or (tests > _SUGGESTIVE).sum() > 1
        return bool(is_enough and tests.min() > -_SUGGESTIVE)

    def for_twin(self) -> "SignEvidence":
        return SignEvidence(-self.skewness, -self.absorption, self.dark_field and -self.dark_field)


def weigh_sign(specimen: WeakPhase | None) -> SignEvidence:
    """Weigh it by the first-order model alone, which is quick."""
    if specimen is None:
        return SignEvidence()
    phase = specimen.image()
    skewness = _skewness(phase, np.ones(phase.shape, bool), _SECOND_ORDER * specimen.contrast)
    return SignEvidence(skewness, _absorption(specimen))


def with_trial(evidence: SignEvidence, trial: Trial | None) -> SignEvidence:
    """A reconstruction also holds for a strong phase, and unfolds all of a lattice's spots."""
    if trial is None or not trial.predicts:
        return evidence
    skewness = _skewness(trial.phase, trial.scanned, _TRIAL_SKEW)
    return SignEvidence(skewness, evidence.absorption, _dark_field(trial))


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
    phase, dark = (np.exp(2j * np.pi * harmonics / period @ places.T) @ values).T
    cross = phase * dark.conj()
    # Dividing keeps a few strong frequencies from drowning out the agreement of the rest.
    return sign_test(cross.real / (np.abs(cross) + np.quantile(np.abs(cross), 0.8) + 1e-300))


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
    best = optimize.minimize(
        lambda terms: -explained(terms).sum() / scale, start, bounds=[(-1, 1)] * len(start)
    ).x
    if np.abs(best).max() > 0.99:
        return 0.0
    hessian = np.stack([(slopes(best + d) - slopes(best - d)).sum(0) for d in nudges]) / 0.02
    error = np.linalg.norm(slopes(best) @ np.linalg.pinv(hessian)[0])
    return float(best[0] / math.hypot(error, _MODEL_ERROR, _SECOND_ORDER * specimen.contrast / 2))
