"""Coma, threefold astigmatism and Cs, from how they bend the fringes in the disc.

The specimen's frequency q draws exp(i (chi(k) - chi(k - q))) where the disc overlaps the one at q,
and exp(i (chi(k + q) - chi(k))) where it overlaps the one at -q. This is the model of `sidebands`
for any chi, and here too the amount of each pattern is left free.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from ..model.aberrations import HIGHER, TERMS, shapes, zernikes
from .measure import SIGNIFICANT
from .parallax import Parallax
from .sidebands import Selection, explained_power, select
from .significance import sign_test
from .spectrum import Spectrum

_BUDGET, _MOST_STEPS, _MOST_SPOTS = 200_000, 40, 100  # These bound the time.
_SPOT = 1.2  # Empirical, of the usual power in a row.
_LEAST_GAIN = 15.0  # Derived: the log-likelihood of five standard deviations, for two terms.
_LEAST_SHARE = 0.03  # Empirical, of the explained power. A strong specimen alone can give less.
_FLOOR = 8.0  # As in `fit`: four times what noise explains.
_RIDGE = 0.01  # At low frequencies the two patterns are nearly one.
_NUDGE = 0.02  # In radians, rms: small beside a fringe, and large beside rounding.
_MODEL_ERROR = 0.05  # Empirical: the share of the terms that the first-order model gets wrong.


def fit_higher_order(
    spectrum: Spectrum, parallax: Parallax
) -> tuple[Parallax, NDArray, NDArray] | None:
    """The focus on the axis, the terms of chi beyond it, and all errors. None if none stands out.

    The terms are in radians, for angles in disc radii. `parallax` has the disc's mean focus.
    """
    selection = select(spectrum, parallax, _BUDGET)
    if selection is None:
        return None
    chosen, weights = _one_for_each_row(spectrum, selection, parallax)
    fringes = _Fringes(spectrum, chosen, weights, parallax)
    names = [name for name, places in TERMS.items() if HIGHER[places[0]]]
    amounts, best = fringes.fit(np.ones(8, bool), np.zeros(8))
    least = max(_LEAST_GAIN, _LEAST_SHARE * (best - 2 * weights.sum()))
    free = np.ones(8, bool)
    for name in names:
        without = amounts.copy()
        without[TERMS[name]] = 0
        free[TERMS[name]] = best - fringes.likelihood(without)[0] > least
    ends, starts = (fringes.explained(each)[0] for each in (amounts, np.zeros(8)))
    # Logarithms ask that many frequencies agree. A few strong ones can be fitted by chance.
    agreement = sign_test(weights * np.log((ends + _FLOOR) / (starts + _FLOOR)))
    if not (free[HIGHER].any() and agreement > SIGNIFICANT):
        return None
    amounts = fringes.fit(free, amounts)[0]
    terms = fringes.terms(amounts)
    round_, even, odd = terms[:3] / (-2 * math.pi)
    focus = np.array([[round_ - even, odd], [odd, round_ + even]])
    on_axis = Parallax(parallax.rotation, parallax.transpose, focus)
    return on_axis, terms * (free & HIGHER), fringes.errors(free, amounts)


def _one_for_each_row(
    spectrum: Spectrum, selection: Selection, parallax: Parallax
) -> tuple[NDArray, NDArray]:
    """Frequencies and their weights. A bright row goes to the frequency that explains it best.

    Otherwise a Bragg spot that the raster has folded would pass for another, with bent fringes.
    """
    chosen = selection.chosen[selection.informative]
    rows, first = np.unique(spectrum.rows[chosen], return_index=True)
    chosen, power = chosen[first], spectrum.row_power[rows]
    brightest = np.argsort(-power)[:_MOST_SPOTS]
    for place in brightest[power[brightest] > _SPOT * np.median(spectrum.row_power)]:
        folded = np.flatnonzero(spectrum.rows == rows[place])
        chosen[place] = folded[explained_power(spectrum, folded, parallax).argmax()]
    return chosen, selection.weights[selection.informative][first]


class _Fringes:
    """Amounts are radians, rms, of Zernike's polynomials, added to the parallax's own chi."""

    def __init__(
        self, spectrum: Spectrum, chosen: NDArray, weights: NDArray, parallax: Parallax
    ) -> None:
        field, self._weights = spectrum.field, weights.astype(np.float32)
        self._data = spectrum.table[spectrum.rows[chosen]] / np.sqrt(np.median(spectrum.row_power))
        q = (spectrum.frequencies[chosen] @ parallax.orientation.T).astype(np.float32)
        sides = np.array([-1, 1], np.float32)[:, None, None]
        partners = field.angles + sides[..., None] * q[:, None]
        squares = ((partners @ field.to_circle) ** 2).sum(axis=-1)
        self._overlaps = ((1 + field.pixel - squares) / (2 * field.pixel)).clip(0, 1)
        own = shapes(*field.angles.T)
        self._shifts = sides * (shapes(partners[..., 0], partners[..., 1]) - own[:, None, None])
        twofold = parallax.astigmatism
        self._start = np.zeros(8)
        self._start[:3] = -2 * math.pi * np.array([parallax.defocus, twofold.real, twofold.imag])
        self._zernikes = zernikes()

    def terms(self, amounts: NDArray) -> NDArray:
        return self._start + self._zernikes @ amounts

    def likelihood(self, amounts: NDArray) -> tuple[float, NDArray]:
        """Its logarithm, and the gradient of that."""
        power, gradient = self.explained(amounts)
        return float(power @ self._weights), gradient

    def explained(self, amounts: NDArray) -> tuple[NDArray, NDArray]:
        """Each frequency's power over that of the noise, and the gradient of their weighted sum."""
        phase = np.tensordot(self.terms(amounts).astype(np.float32), self._shifts, 1)
        patterns = np.empty(phase.shape, np.complex64)
        patterns.real, patterns.imag = np.cos(phase), np.sin(phase)
        patterns = (patterns * self._overlaps).swapaxes(0, 1)
        mirror = patterns.conj()
        gram = mirror @ patterns.swapaxes(1, 2)
        gram += (_RIDGE * gram[:, :1, :1].real + 1e-3) * np.eye(2, dtype=np.float32)
        matched = mirror @ self._data[..., None]
        held = np.linalg.solve(gram, matched)
        power = (held.conj() * matched).real.sum(axis=(1, 2), dtype=float)
        rest = self._data[:, None] - held.swapaxes(1, 2) @ patterns
        slopes = (mirror * rest * (held.conj() * self._weights[:, None, None])).imag.swapaxes(0, 1)
        gradient = 2 * self._shifts.reshape(8, -1) @ slopes.ravel()
        return power, gradient @ self._zernikes

    def errors(self, free: NDArray[np.bool_], best: NDArray) -> NDArray:
        """Of the terms, from the likelihood's curvature and from what the model leaves out."""
        slope = self.likelihood(best)[1]
        bends = [slope - self.likelihood(best + _NUDGE * each)[1] for each in np.eye(8)[free]]
        covariance = np.linalg.pinv(np.array(bends)[:, free] / _NUDGE)
        covariance += (_MODEL_ERROR * np.linalg.norm(best[HIGHER])) ** 2 * np.eye(len(covariance))
        mixing = self._zernikes[:, free]
        return np.sqrt(np.abs(np.diag(mixing @ covariance @ mixing.T)))

    def fit(self, free: NDArray[np.bool_], start: NDArray) -> tuple[NDArray, float]:
        amounts, scale = start * free, self.likelihood(start)[0] + 1

        def cost(values: NDArray) -> tuple[float, NDArray]:
            amounts[free] = values
            value, gradient = self.likelihood(amounts)
            return -value / scale, -gradient[free] / scale

        options = {"maxiter": _MOST_STEPS, "gtol": 5e-3}
        found = optimize.minimize(cost, amounts[free], jac=True, method="BFGS", options=options)
        amounts[free] = found.x
        return amounts, -found.fun * scale
