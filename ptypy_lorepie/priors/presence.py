"""Whether a peak is an atom or noise, by its own height and by the atoms around it.

A peak that is z deviations of the noise high is an atom with the odds

    exp(z^2 / 2) * (_COMPANY * share^2 + _ALONE / places)

where `share` is how much of a ring around it holds atoms, and the image has so many independent
`places`. So a faint peak is believed among others. In a pore or in vacuum it must be higher than
noise would be anywhere in the image. The peaks settle their odds together, as in the mean field of
a Markov random field.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .bands import Shape

_COMPANY = 2.5
"""It goes with the share's square, so that peaks of noise cannot hold each other up, and a wall
lends little to the pore beside it."""
_ALONE = 0.1
"""Noise then feigns less than one atom in an empty image."""
_NEIGHBOUR_DISTANCE = 0.6
"""In periods of a peak's rms frequency: about the nearest at which two peaks are told apart."""
_ROUNDS = 4
_FIRST_ODDS = 0.135
"""They pass two deviations, or a lattice of which no atom is sure by itself would not be found."""
_SHRINKAGE = 8.0
"""An atom loses at most this over z^2 of its height, however little of it the guide shows."""


def neighbourhood(padded: Shape, rms_frequency: float) -> NDArray[np.float32]:
    """The spectrum of the mean over a ring, r^4 exp(-2 r^2), which leaves out a peak's own top."""

    def moments(side: int) -> NDArray:
        squared = (fft.fftfreq(side, 1 / side) * rms_frequency / _NEIGHBOUR_DISTANCE) ** 2
        terms = squared ** np.arange(3)[:, None] * np.exp(-2 * squared)
        return fft.fft(terms).real.astype(np.float32)

    down, across = map(moments, padded)
    # r^4 = y^4 + 2 y^2 x^2 + x^4
    ring = (down[::-1].T * np.array([1, 2, 1], np.float32)) @ across[:, : padded[1] // 2 + 1]
    return ring / ring[0, 0]


def penalties(
    heights: NDArray, guided: NDArray, places: float, around: Callable[[NDArray], NDArray]
) -> NDArray:
    """`guided` on atoms, and elsewhere enough to hold the noise down.

    Both are in deviations of the noise, like the `heights`. `around` takes the mean over each ring.
    """
    heights = np.maximum(heights, 1e-3)
    against = np.exp(-np.minimum(heights**2 / 2, 50))  # The likelihood of noise over an atom's.

    def presence(odds: NDArray | float) -> NDArray:
        # Where there is no peak at all, no odds make an atom.
        return (1 - against) * odds / (odds + against)

    present = presence(_FIRST_ODDS)
    for _ in range(_ROUNDS):
        odds = np.minimum(_COMPANY * around(present) ** 2 + _ALONE / max(places, 1), 1)
        present = presence(odds)
    threshold = np.maximum(np.sqrt(-2 * np.log(odds)), guided)
    return threshold + present * (np.minimum(guided, _SHRINKAGE / heights) - threshold)
