"""The resolution that two images from disjoint counts show, with its standard error."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from .area import narrowest_extent
from .rings import RingCorrelation, chance, least_agreement

_FEWEST_FRAMES, _NARROWEST_AREA_PX = 8, 16


class Resolution(NamedTuple):
    period_px: float
    error_px: float


def can_correlate(centres_px: NDArray) -> bool:
    return len(centres_px) >= _FEWEST_FRAMES and narrowest_extent(centres_px) >= _NARROWEST_AREA_PX


def resolution_of(rings: RingCorrelation) -> Resolution | None:
    """The outer edge of the last ring that agrees. None if none does.

    It is the last, since a crystal's curve falls to zero between its reflections. Which one that is
    may be a matter of chance. So each ring counts by how likely it is to be the last, given the
    standard errors of the curve, and the figure does not jump with the split.
    """
    excess = rings.correlation - least_agreement(rings.half_bit)
    if not (excess > 0).any():
        return None
    error = (1 - rings.correlation**2) * chance(rings.half_bit)
    agrees = special.ndtr(excess / np.maximum(error, 1e-9))
    none_finer = np.append(np.cumprod(1 - agrees[:0:-1])[::-1], 1)
    width = rings.frequency[0]
    edges, weights = np.minimum(rings.frequency + width / 2, 0.5), agrees * none_finer
    frequency = np.average(edges, weights=weights)
    variance = np.average((edges - frequency) ** 2, weights=weights) + width**2 / 12
    return Resolution(float(1 / frequency), float(variance**0.5 / frequency**2))
