"""How far evidence stands above chance."""

import numpy as np
from numpy.typing import NDArray


def sign_test(terms: NDArray) -> float:
    """The sum of `terms`, in standard deviations of what it would be if their signs were random."""
    return float(terms.sum() / (np.linalg.norm(terms) + 1e-300))
