"""The pixels' gain, from a disc that should be evenly bright.

The probe would take an uneven gain for its aperture, and then predict the wrong contrast. An
aperture or a crystal makes the disc uneven too, but knows nothing of the pixels' grid. So only
what follows that grid counts: steps between rows or columns, and a pattern as white as noise.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ..model.disc import Disc
from .disc import ring_levels

_SURE = 5  # Standard errors.
_FEWEST_PIXELS, _SHORTEST_LINE = 100, 6
# Less than these costs under 1% of the contrast.
_HARMLESS_STEP, _HARMLESS_PATTERN = 0.1, 0.04
_FEWEST_ELECTRONS = 10  # In a pixel, over all frames. The logarithm of fewer is too wild.
_SMOOTHING_PX = 3
_FRINGES = 0.2  # Of the radius.


def measure_gain(
    mean: NDArray, variance: NDArray, lit: NDArray[np.bool_], disc: Disc
) -> NDArray[np.float32] | None:
    """From the `lit` pixels of the `mean` frame, which has this `variance`. None if it is even."""
    # Frames that never vary do not tell their noise from a pattern.
    if lit.sum() < _FEWEST_PIXELS or not variance[lit].any():
        return None
    depth = disc.depth_px(mean.shape)
    logarithm = np.log(np.where(lit, mean, 1))
    relative = variance[lit] / mean[lit].astype(float) ** 2
    noise = float(relative.clip(None, 10 * np.median(relative)).mean())  # Less any spikes.
    if noise > 1 / _FEWEST_ELECTRONS:
        return None

    def unevenness(log_gain: NDArray | float, depth: NDArray) -> NDArray:
        rest = logarithm - log_gain
        return (rest - ring_levels(rest, lit, depth)) * lit

    uneven = unevenness(0.0, depth)
    rows, columns = _strips(uneven, lit, noise), _strips(uneven.T, lit.T, noise)
    log_gain = np.zeros(mean.shape)
    if rows.any() or columns.any():
        # A seam runs on through the dark field, and each chip may have a level of its own.
        down, across = np.meshgrid(rows, columns, indexing="ij")
        for parts in (down, across, down * (columns.max() + 1) + across):
            log_gain += _levels(logarithm - log_gain, lit, parts)
    # The levels of small rings hold some of the pattern, and usually only the rim has fringes.
    near_rim = depth.clip(None, _FRINGES * disc.radius_px)
    fine, strict = (_fine_part(unevenness(log_gain, each), lit) for each in (near_rim, depth))
    if _fixed_share(strict, lit, noise):
        log_gain += _fixed_share(fine, lit, noise) * fine
    return (
        np.exp(log_gain - np.median(log_gain[lit])).astype(np.float32) if log_gain.any() else None
    )


def _strips(uneven: NDArray, lit: NDArray, noise: float) -> NDArray[np.intp]:
    """For each row, how many steps lie above it."""
    pairs = lit[1:] & lit[:-1]
    lengths = pairs.sum(axis=1)
    long = np.flatnonzero(lengths >= _SHORTEST_LINE)
    is_step = np.zeros(len(lit), bool)
    if len(long):
        differences = np.where(pairs, np.diff(uneven, axis=0), np.nan)[long]
        # By halves, since the chips on either side may step in opposite directions.
        first = np.cumsum(pairs[long], axis=1) <= lengths[long, None] / 2
        halves = (np.nanmedian(np.where(half, differences, np.nan), 1) for half in (first, ~first))
        steps, root = np.abs(list(halves)).mean(axis=0), np.sqrt(lengths[long])
        # A lattice in step with the raster leaves fringes, which step at every row.
        usual = max(1.25 * math.sqrt(2 * noise), float(np.median(steps * root)))
        is_step[long + 1] = steps > np.maximum(_SURE * usual / root, _HARMLESS_STEP)
    return np.cumsum(is_step)


def _levels(image: NDArray, lit: NDArray, parts: NDArray) -> NDArray:
    """The median of `image` in each of its `parts`, over that of all. 0 for one that is not lit."""
    levels, seen = np.zeros(parts.max() + 1), np.unique(parts[lit])
    levels[seen] = ndimage.median(image[lit] - np.median(image[lit]), parts[lit], seen)
    return levels[parts]


def _fine_part(uneven: NDArray, lit: NDArray) -> NDArray:
    smooth, share = (ndimage.gaussian_filter(1.0 * each, _SMOOTHING_PX) for each in (uneven, lit))
    return (uneven - smooth / share.clip(1e-9)) * lit


def _fixed_share(fine: NDArray, lit: NDArray, noise: float) -> float:
    """Wiener's factor for a fixed pattern under the `noise`. 0 if it is harmless or not sure."""
    # Fringes and edges fill only a small part of the spectrum.
    white = float(np.median(np.abs(fft.rfft2(fine)) ** 2) / math.log(2) / lit.sum())
    least = max(_HARMLESS_PATTERN**2, noise * (0.25 + 2 * _SURE / math.sqrt(lit.sum())))
    return 1 - noise / white if white - noise > least else 0.0
