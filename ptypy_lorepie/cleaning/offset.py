"""A constant that the detector adds to every reading, told from the specimen's dark field."""

import numpy as np
from numpy.typing import NDArray

_FEWEST_PIXELS = 40
_PILE_SHARE = 0.05
_FLATTEST_SCATTERING = 0.4
"""The power of the angle by which a dark field falls at the least. Ice and carbon reach 1 to 2."""
RUTHERFORD = 4
"""The power by which it falls far out."""
_LEAST_SHARE = 0.02
"""This is a share of all counts. The dark field of the model takes care of less."""


def measure_offset(readings: NDArray, radii_px: NDArray, brightest: float, usual: float) -> float:
    """The offset, or 0, of `readings` (frame, pixel) outside the disc, `radii_px` from its centre.

    `brightest` and `usual` are the level of the disc and that of the average pixel.
    """
    if len(radii_px) < _FEWEST_PIXELS:
        return 0.0
    readings = np.where(np.isfinite(readings), readings, np.nanmedian(readings)).astype(float)
    order = np.argsort(radii_px, kind="stable")
    _, _, inner, outer = np.array_split(order, 4)
    far = readings[:, outer]
    # Without read-out noise, the pixels that caught nothing all read the offset itself.
    least = np.median(far.min(axis=1))
    if _LEAST_SHARE * usual < least < brightest and _is_pile(far, least):
        return float(least)

    levels = np.array([_trimmed_means(readings[:, ring]) for ring in (inner, outer)])
    near, floor = np.median(levels, axis=1)
    if not _LEAST_SHARE * usual < floor < brightest:
        return 0.0
    ratio = radii_px[outer].mean() / radii_px[inner].mean()
    fall = near - floor
    if abs(fall) > floor * (ratio**_FLATTEST_SCATTERING - 1):
        return 0.0
    # Single electrons and speckle leave many readings near zero, and an offset leaves none.
    low, middle = np.quantile(far, (0.025, 0.5))
    if 0 <= low < 0.2 * middle or middle <= 0:
        return 0.0
    return float(floor - max(fall, 0) / (ratio**RUTHERFORD - 1))


def _is_pile(readings: NDArray, least: float) -> bool:
    """Counts thin out toward their least value, unless that value stands for none at all."""
    above, pile = readings[readings > least], np.sum(readings == least)
    if pile < max(_PILE_SHARE * readings.size, 100 * np.sum(readings < least)):
        return False
    return not above.size or pile > np.sum(above == above.min())


def _trimmed_means(readings: NDArray) -> NDArray:
    """The mean of each frame, with spikes cut down."""
    return readings.clip(*np.quantile(readings, (0.001, 0.999))).mean(axis=1)
