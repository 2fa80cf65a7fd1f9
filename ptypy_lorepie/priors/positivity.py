"""The positivity prior: matter only advances the phase, so what is just below vacuum is noise."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_BANDWIDTH = 2.5
"""In deviations of the noise that the image holds."""
_BINS_PER_BANDWIDTH = 8
_MOST_BINS = 2**16
_MAIN_PEAK = 1 / 3
# How many times further the phase reaches above the background than below it.
_SYMMETRIC, _LOPSIDED = 1.5, 2.0


def raised_to_background(phase: NDArray, lit: NDArray[np.bool_], deviation: float) -> NDArray:
    """Move each pixel below the background to the mean of the values that are like its own.

    This is Tweedie's estimate from the histogram of the `lit` pixels, on its lower flank alone. It
    keeps the order of values, and a hole that is deep beside the noise keeps its depth. A specimen
    with no background, such as a film or an empty field, has no lopsided histogram and stays.
    """
    values, width = phase[lit], _BANDWIDTH * deviation
    if not values.size or not np.ptp(values) * _BINS_PER_BANDWIDTH < _MOST_BINS * width:
        return phase
    low, high = values.min() - 4 * width, values.max() + 4 * width
    bins = round((high - low) / width * _BINS_PER_BANDWIDTH)
    counts, edges = np.histogram(values.astype(float), bins, (low, high))
    levels = (edges[:-1] + edges[1:]) / 2
    density, moment = ndimage.gaussian_filter1d([counts, counts * levels], _BINS_PER_BANDWIDTH)
    # The background is the lowest of the main peaks. A crowded specimen may make a taller one.
    falling = np.diff(density, append=0) < 0
    background = levels[np.argmax(falling & (density > _MAIN_PEAK * density.max()))]
    below, above = np.abs(np.percentile(values, (5, 95)) - background)
    strength = np.interp(above / max(below, deviation), (_SYMMETRIC, _LOPSIDED), (0, 1))
    rise = np.maximum(moment - levels * density, 0) / (density + 1e-9) * (levels < background)
    return phase + np.interp(phase, levels, strength * rise, left=0).astype(phase.dtype)
