"""Fitting the bright-field disc in a mean frame."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..model.disc import NEARLY_ROUND, Disc
from ..model.noise import MAD_TO_DEVIATION
from .bad_pixels import nearest_good
from .outline import fit_outline, plateau

# The thresholds are empirical.
_LEAST_RIM_SEEN, _MOST_ELLIPTICITY = 0.4, 0.35
_LEAST_EDGE_FALL = 0.38  # Of the plateau, across the rim. A bell curve falls by less.
_LEAST_FALL_IF_CAPPED = 0.65  # So does one whose top is cut off.
SMALLEST_RADIUS_PX = 2.0
_DIMMEST_CHIP, _BRIGHT_SEAM = 0.2, 1.4  # Of the plateau.
_FAINTEST_DISC = 0.1  # Of the level around it.
_SAME_RIM = 0.1  # Of the radius.
_SMOOTHINGS_PX = (0.6, 1.5, 3.0, 6.0)
_RAY_ANGLES = np.linspace(0, 2 * np.pi, 120, endpoint=False)
_RAYS = np.stack([np.sin(_RAY_ANGLES), np.cos(_RAY_ANGLES)])
_RAY_PITCH_PX = 0.25


def fit_disc(mean_frame: NDArray, mask: NDArray | None = None) -> Disc | None:
    """The brightest sharp-edged disc, or None if there is none. `mask` is True on good pixels."""
    frame = np.asarray(mean_frame, float)
    good = np.isfinite(frame) if mask is None else np.isfinite(frame) & np.asarray(mask, bool)
    if not good.any():
        return None
    frame = np.where(good, frame - np.percentile(frame[good], 5), 0).clip(0)
    if not frame.any():
        return None
    good = good & ~_hot_pixels(frame)
    rough = None
    for sigma in _SMOOTHINGS_PX:
        image = ndimage.gaussian_filter(nearest_good(frame, good), sigma, mode="nearest")
        start = _brightest_blob(image)
        fit = start and _fit_rim(image, good, start, sigma)
        if fit:
            rough, scatter_px = fit
            # More smoothing costs accuracy on a small disc, so stop once the rim is steady.
            if scatter_px < max(0.3, 0.01 * rough.radius_px):
                break
    return rough


def find_disc(mean_frame: NDArray, mask: NDArray) -> Disc | None:
    """Like `fit_disc`, but it may also be an oval."""
    disc = fit_disc(mean_frame, mask)
    if disc and disc.ellipticity <= NEARLY_ROUND:
        return disc
    return outline_of(mean_frame, mask) or disc


def unless_faint(disc: Disc | None, mean_frame: NDArray, mask: NDArray) -> Disc | None:
    """The fits ignore an offset. Without one, a disc hardly brighter than the rest is noise."""
    if disc is None:
        return None
    inside = disc.depth_px(mask.shape) > 0
    if not ((inside & mask).any() and (~inside & mask).any()):
        return disc
    level, around = (mean_frame[part & mask].mean() for part in (inside, ~inside))
    return disc if level > (1 + _FAINTEST_DISC) * around else None


def is_same_disc(one: Disc, other: Disc) -> bool:
    """Whether two fits have found one rim, and not two rings of a patterned aperture."""
    apart = math.dist(one.centre_px, other.centre_px) + abs(one.radius_px - other.radius_px)
    return apart < max(1.0, _SAME_RIM * one.radius_px)


def outline_of(mean_frame: NDArray, mask: NDArray) -> Disc | None:
    """Less exact than `fit_disc`, but not misled by ovals, shadows or a pattern in the aperture."""
    frame = nearest_good(np.asarray(mean_frame, float), mask)
    floor = np.percentile(frame, 5)
    frame = (frame - floor).clip(0)
    for sigma in _SMOOTHINGS_PX if frame.any() else ():
        image = ndimage.gaussian_filter(frame, sigma, mode="nearest")
        # Bright seams, or one bright chip, must not set the height at which the rim is sought.
        usual, least_fall = plateau(image, _DIMMEST_CHIP), _LEAST_EDGE_FALL
        if floor < usual < plateau(image) / _BRIGHT_SEAM:
            image = ndimage.gaussian_filter(np.minimum(frame, usual), sigma, mode="nearest")
            least_fall = _LEAST_FALL_IF_CAPPED
        disc = fit_outline(image, mask)
        if disc and disc.semi_axes_px[1] > max(SMALLEST_RADIUS_PX, 4 * sigma):
            return _at_half_height(image, disc, sigma, least_fall)
    return None


def ring_levels(
    image: NDArray,
    good: NDArray,
    depth_px: NDArray,
    fraction: float = 0.5,
    at: NDArray | None = None,
) -> NDArray:
    """A quantile of the `good` pixels that lie as deep in the disc as each pixel, or as `at`."""
    rings = np.rint(2 * depth_px[good]).astype(int)
    order = np.lexsort((image[good], rings))
    names, firsts, counts = np.unique(rings[order], return_index=True, return_counts=True)
    levels = image[good][order][firsts + (fraction * counts).astype(int)]
    return np.interp(depth_px if at is None else at, names / 2, levels)


def edge_width_px(mean_frame: NDArray, mask: NDArray, disc: Disc) -> float:
    """The deviation of the Gaussian blur that would make the rim as soft, from its quartiles."""
    depth = disc.depth_px(mask.shape)
    near = mask & (np.abs(depth) < 0.3 * disc.radius_px + 1)
    if not near.any():
        return 0.0
    level = ring_levels(mean_frame, near, depth)[near]
    low, high = level.min(), plateau(level)
    sloping = depth[near][np.abs(level - (low + high) / 2) <= (high - low) / 4]
    return float(np.ptp(sloping)) / 1.35 if sloping.size else 0.0


def _hot_pixels(frame: NDArray) -> NDArray[np.bool_]:
    """Pixels far above anything that fills an area, however small a disc that is."""
    side = 5 if min(frame.shape) > 32 else 3
    filled = ndimage.median_filter(frame, side).max()
    return frame > 4 * max(filled, float(np.median(frame[frame > 0])))


def _brightest_blob(image: NDArray) -> Disc | None:
    level = image.max() / 2
    if level <= 0:
        return None
    for _ in range(3):
        level = float(np.median(image[image > level])) / 2
    # Closing bridges the dead lines between the chips of a detector.
    bright = image > level
    labels, count = ndimage.label(bright | ndimage.binary_closing(bright, iterations=2))
    totals = ndimage.sum_labels(image, labels, np.arange(1, count + 1))
    blob = ndimage.binary_fill_holes(labels == totals.argmax() + 1)
    y, x = ndimage.center_of_mass(blob)
    return Disc((y, x), math.sqrt(blob.sum() / math.pi))


def _fit_rim(image: NDArray, good: NDArray, disc: Disc, sigma: float) -> tuple[Disc, float] | None:
    """Move `disc` onto the steepest fall along rays. Also return the rim's scatter about it."""
    harmonics = np.stack(
        [np.ones_like(_RAY_ANGLES)]
        + [wave(order * _RAY_ANGLES) for order in (1, 2) for wave in (np.sin, np.cos)],
        axis=1,
    )
    for reach in (0.7, 0.5, 0.25, 0.15, 0.15):
        radii, usable = _steepest_fall(image, good, disc, reach, sigma)
        if usable.mean() < _LEAST_RIM_SEEN:
            return None
        terms, scatter = _robust_fit(harmonics[usable], radii[usable])
        radius, down, right, diagonal, level = (float(term) for term in terms)
        if radius < max(SMALLEST_RADIUS_PX, 6 * (sigma - _SMOOTHINGS_PX[0])):
            return None
        disc = Disc(
            (float(disc.centre_px[0] + down), float(disc.centre_px[1] + right)),
            radius,
            2 * math.hypot(diagonal, level) / radius,
            math.atan2(diagonal, level) / 2,
        )
    is_round = scatter < max(0.4, 0.05 * disc.radius_px) and disc.ellipticity < _MOST_ELLIPTICITY
    final = _at_half_height(image, disc, sigma) if is_round else None
    return (final, scatter) if final else None


