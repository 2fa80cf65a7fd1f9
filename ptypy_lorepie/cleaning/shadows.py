"""Shadows on the detector: a beam stop, or the edge of an annular detector or of an aperture.

The specimen scatters into a hole in the illumination, as it does into the dark field. Only what
lies behind the specimen casts a true shadow.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from ..findings import Finding
from ..findings import cleaning as say
from ..model.disc import Disc
from .bad_pixels import nearest_good
from .disc import edge_width_px, ring_levels
from .offset import RUTHERFORD
from .outline import plateau

_SURE = 5  # Standard errors.
# The rest are empirical. Shares of the light that is due:
_DIM, _BLACK = 0.3, 0.1
_FAINTEST_DARK_FIELD = 1e-3  # Of the disc. A shadow on less hides nothing that matters.
_SMALLEST_SHARE = 0.003  # Of the disc's area.
_EDGE_REACH_PX = 4  # Within which a shadow's edge goes from light to black.
_LEAST_HIDDEN = 0.01  # Of all counts. A multislice simulation ends at a ring too, but further out.


def find_shadows(
    mean: NDArray,
    variance: NDArray,
    good: NDArray,
    disc: Disc,
    forced: bool,
    findings: list[Finding],
) -> NDArray[np.bool_]:
    """The `good` pixels in shadow or half-shadow. `variance` is that of the `mean` frame.

    If `forced`, every dark patch of the disc counts.
    """
    frame = _Frame(nearest_good(mean, good), nearest_good(variance, good), good, disc)
    shadow = _beside_dark_field(frame) | _around_dark_field(frame)
    patches = _dark_patches(frame)
    for patch in patches:
        if forced or _is_behind_specimen(frame, patch):
            shadow |= patch
    if shadow.any():
        dim = np.any([shadow, _dim_outside(frame), *patches], axis=0)
        half_shadow = 1.5 + min(1.5 * frame.edge_px, 0.1 * disc.radius_px)
        labels, _ = ndimage.label(ndimage.distance_transform_edt(~dim) <= half_shadow)
        shadow = np.isin(labels, labels[shadow]) & good
    if left := sum(int((patch & ~shadow).sum()) for patch in patches):
        findings.append(say.dark_patch_kept(left))
    return shadow


def evenly_lit(mean: NDArray, variance: NDArray, good: NDArray, disc: Disc) -> NDArray[np.bool_]:
    """The `good` pixels of the disc that are clear of its rim, and of anything dark in it."""
    frame = _Frame(nearest_good(mean, good), nearest_good(variance, good), good, disc)
    margin, inside = 0.8 + 1.5 * frame.edge_px, frame.depth > 0
    level = np.quantile(frame.smooth[inside], 0.75)
    dark = (frame.depth > margin) & (frame.smooth < _DIM * level)
    clear = ndimage.distance_transform_edt(~dark) > 1 + margin if dark.any() else True
    return good & clear & (frame.depth > margin) & (mean > 0)


def unshadowed(mean: NDArray, known: NDArray[np.bool_], disc: Disc) -> NDArray:
    """`mean`, with each pixel that is not `known` like those that lie as deep in the disc."""
    return np.where(known, mean, ring_levels(mean, known, disc.depth_px(mean.shape)))


@dataclass(frozen=True, eq=False)
class _Frame:
    mean: NDArray
    variance: NDArray
    good: NDArray[np.bool_]
    disc: Disc

    @cached_property
    def depth(self) -> NDArray:
        return self.disc.depth_px(self.mean.shape)

    @cached_property
    def edge_px(self) -> float:
        return edge_width_px(self.mean, self.good, self.disc)

    @cached_property
    def top(self) -> float:
        return plateau(ndimage.gaussian_filter(self.mean, 1)[self.depth > 0])

    @cached_property
    def noise(self) -> float:
        """The noise of a pixel in the disc, over its level."""
        inside = self.good & (self.depth > 0)
        shot = self.variance[inside].sum() / max(np.abs(self.mean[inside]).sum(), 1e-30)
        return math.sqrt(shot / self.top)

    @cached_property
    def smoothing_px(self) -> float:
        """So much that half of the disc's level is `_SURE` errors."""
        return max(0.5, 2 * _SURE * self.noise / math.sqrt(4 * math.pi))

    @cached_property
    def smooth(self) -> NDArray:
        return ndimage.gaussian_filter(self.mean, self.smoothing_px, mode="nearest")

    @cached_property
    def dark_field(self) -> NDArray[np.bool_]:
        return self.depth < -(2 + 3 * self.edge_px + 0.03 * self.disc.radius_px)

    @cached_property
    def local(self) -> NDArray:
        """The mean of 3 x 3 pixels."""
        return ndimage.uniform_filter(self.mean, 3, mode="nearest")

    def ring_means(self, image: NDArray, depth: NDArray) -> NDArray:
        """The mean of `image` outside the disc, at these depths."""
        outside = self.good & (self.depth < 0)
        rings = (-self.depth[outside]).astype(int)
        counts = np.bincount(rings)
        present = np.flatnonzero(counts)
        if not present.size:
            return np.zeros(np.shape(depth))
        means = np.bincount(rings, image[outside])[present] / counts[present]
        return np.interp(-depth, present + 0.5, means)

    def is_lit(self, level: NDArray, depth: NDArray) -> NDArray[np.bool_]:
        """Whether 3 x 3 pixels at `depth` can tell `level` from darkness."""
        outside = self.good & self.dark_field
        shot = self.variance[outside].sum() / max(np.abs(self.mean[outside]).sum(), 1e-30)
        variance = np.maximum(self.ring_means(self.variance, depth), shot * level)
        return level > np.maximum(
            _SURE * np.sqrt(variance) / 3, _FAINTEST_DARK_FIELD * self.top / 10
        )


