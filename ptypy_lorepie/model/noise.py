"""The detector's noise."""

import numpy as np
from numpy.typing import NDArray

MAD_TO_DEVIATION = 1.4826
"""From the median absolute deviation, for a normal distribution."""


def counts_per_electron(mean: NDArray, variance: NDArray) -> float:
    """What one electron adds, g, from each pixel's mean and variance over frames. 0 if none varies.

    A pixel reads g N for N Poisson-distributed electrons or photons, so variance = g * mean (the
    photon-transfer relation), and g = median(variance / mean) over the pixels that vary. The
    specimen's contrast adds variance, so on bright frames g comes out too high.
    """
    varies = variance > 0
    return float(np.median(variance[varies] / mean[varies])) if varies.any() else 0.0