def _steepest_fall(
    image: NDArray, good: NDArray, disc: Disc, reach: float, sigma: float
) -> tuple[NDArray, NDArray]:
    """On each ray, the radius of the edge near the rim of `disc`, and whether it can be seen."""
    edge_px = 2 * sigma + 1 + 0.02 * disc.radius_px
    span = reach * disc.radius_px + edge_px
    radii = (disc.rim_px(_RAY_ANGLES)[:, None] + np.arange(-span, span, _RAY_PITCH_PX)).clip(0)
    centre = np.array(disc.centre_px)[:, None]
    points = centre[..., None] + _RAYS[..., None] * radii
    fall = -np.gradient(ndimage.map_coordinates(image, points, order=1, mode="nearest"), axis=1)
    steepest = ndimage.uniform_filter1d(fall, round(edge_px / _RAY_PITCH_PX), axis=1).argmax(1)
    edge = np.take_along_axis(radii, steepest[:, None], 1)
    for _ in range(2):
        weight = fall.clip(0) * (np.abs(radii - edge) <= edge_px)
        total = weight.sum(1, keepdims=True)
        edge = (weight * radii).sum(1, keepdims=True) / np.where(total > 0, total, 1)
    seen = ndimage.map_coordinates(good.astype(float), centre + _RAYS * edge[:, 0], order=1)
    strong = total[:, 0] > 0.2 * np.percentile(total, 75)
    return edge[:, 0], (seen > 0.5) & strong


def _robust_fit(design: NDArray, values: NDArray) -> tuple[NDArray, float]:
    """Least squares that ignores outliers, and the spread of the rest."""
    weight = np.ones(len(values))
    for _ in range(8):
        terms = np.linalg.lstsq(design * weight[:, None], values * weight, rcond=None)[0]
        misfit = values - design @ terms
        scatter = MAD_TO_DEVIATION * float(np.median(np.abs(misfit)))
        weight = 1 / (1 + (misfit / (3 * scatter + 0.1)) ** 2)
    return terms, scatter


def _at_half_height(
    image: NDArray, disc: Disc, sigma: float, least_fall: float = _LEAST_EDGE_FALL
) -> Disc | None:
    """`disc` with its rim halfway down the edge. None if the edge is as soft as a bell curve's.

    Fresnel fringes move the steepest point inward, but leave the half height where it is.
    """
    band = max(0.15 * disc.radius_px, sigma + 0.6)
    offsets = np.linspace(-band, band, 61)
    radii = disc.rim_px(_RAY_ANGLES)[:, None] + offsets
    points = np.array(disc.centre_px)[:, None, None] + _RAYS[..., None] * radii
    rays = ndimage.map_coordinates(image, points, order=1, cval=np.nan)
    rays = rays[np.isfinite(rays).all(1)]
    if len(rays) < len(_RAY_ANGLES) // 10:
        return None
    profile = np.median(rays, axis=0)
    top = np.percentile(image[disc.depth_px(image.shape) > 0], 90)
    if profile[0] - profile[-1] < least_fall * top:
        return None
    offset = np.interp(-(profile[0] + profile[-1]) / 2, -np.minimum.accumulate(profile), offsets)
    radius = disc.radius_px + float(offset)
    # Blurring a curved edge moves it inward.
    return replace(disc, radius_px=radius + sigma**2 / (2 * radius))
