"""The positivity prior: atoms are few, and each only advances the phase.

    phase = atom * sources,   sources >= 0

The sources minimise the misfit, taken as quadratic about the present phase, plus a weighted l1
penalty. The weights fall where a guide image shows matter, which makes the penalty nearly l0
(Candes, Wakin and Boyd, J. Fourier Anal. Appl. 14, 877, 2008). The guide holds the same noise as
the frames, so its weights count only where `presence` finds an atom likely.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .bands import box_mean
from .convolution import Convolution
from .presence import neighbourhood, penalties

_ATOM_WIDTH = 1.2
"""An atom's spectrum is exp(-width * k / k_rms), where k_rms is that of the contrast transfer. A
cusp with tails is the shape of a projected potential, and of a peak whose place is uncertain."""
_BLURS = (0.0, 1.0, 1.3, 1.6, 2.0)
"""One is chosen. It multiplies that spectrum by exp(-(blur * k / k_rms)^2 / 2). Atoms that
are less than 1 wider than the profile do not split, and would only lose height by a blur."""
_PENALTY = 3.5
"""Where the guide shows nothing, the penalty is so many deviations of the noise."""
_GUIDANCE = 1.5
"""The penalty is divided by 1 plus this many times the guide's height, in its own deviations."""
_LEAST_SKEWNESS = 0.4
"""Noise or a film has about 0, and resolved atoms 1 to 3."""
_LEAST_TRUE_SKEWNESS = 0.75
"""Of the specimen itself. Atoms that overlap and leave no floor have 0.3 to 0.7, and there the
denoiser does better alone. Those that stand apart have 0.9 to 5."""
_NOISE_DISCOUNTED = 0.9
"""Not all of it, or the skewness of what is nearly all noise could come out at any value."""
_DAMPING = 0.03
"""As a fraction of the transfer's peak, where that is divided out."""
_WIDEST_PEAKS = 3.0
"""A peak's width over the resolution, by rms frequencies: atoms 1.2 to 2.3, particles 3.7 to 5."""
_SURROUNDINGS_PX = 31
"""This is many atoms wide. Slower phase is noisy, and its few swells can be lopsided by chance."""
_FIRST_ITERATIONS, _LATER_ITERATIONS = 26, 9
_WELL_LIT = 0.5
_LEAST_DEVIATION = 1e-12
_PLAIN = Convolution()


@dataclass(frozen=True)
class QuadraticMisfit:
    """For a change d: -2 gradient.d + |sqrt(illumination) F^-1 sqrt(transfer) F d|^2."""

    phase: NDArray
    gradient: NDArray
    noise: NDArray
    """A sample of the gradient's noise."""
    illumination: NDArray
    """It is about 1 in the scanned area."""
    transfer: NDArray
    """It lies on the frequencies of a real FFT of shape `padded`."""
    padded: tuple[int, ...]

    def rms_frequency(self, weights: NDArray) -> float:
        return float(np.average(self.frequency() ** 2, weights=weights) ** 0.5)

    def frequency(self) -> NDArray:
        down, across = fft.fftfreq(self.padded[0])[:, None], fft.rfftfreq(self.padded[1])
        return np.sqrt(np.add(down**2, across**2, dtype=np.float32))

    def well_lit(self, image: NDArray) -> NDArray:
        seen = self.illumination
        return image[seen > _WELL_LIT * min(seen.max(), 1)].astype(float)


def penalty_weights(guide: NDArray, misfit: QuadraticMisfit) -> NDArray[np.float32]:
    """There are no weights unless `guide` shows sharp peaks on a floor.

    A film, noise and a negative image do not. Nor do particles, which would be broken into dots.
    """
    guide = _less_surroundings(guide)
    seen, lit = misfit.illumination, misfit.well_lit(guide)
    deviation, centred = lit.std() + 1e-12, lit - lit.mean()
    if np.mean(centred**2 * centred) <= _LEAST_SKEWNESS * deviation**3:
        return np.zeros(0, np.float32)
    spectrum = np.abs(fft.rfft2(guide * np.minimum(seen, 1), misfit.padded)) ** 2
    if misfit.rms_frequency(spectrum) < misfit.rms_frequency(misfit.transfer) / _WIDEST_PEAKS:
        return np.zeros(0, np.float32)
    height = np.maximum(guide - np.median(lit), 0) / deviation
    return (_PENALTY / (1 + _GUIDANCE * height)).astype(np.float32)


def _less_surroundings(image: NDArray) -> NDArray:
    return image - box_mean(image, slice(0, len(image)), _SURROUNDINGS_PX)


