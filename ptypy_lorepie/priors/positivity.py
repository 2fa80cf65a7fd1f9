"""The positivity prior: atoms are few, and each only advances the phase.

    phase = atom * sources,   sources >= 0

The sources minimise the misfit, taken as quadratic about the present phase, plus a weighted l1
penalty. The weights fall where a guide image shows matter, which makes the penalty nearly l0
(Candes, Wakin and Boyd, J. Fourier Anal. Appl. 14, 877, 2008).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .bands import box_mean
from .convolution import Convolution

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
_WIDEST_PEAKS = 3.0
"""A peak's width over the resolution, by rms frequencies: atoms 1.2 to 2.3, particles 3.7 to 5."""
_SURROUNDINGS_PX = 31
"""This is many atoms wide. Slower phase is noisy, and its few swells can be lopsided by chance."""
_WELL_LIT = 0.5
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


def penalty_weights(guide: NDArray, misfit: QuadraticMisfit) -> NDArray[np.float32]:
    """There are no weights unless `guide` shows sharp peaks on a floor.

    A film, noise and a negative image do not. Nor do particles, which would be broken into dots.
    """
    guide = guide - box_mean(guide, slice(0, len(guide)), _SURROUNDINGS_PX)
    seen = misfit.illumination
    lit = guide[seen > _WELL_LIT * min(seen.max(), 1)].astype(float)
    deviation, centred = lit.std() + 1e-12, lit - lit.mean()
    if np.mean(centred**2 * centred) <= _LEAST_SKEWNESS * deviation**3:
        return np.zeros(0, np.float32)
    spectrum = np.abs(fft.rfft2(guide * np.minimum(seen, 1), misfit.padded)) ** 2
    if misfit.rms_frequency(spectrum) < misfit.rms_frequency(misfit.transfer) / _WIDEST_PEAKS:
        return np.zeros(0, np.float32)
    height = np.maximum(guide - np.median(lit), 0) / deviation
    return (_PENALTY / (1 + _GUIDANCE * height)).astype(np.float32)


class Sparse(NamedTuple):
    phase: NDArray[np.float32]
    gain: float
    """How far the penalised misfit lies below that of no sources."""


def first_sources(
    misfit: QuadraticMisfit, weights: NDArray, iterations: int, convolution: Convolution = _PLAIN
) -> tuple[NDArray, float, NDArray[np.float32]]:
    """The sources, the atoms' blur that gains most, and the phase.

    Vibration or a source's size widens atoms. Too narrow a profile would split each into specks.
    """
    best: tuple[NDArray, float, Sparse] | None = None
    for blur in _BLURS:
        sources = np.zeros_like(weights)
        found = sparse_phase(misfit, weights, sources, iterations, convolution, blur)
        if best and not found.gain > best[2].gain:
            break
        best = sources, blur, found
    assert best
    return best[0], best[1], best[2].phase


def sparse_phase(
    misfit: QuadraticMisfit,
    weights: NDArray,
    sources: NDArray,
    iterations: int,
    convolution: Convolution = _PLAIN,
    blur: float = 0.0,
) -> Sparse:
    """Improve `sources` in place by FISTA (Beck and Teboulle, 2009).

    Of the images, only the illumination must be whole. A rank reads and writes its own rows.
    """
    bands = convolution.bands
    shape, lit, own = sources.shape, misfit.illumination, bands.own(len(sources))

    def convolve(image: NDArray, gain: NDArray, sink: Callable[[slice, NDArray], object]) -> None:
        convolution(
            lambda rows: image[None, rows],
            gain[None],
            lambda rows, outcome: sink(rows, outcome[0]),
            shape,
            misfit.padded,
        )

    def filtered(image: NDArray, gain: NDArray, weighted: bool = False) -> NDArray:
        out = np.empty_like(sources)
        convolve(
            image, gain, lambda rows, x: np.multiply(x, lit[rows] if weighted else 1, out[rows])
        )
        return out

    k_rms, root = misfit.rms_frequency(misfit.transfer), np.sqrt(misfit.transfer)
    k = misfit.frequency() / k_rms
    atom = np.exp(-_ATOM_WIDTH * k - (blur * k) ** 2 / 2)
    root[0, 0] = 0  # No frame feels a constant phase.
    felt = atom * root
    rate = 1 / (np.max(felt) ** 2 * lit.max())
    noise = filtered(misfit.noise, atom)
    noise_power, exposure = bands.total(
        lambda rows: np.array([np.sum(noise[rows] ** 2 * lit[rows]), np.sum(lit[rows] ** 2)]), shape
    )
    drive = filtered(misfit.gradient, atom)
    drive[own] += filtered(filtered(misfit.phase, root, weighted=True), felt)[own]
    drive[own] -= weights[own] * np.sqrt(
        noise_power / exposure * np.maximum(lit[own], _WELL_LIT**2)
    )
    ahead = sources.copy()

    def descend(momentum: float, rows: slice, curved: NDArray) -> None:
        latest = np.maximum(ahead[rows] + rate * (drive[rows] - curved), 0)
        ahead[rows] = latest + momentum * (latest - sources[rows])
        sources[rows] = latest

    for number in range(iterations):
        seen = filtered(ahead, felt, weighted=True)
        convolve(seen, felt, partial(descend, number / (number + 3)))
    seen = filtered(sources, felt)
    (gain,) = bands.total(
        lambda rows: np.array(
            [np.sum(2 * drive[rows] * sources[rows] - lit[rows] * seen[rows] ** 2, dtype=float)]
        ),
        shape,
    )
    return Sparse(filtered(sources, atom), float(gain))
