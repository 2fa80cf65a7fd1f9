"""How far evidence stands above chance."""

import numpy as np
from numpy.typing import NDArray

FEWEST_FREQUENCIES = 8  # Empirical: twice the four terms of the parallax matrix.


def sign_test(terms: NDArray) -> float:
    """z = sum(t) / sqrt(sum(t**2)): the sum over its standard deviation under random signs."""
    return float(terms.sum()) / (float(np.linalg.norm(terms)) + 1e-300)


def agreement(one: NDArray, other: NDArray) -> float:
    """In standard deviations: whether two images rise and fall together, from their spectra."""
    cross = one * other.conj()
    # Dividing keeps a few strong frequencies from drowning out the agreement of the rest.
    return sign_test(cross.real / (np.abs(cross) + np.quantile(np.abs(cross), 0.8) + 1e-300))