class SourceFit:
    """The misfit as a function of the sources, for atoms of one `blur`.

    Of the images, only the illumination must be whole. A rank reads and writes its own rows.
    """

    def __init__(
        self, misfit: QuadraticMisfit, convolution: Convolution = _PLAIN, blur: float = 0.0
    ) -> None:
        self.blur, self._misfit, self._convolution = blur, misfit, convolution
        lit, self._bands = misfit.illumination, convolution.bands
        own = self._own = self._bands.own(len(lit))
        k, root = misfit.frequency() / misfit.rms_frequency(misfit.transfer), misfit.transfer**0.5
        root[0, 0] = 0  # No frame feels a constant phase.
        self._atom = np.exp(-_ATOM_WIDTH * k - (blur * k) ** 2 / 2)
        self._felt = self._atom * root
        noise = self._filtered(misfit.noise, self._atom)
        noise_power, exposure = self._bands.total(
            lambda rows: np.array([np.sum(noise[rows] ** 2 * lit[rows]), np.sum(lit[rows] ** 2)]),
            lit.shape,
        ).tolist()
        variance = noise_power / exposure * np.maximum(lit[own], _WELL_LIT**2)
        self._deviation = np.sqrt(variance) + _LEAST_DEVIATION
        self._drive = self._filtered(misfit.gradient, self._atom)
        self._drive[own] += self._filtered(self._seen(misfit.phase, root), self._felt)[own]

    def stands_on_a_floor(self) -> bool:
        """By the skewness of the unfiltered phase, as an atom's profile blurs it.

        Noise adds to the variance but not to the third moment, so it can be discounted. The figure
        is then the specimen's, and owes nothing to the denoiser or to a few held-out frames.
        """
        misfit = self._misfit
        inverse = 1 / (misfit.transfer / misfit.transfer.max() + _DAMPING)

        def values(image: NDArray, gain: NDArray) -> NDArray:
            image = self._bands.fetch(self._filtered(image, gain))
            image /= np.maximum(misfit.illumination, _WELL_LIT**2)
            return misfit.well_lit(_less_surroundings(image))

        phase, noise = values(self._drive, inverse), values(misfit.noise, self._atom * inverse)
        variance = phase.var() - _NOISE_DISCOUNTED * min(noise.var(), phase.var())
        return bool(np.mean((phase - phase.mean()) ** 3) > _LEAST_TRUE_SKEWNESS * variance**1.5)

    def update(self, sources: NDArray, guided: NDArray) -> NDArray:
        """Judge the peaks anew and improve the `sources` in place. Return the weights used."""
        weights = self._reweighted(guided, sources)
        self.improve(sources, weights, _LATER_ITERATIONS)
        return weights

    def improve(self, sources: NDArray, weights: NDArray, iterations: int) -> None:
        """In place, by FISTA (Beck and Teboulle, 2009)."""
        rate = 1 / (np.max(self._felt) ** 2 * self._misfit.illumination.max())
        drive, ahead = self._penalised(weights), sources.copy()

        def descend(momentum: float, rows: slice, curved: NDArray) -> None:
            latest = np.maximum(ahead[rows] + rate * (drive[rows] - curved), 0)
            ahead[rows] = latest + momentum * (latest - sources[rows])
            sources[rows] = latest

        for number in range(iterations):
            seen = self._seen(ahead, self._felt)
            self._convolve(seen, self._felt, partial(descend, number / (number + 3)))

    def gain(self, sources: NDArray, weights: NDArray) -> float:
        """How far the penalised misfit lies below that of no sources."""
        lit, drive = self._misfit.illumination, self._penalised(weights)
        felt = self._filtered(sources, self._felt)

        def part(rows: slice) -> NDArray:
            terms = 2 * drive[rows] * sources[rows] - lit[rows] * felt[rows] ** 2
            return np.array([terms.sum(dtype=float)])

        return float(self._bands.total(part, lit.shape)[0])

    def phase(self, sources: NDArray) -> NDArray:
        return self._filtered(sources, self._atom)

    def _reweighted(self, guided: NDArray, sources: NDArray) -> NDArray:
        """The weights that leave sources only where an atom is likelier than noise."""
        misfit, own, curvature = self._misfit, self._own, self._felt**2
        frequency = misfit.rms_frequency(curvature)
        # What a peak's own sources explain is put back, and what its neighbours' explain is not.
        top = np.exp(-((misfit.frequency() / frequency) ** 2))
        top *= curvature.sum() / top.sum()
        explained = self._filtered(self._seen(sources, self._felt), self._felt)[own]
        heights = (self._drive[own] - explained + self._seen(sources, top)[own]) / self._deviation
        ring, weights = neighbourhood(misfit.padded, frequency), np.empty_like(guided)

        def around(own_rows: NDArray) -> NDArray:
            weights[own] = own_rows
            return self._filtered(weights, ring)[own]

        places = np.pi * frequency**2 * float(np.minimum(misfit.illumination, 1).sum())
        weights[own] = penalties(heights, guided[own], places, around)
        return weights

    def _penalised(self, weights: NDArray) -> NDArray:
        drive, own = np.empty_like(self._drive), self._own
        drive[own] = self._drive[own] - weights[own] * self._deviation
        return drive

    def _convolve(
        self, image: NDArray, gain: NDArray, sink: Callable[[slice, NDArray], object]
    ) -> None:
        self._convolution(
            lambda rows: image[None, rows],
            gain[None],
            lambda rows, outcome: sink(rows, outcome[0]),
            image.shape,
            self._misfit.padded,
        )

    def _filtered(self, image: NDArray, gain: NDArray) -> NDArray:
        out = np.empty_like(image)
        self._convolve(image, gain, out.__setitem__)
        return out

    def _seen(self, image: NDArray, gain: NDArray) -> NDArray:
        """Filtered, and weighted by the illumination."""
        out, lit = np.empty_like(image), self._misfit.illumination
        self._convolve(image, gain, lambda rows, x: np.multiply(x, lit[rows], out[rows]))
        return out


def first_sources(
    misfit: QuadraticMisfit, guided: NDArray, convolution: Convolution = _PLAIN
) -> tuple[SourceFit, NDArray]:
    """The fit whose blur gains most, and its sources.

    Vibration or a source's size widens atoms. Too narrow a profile would split each into specks.
    """
    best: tuple[SourceFit, NDArray, float] | None = None
    for blur in _BLURS:
        fit, sources = SourceFit(misfit, convolution, blur), np.zeros_like(guided)
        fit.improve(sources, guided, _FIRST_ITERATIONS)
        # By the guide's weights alone, a narrow profile would gain from the noise that it fits.
        gain = fit.gain(sources, fit.update(sources, guided))
        if best and not gain > best[2]:
            break
        best = fit, sources, gain
    assert best
    return best[:2]
