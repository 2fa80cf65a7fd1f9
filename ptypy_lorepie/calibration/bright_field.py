"""The bright-field pixels of part of a scan, binned and freed of what the detector adds."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..model.disc import Disc
from ..parallel.pool import WorkerPool

Reader = Callable[[NDArray[np.intp]], NDArray]
_BATCH_PIXELS, _MOST_THREADS = 2**22, 4  # These bound the memory.
# All empirical. Totals and means are relative to their median.
_DIMMEST, _BRIGHTEST_FRAME, _BRIGHTEST_PIXEL = 0.25, 2.5, 3
_OUTLIER = 5  # In standard deviations, or for spikes in 99th percentiles.
_RIM_RADII, _RIM_PIXELS = 0.06, 0.7  # The band inside the rim that is left out: the wider one.
_FEWEST_FRAMES, _FEWEST_PIXELS = 16, 12
_BINNED_DIAMETER = 32


@dataclass(frozen=True)
class BrightField:
    """Angles are in disc radii, and lengths in wavelength / semi-angle."""

    positions: NDArray[np.float64]
    """(frame, 2), in the scan's own axes."""
    contrast: NDArray[np.float32]
    """(frame, pixel): how the pixels clear of the rim depart from their means. Unit variance."""
    depth: float
    """That unit, as a fraction of the mean."""
    cells: NDArray[np.intp]
    """(pixel, 2): the row and column of each of those pixels after binning."""
    angles: NDArray[np.float32]
    """(pixel, 2)."""
    pixel: float
    """The angle that a binned pixel spans."""
    to_circle: NDArray[np.float32]
    """The matrix that takes the elliptical rim to the unit circle."""
    brightness: NDArray[np.float64]
    """(frame,): the relative change of the counts in the whole disc."""
    lacking: float
    """The share of the disc that `brightness` misses, in masked or dim pixels."""
    centre_of_mass: NDArray[np.float64]
    """(frame, 2)."""


def central_frames(positions: NDArray, count: int) -> NDArray[np.intp]:
    """About `count` frames, at most, that fill a square in the middle of the scan."""
    if len(positions) <= count:
        return np.arange(len(positions))
    middle = positions[np.abs(positions - np.median(positions, axis=0)).sum(1).argmin()]
    distance = np.abs(positions - middle).max(1)
    return np.flatnonzero(distance < np.sort(distance)[count] * (1 - 1e-6))


def read_bright_field(
    read: Reader,
    frames: NDArray[np.intp],
    positions: NDArray,
    disc: Disc,
    mask: NDArray | None,
    pool: WorkerPool | None = None,
) -> BrightField | None:
    """The bright field of `frames`, which lie at `positions`. None if too little of it varies."""
    counts, y, x, factor = _read_binned(read, frames, disc, mask, pool or WorkerPool())
    depth = (disc.rim_px(np.arctan2(y, x)) - np.hypot(y, x)) / disc.radius_px
    pixel = factor / disc.radius_px
    totals = counts[:, depth > 0].sum(1, dtype=float)
    typical = np.median(totals)
    slack = _OUTLIER * math.sqrt(max(typical, 0))
    ordinary = (totals > _DIMMEST * typical - slack) & (totals < _BRIGHTEST_FRAME * typical + slack)
    ordinary &= totals != 0
    inside = depth > max(_RIM_RADII, _RIM_PIXELS * pixel)
    if ordinary.sum() < _FEWEST_FRAMES or inside.sum() < _FEWEST_PIXELS:
        return None
    counts, positions = counts[ordinary], positions[ordinary]
    mean = counts.mean(0, dtype=float)
    change = _changes(counts, positions, inside)
    level = np.median(mean[inside])
    not_hot = mean < _BRIGHTEST_PIXEL * level + _OUTLIER * change.std()
    inside &= not_hot & (mean > _DIMMEST * level)
    contrast = change[:, inside]
    if inside.sum() < _FEWEST_PIXELS or not (spread := contrast.std()) > 1e-6 * abs(level):
        return None
    angles = np.stack([y, x], axis=-1) / disc.radius_px
    whole = not_hot & (depth > -0.1 - pixel)
    total, in_disc = mean[whole].sum(), change[:, whole]
    return BrightField(
        positions=positions,
        contrast=contrast / spread,
        depth=float(spread / level),
        cells=np.argwhere(inside),
        angles=angles[inside].astype(np.float32),
        pixel=pixel,
        to_circle=_to_circle(disc),
        brightness=in_disc.sum(1) / total,
        lacking=max(1 - np.minimum(mean[whole] / level, 1).sum() * pixel**2 / math.pi, 0.0),
        centre_of_mass=in_disc @ angles[whole] / total,
    )


