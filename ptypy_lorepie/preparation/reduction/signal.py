"""How far out the frames hold signal: in the specimen's spectrum, and on the detector.

Each test compares frames that share no counts, so it needs no model of the noise.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ...model.disc import Disc
from ...model.forward import power, shifted
from ..probe import far_field

_SURE = 4.0
"""Standard errors."""
_LEAST_CORRELATION = 1 / 7
"""Between two halves. Where it falls below, an image's resolution is commonly taken to end."""
_BANDS = 16
_SHIFTS_PER_PX = 3
_LEAST_VARIANCE = 0.05
"""Of the average pixel's mean. It keeps a stray count in a dark pixel from ruling a sum."""
_RINGS_PER_PX = 4
_RAYS = 180
_SPOT_RISE = 1.25
"""Over the dip before it. An uneven detector gives less."""
_SPOT_WIDTH = 0.15
"""Of the disc's radius. A Bragg disc outlasts this smoothing, and the pixels' noise does not."""
_FAINTEST_SPOT = 1e-4
"""Of the bright field."""


def reach_px(side: int) -> NDArray[np.intp]:
    """For each pixel, half the side of the smallest crop that holds it."""
    along = np.abs(np.arange(side) - side // 2 + 0.5) + 0.5
    return np.maximum(along[:, None], along).astype(np.intp)


def half_spectra(frames: NDArray, centres_px: NDArray, probe: NDArray, valid: NDArray) -> NDArray:
    """By `reach_px`: two half sets' cross power, their own, and the variance of the first.

    An image is the likelihood's gradient at an empty object: for each frame,
    conj(probe) F^-1 [F probe (frame - mean) / mean], added up at its position.
    """
    side = len(probe)
    steps = np.round((centres_px - centres_px.min(axis=0)) * _SHIFTS_PER_PX).astype(int)
    corners, fractions = np.divmod(steps, _SHIFTS_PER_PX)
    size = fft.next_fast_len(int(corners.max()) + side)

    @cache
    def waves(*fraction: int) -> tuple[NDArray, NDArray]:
        moved = shifted(probe, np.array(fraction) / _SHIFTS_PER_PX)
        return fft.fft2(moved), moved.conj()

    expected = power(far_field(probe))
    weight = (valid / (expected + _LEAST_VARIANCE * expected.max())).astype(np.float32)
    spectra = []
    for half in np.array_split(np.random.default_rng(0).permutation(len(frames)), 2):
        image, mean = np.zeros((size, size), np.complex64), frames[half].mean(0, np.float32)
        for frame in half:
            (field, back), (top, left) = waves(*fractions[frame]), corners[frame]
            change = fft.ifft2(field * fft.ifftshift((frames[frame] - mean) * weight))
            image[top : top + side, left : left + side] += back * change
        spectra.append(fft.fft2(image))
    first, second = spectra
    along = np.minimum(np.abs(fft.fftfreq(size, 1 / side)).astype(np.intp) + 1, side // 2)
    reach = np.maximum(along[:, None], along).ravel()
    cross = first * second.conj()  # By chance alone, its two parts would be alike.
    # An image that fills only a part of its array has so many times fewer independent terms.
    lit = power(image).astype(float)
    repeats = lit.size * np.sum(lit**2) / (lit.sum() ** 2 or 1)
    sums = (cross.real, power(first), power(second), repeats * cross.imag.astype(float) ** 2)
    return np.array([np.bincount(reach, each.ravel(), side // 2 + 1) for each in sums])


def finest_detail_px(spectra: NDArray) -> int | None:
    """The reach beyond which the halves no longer agree, or None if they agree nowhere."""
    width = max(2, spectra.shape[1] // _BANDS)
    cross, first, second, variance = ndimage.convolve1d(spectra, np.ones(width), mode="constant")
    if not (cross > _SURE * np.sqrt(variance)).any():
        return None
    # Beyond twice the aperture's radius the images are empty, but for what leaks there.
    agree = cross > _LEAST_CORRELATION * (np.sqrt(first * second) + 1e-2 * first.max())
    return int(np.flatnonzero(agree).max()) if agree.any() else None


def neighbours_share(pairs: NDArray, mean: NDArray, region: NDArray) -> bool:
    """Whether `pairs` (pair, 2, row, column) of neighbours share a pattern in the `region`.

    A halo only grows and fades as a whole, which is taken off. What distant frames share is too.
    """
    level = mean[region]
    if not level.any():
        return False
    counts = pairs[..., region].astype(np.float32)
    counts -= counts.sum(axis=2, keepdims=True) * (level / level.sum()).astype(np.float32)
    weight = (1 / (level + _LEAST_VARIANCE * level.mean())).astype(np.float32)
    first, second = counts.swapaxes(0, 1)
    shared = (first * (second - np.roll(second, len(second) // 2, axis=0))) @ weight
    return bool(shared.mean() > _SURE * shared.std() / len(shared) ** 0.5)


def rim_width_px(mean: NDArray, disc: Disc) -> float:
    """The disc's height over the steepest fall within one pixel: 1 if sharp, else 2.6 blurs."""
    depth = disc.depth_px(mean.shape)
    near = np.abs(depth) < disc.radius_px / 4
    rings = np.round((depth[near] - depth[near].min()) * _RINGS_PER_PX).astype(np.intp)
    profile = np.bincount(rings, mean[near]) / np.bincount(rings).clip(1)
    steepest = np.max(profile[_RINGS_PER_PX:] - profile[:-_RINGS_PER_PX])
    return float(np.ptp(profile) / steepest) if steepest > 0 else 0.0


def farthest_spot_px(mean: NDArray, disc: Disc) -> int:
    """The reach of the Bragg discs or rings in the mean frame, which all frames may show alike.

    Along a ray from the middle a halo only fades, however lopsided it is. These rise again.
    """
    side = len(mean)
    smooth = ndimage.gaussian_filter(mean, _SPOT_WIDTH * disc.radius_px)
    turns, radii = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False), np.arange(disc.radius_px, side)
    offsets = np.multiply.outer([np.sin(turns), np.cos(turns)], radii)
    rays = ndimage.map_coordinates(smooth, (offsets.T + disc.centre_px).T, order=1)
    dip = np.minimum.accumulate(rays, axis=1)
    spots = rays > _SPOT_RISE * dip + _FAINTEST_SPOT * smooth.max()
    # The outer part of a disc may lie below the dip before it.
    return int(np.abs(offsets[:, spots]).max() + disc.radius_px) if spots.any() else 0
