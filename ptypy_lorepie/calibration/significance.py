"""How far evidence stands above chance."""

import numpy as np
from numpy.typing import NDArray

FEWEST_FREQUENCIES = 8  # Empirical: twice the four terms of the parallax matrix.


def sign_test(terms: NDArray) -> float:
    """z = sum(t) / sqrt(sum(t**2)): the sum over its standard deviation under random signs."""
    return float(terms.sum()) / (float(np.linalg.norm(terms)) + 1e-300)
