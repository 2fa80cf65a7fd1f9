"""Choosing between a geometry and its twin, (rotation + 180 degrees, -defocus).

The two explain the frames equally well, exactly, and differ in the sign of the phase. Only
knowledge of matter tells them apart: it advances an electron's phase, it takes electrons out of
the bright field, and its densest parts stand out further than its thinnest.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .significance import FEWEST_FREQUENCIES
from .weak_phase import WeakPhase

# All empirical. In standard deviations, what one test needs alone, what both need together (or one
# for a veto), and what counts as a hint. Skewness needs more, as specimens are not Gaussian.
_CONVINCING_SKEWNESS, _CONVINCING_ABSORPTION, _SUGGESTIVE, _HINT = 6.0, 4.0, 3.0, 2
_MODEL_ERROR = 0.02  # The amplitude contrast, in radians, that a first-order model may invent.
_SECOND_ORDER = 0.5  # Strong shadows have bright caustics at either sign: a skew of this x rms.
# Below both, the odd pattern lies along the rim, where inelastic scattering swamps it.
_FEWEST_FRINGES, _LOWEST_FREQUENCY = 1.3, 0.15


@dataclass(frozen=True)
class SignEvidence:
    """In standard deviations. Positive favours the geometry, negative its twin."""

    skewness: float = 0.0
    absorption: float = 0.0

    @property
    def leaning(self) -> int:
        """1 or -1 for the likelier of the two, and 0 for no hint."""
        lean = self.absorption + float(np.clip(self.skewness / 2, -_SUGGESTIVE, _SUGGESTIVE))
        return int(np.sign(lean)) if abs(lean) > _HINT else 0

    @property
    def is_decisive(self) -> bool:
        skewness, absorption = self.leaning * self.skewness, self.leaning * self.absorption
        weaker = min(skewness, absorption)
        convincing = skewness > _CONVINCING_SKEWNESS or absorption > _CONVINCING_ABSORPTION
        return weaker > _SUGGESTIVE or (convincing and weaker > -_SUGGESTIVE)


def weigh_sign(specimen: WeakPhase) -> SignEvidence:
    return SignEvidence(_skewness(specimen), _absorption(specimen))


def _skewness(specimen: WeakPhase) -> float:
    """The third moment over its standard deviation in Gaussian images of the same spectrum.

    For N pixels with autocorrelation rho, that variance is 6 sum(rho**3) / N.
    """
    phase = specimen.image()
    if not phase.std() > 0:
        return 0.0
    scaled = (phase - phase.mean()) / phase.std()
    correlation = fft.irfft2(np.abs(fft.rfft2(scaled)) ** 2, scaled.shape) / scaled.size
    by_chance = math.sqrt(6 * max(np.mean(correlation**3), 1 / scaled.size))
    return float(np.mean(scaled**3) / math.hypot(by_chance, _SECOND_ORDER * specimen.contrast))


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