def _dark_patches(frame: _Frame) -> list[NDArray[np.bool_]]:
    inside = frame.depth > max(1, 1.5 * math.hypot(frame.edge_px, frame.smoothing_px))
    labels, _ = ndimage.label(inside & (frame.smooth < frame.top / 2), np.ones((3, 3)))
    areas = np.bincount(labels[frame.good], minlength=1)[1:]
    large = 1 + np.flatnonzero(areas >= max(4, _SMALLEST_SHARE * inside.sum()))
    patches = ((labels == number) & frame.good for number in large)
    return [
        patch
        for patch in patches
        if frame.smooth[patch].min() < _DIM * frame.top
        and _SURE * frame.noise < 0.5 * math.sqrt(patch.sum())
    ]


def _is_behind_specimen(frame: _Frame, patch: NDArray[np.bool_]) -> bool:
    """Whether the heart of `patch` is darker than the dark field, but for the detector's blur."""
    lit, radius = frame.smooth >= frame.top / 2, frame.disc.radius_px
    distance = ndimage.distance_transform_edt(~lit)
    blur, border = frame.edge_px, patch & (distance > 1) & (distance < 2.5)
    if border.any():
        share = np.clip(frame.mean[border].mean() / frame.top, 1e-9, 0.45)
        blur = (0.5 - distance[border].mean()) / special.ndtri(share)
    heart = patch & (distance >= min(0.75 * distance[patch].max(), 1.5 + 4 * blur))
    leak = ndimage.gaussian_filter(frame.top * lit, blur, truncate=6)[heart].mean()
    # Well away from the rim, since a zone plate's light fades out slowly.
    depth = -np.maximum(distance[heart], 1 + 4 * frame.edge_px)
    level, scattered = frame.mean[heart].mean(), frame.ring_means(frame.mean, depth).mean()
    error = math.sqrt(frame.ring_means(frame.variance, depth).mean() / heart.sum()) + leak / 2
    if level - leak < _DIM * max(scattered, 0) + 2 * error:
        # Where too little is scattered to tell, a hole in the middle is likelier an aperture's.
        is_central = np.hypot(*(np.argwhere(patch).mean(0) - frame.disc.centre_px)) < 0.1 * radius
        return scattered > 3 * error or not is_central
    # A stop that lets a little through is too bright and too even for scattering.
    beside = frame.ring_means(frame.mean, -distance[heart]).mean()
    is_even = frame.smooth[heart].std() < _DIM * level
    return is_even and 10 * beside < level < _BLACK * frame.top


def _beside_dark_field(frame: _Frame) -> NDArray[np.bool_]:
    """Black pixels beside lit ones, where the rest of their ring is lit."""
    zone, depth, local = frame.dark_field & frame.good, frame.depth, frame.local
    if not zone.any():
        return zone
    # The gaps between Bragg discs are dark too, but so are the gaps opposite them.
    centre = np.array(frame.disc.centre_px)
    opposite = ndimage.affine_transform(local, -np.eye(2), 2 * centre, order=1)
    due = np.minimum(ring_levels(local, zone, depth), opposite)
    beside = ndimage.maximum_filter(local * zone, 7)
    black = zone & (local < _BLACK * due) & (beside > due / 2) & frame.is_lit(due, depth)
    black &= due > _FAINTEST_DARK_FIELD * frame.top
    labels, _ = ndimage.label(black)
    return black & (np.bincount(labels.ravel())[labels] > max(12, frame.disc.radius_px))


def _around_dark_field(frame: _Frame) -> NDArray[np.bool_]:
    """What lies beyond a ring at which the dark field ends all at once."""
    depth, radius = frame.depth, frame.disc.radius_px
    rings = np.arange(depth[frame.dark_field].max(initial=depth.min()), depth.min(), -1)
    levels = frame.ring_means(np.abs(frame.local), rings)
    brightest_beyond = np.maximum.accumulate(levels[::-1])[::-1]
    ends = brightest_beyond[_EDGE_REACH_PX:] < _BLACK**2 * levels[:-_EDGE_REACH_PX]
    if not ends.any():
        return np.zeros(depth.shape, bool)
    last = ends.argmax()
    due = levels[last] * ((radius - rings[last]) / (radius - depth).clip(1)) ** RUTHERFORD
    hidden = (depth < rings[last]) & (frame.local < _BLACK * due)
    return hidden & (due[hidden].sum() > _LEAST_HIDDEN * frame.mean.sum())


def _dim_outside(frame: _Frame) -> NDArray[np.bool_]:
    """Pixels on and beyond the rim that get much less than the rest of their ring."""
    # A little further out, since the rim is steep and its fit not exact.
    further = frame.depth - max(1, 0.03 * frame.disc.radius_px)
    due = ring_levels(frame.local, frame.good, frame.depth, 0.75, further)
    is_dim = frame.local < np.where(frame.dark_field, _BLACK, _DIM) * due
    return (
        is_dim & (frame.depth < 3 + 2 * frame.edge_px) & frame.is_lit(due, further.clip(None, -1))
    )
