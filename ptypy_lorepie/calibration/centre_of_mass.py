"""The orientation of a scan near focus, where there is no parallax to measure.

The disc's centre of mass follows the gradient of the phase, so it is curl-free: at each frequency q
it is parallel to q, but only once the scan is turned to the detector's axes.
"""

import cmath
from dataclasses import dataclass

import numpy as np

from .significance import FEWEST_FREQUENCIES, sign_test
from .spectrum import Spectrum

_DEPENDENCE = 1.3  # Empirical: the window correlates frequencies, which inflates a test by this.
_HIGHEST_FREQUENCY = 1.6  # Empirical, in disc radii. The transfer is zero from 2 on.


@dataclass(frozen=True)
class Orientation:
    rotation: float
    """Up to half a turn."""
    transpose: bool
    rotation_error: float
    significance: float
    """In standard deviations, over the best rotation of the other handedness."""


def curl_free_orientations(spectrum: Spectrum) -> list[Orientation]:
    """The best of each handedness, the likelier first. Empty if the step is too coarse."""
    is_transferred = spectrum.radii < _HIGHEST_FREQUENCY
    usable = spectrum.unfolded & (np.abs(spectrum.harmonics).max(1) > 1) & is_transferred
    if usable.sum() < FEWEST_FREQUENCIES:
        return []
    y, x = spectrum.tapered(spectrum.field.centre_of_mass)[spectrum.rows[usable]].T
    power = np.abs(x) ** 2 + np.abs(y) ** 2
    # The argument of `axis` is twice the direction of (y, x). Dividing caps strong frequencies.
    axis = np.abs(x) ** 2 - np.abs(y) ** 2 + 2j * (x * y.conj()).real
    axis = axis / (power + 10 * np.median(power) + 1e-30)
    slow, fast = spectrum.frequencies[usable].T
    votes, rotations = [], []
    for direction in (np.arctan2(slow, fast), np.arctan2(fast, slow)):
        terms = axis * np.exp(-2j * direction)
        rotations.append(cmath.phase(terms.sum()) / 2)
        votes.append(terms * cmath.exp(-2j * rotations[-1]))
    likelier = bool(votes[1].real.sum() > votes[0].real.sum())
    found = []
    for transpose in (likelier, not likelier):
        own, other = votes[transpose], votes[not transpose]
        error = np.linalg.norm(own.imag) / (2 * own.real.sum() + 1e-30)
        significance = min(sign_test(own.real), sign_test(own.real - other.real)) / _DEPENDENCE
        found.append(Orientation(rotations[transpose], transpose, float(error), significance))
    return found