def _read_binned(
    read: Reader, frames: NDArray[np.intp], disc: Disc, mask: NDArray | None, pool: WorkerPool
) -> tuple[NDArray[np.float32], NDArray, NDArray, int]:
    """The box round the disc in each frame, its pixels' y and x from the centre, and the bin."""
    # The widest probe that fits its window puts sqrt(radius) of its strongest fringes on the disc.
    across = max(_BINNED_DIAMETER, 4.2 * math.sqrt(disc.radius_px))
    factor = max(1, round(2 * disc.radius_px / across))
    shape = read(frames[:1]).shape[1:]
    reach = disc.radius_px * (1.1 + disc.ellipticity / 2) + factor
    box, axes = [], []
    for centre, side in zip(disc.centre_px, shape, strict=True):
        first = max(0, round(centre - reach))
        bins = (min(side, round(centre + reach) + 1) - first) // factor
        box.append(slice(first, first + bins * factor))
        axes.append(first + factor * np.arange(bins) + (factor - 1) / 2 - centre)
    counts = np.empty((len(frames), len(axes[0]), len(axes[1])), np.float32)
    batch = max(1, _BATCH_PIXELS // math.prod(shape))
    good = None if mask is None else np.asarray(mask, bool)[box[0], box[1]]
    turns = threading.Semaphore(_MOST_THREADS)

    def binned(first: int) -> NDArray:
        block = read(frames[first : first + batch])[:, box[0], box[1]]
        if block.dtype.kind == "f":
            block = np.where(np.abs(block) < min(1e15, float(np.finfo(block.dtype).max)), block, 0)
        if good is not None and not good.all():
            block = block * good
        rows = block.reshape(len(block), -1, factor, block.shape[2]).sum(2, dtype=np.float32)
        return sum((rows[..., column::factor] for column in range(1, factor)), rows[..., ::factor])

    def fill(first: int) -> None:
        with turns:
            counts[first : first + batch] = binned(first)

    pool.map(fill, range(0, len(frames), batch))
    y, x = np.meshgrid(*axes, indexing="ij")
    return counts, y, x, factor


def _changes(counts: NDArray, positions: NDArray, inside: NDArray) -> NDArray[np.float32]:
    """`counts` less fixed patterns and descan, with spikes clipped and noisy pixels damped."""
    sample = counts[:: max(1, len(counts) // 128)]
    change = counts - np.median(sample, axis=0)
    usual = np.median(np.percentile(np.abs(change[:: max(1, len(counts) // 512), inside]), 99, 0))
    if usual > 0:
        np.clip(change, -_OUTLIER * usual, _OUTLIER * usual, out=change)
    flat = change.reshape(len(change), -1)
    plane = np.linalg.qr(np.c_[np.ones(len(flat)), positions - positions.mean(0)])[0]
    plane = plane.astype(np.float32)
    flat -= plane @ (plane.T @ flat)
    spread = change.std(0)
    limit = 3 * np.median(spread[inside])
    return change * np.divide(limit, spread, out=np.ones_like(spread), where=spread > limit)


def _to_circle(disc: Disc) -> NDArray[np.float32]:
    cos, sin = math.cos(2 * disc.long_axis_angle), math.sin(2 * disc.long_axis_angle)
    stretch = np.eye(2) + disc.ellipticity / 2 * np.array([[-cos, sin], [sin, cos]])
    return np.linalg.inv(stretch).astype(np.float32)
