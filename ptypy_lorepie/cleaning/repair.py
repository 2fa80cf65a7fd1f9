"""Single readings that cannot be true, replaced from the pixels around them."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_AROUND = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]).T
_NOISE_REACH = 8  # Deviations.
_COMMON_SHARE = 0.02
_BEYOND_ONE_DEVIATION = 0.317
_SPIKE_OVER_BRIGHTEST = 10
_SPIKE_OVER_NEIGHBOURS = 15
_SPIKE_OVER_SPREAD = 5  # From a pixel's median to its upper level: 8 deviations of normal noise.
_SPIKE_ELECTRONS = 12
_BRAGG_LEVEL = 0.25  # Of the brightest pixel.
_SPOT_LEVEL = 1 / 3  # Of the way from a pixel's mean to its limit.
_SMALL_SPOT_PX, _SPOT_OF_PATTERN = 16, 0.2
_FULL_SCALE_OVER_USUAL = 2
_SURE = 5  # Deviations.
_MOST_SPIKES_SHARE = 0.03
"""A frame with more is flashed as a whole, which its total will show."""


def as_counts(frames: NDArray) -> NDArray:
    """Integers as they are, and any floating type in single precision."""
    if frames.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return frames.astype(np.float32, copy=False)
    return frames.view(np.uint8) if frames.dtype.kind == "b" else frames


@dataclass(frozen=True, eq=False)
class Repair:
    good: NDArray[np.bool_]
    mean: NDArray[np.float32]
    """What each pixel usually reads; 0 where it is not good."""
    lowest: float
    """Readings below this are faults, not read-out noise."""
    highest: NDArray[np.float32]
    """For each pixel. A reading above it may be a spike."""
    total_scatter: float
    """The deviation of the frames' totals."""
    read_noise: float = 0.0
    """Its deviation, if it leaves negative readings."""

    def apply(self, frames: NDArray) -> Counter[str]:
        """Mend `frames` in place and zero their bad pixels. Count the mended readings by kind."""
        mended: Counter[str] = Counter()
        if not self.good.all():
            rows, columns = np.nonzero(~self.good)
            frames[:, rows, columns] = 0
        rows, columns = np.nonzero(~(frames.max(axis=0, initial=0) <= self.highest))
        plausible = (frames[:, rows, columns] <= self.highest[rows, columns]).all(axis=1)
        if frames.dtype.kind != "u":
            plausible &= frames.min(axis=(1, 2)) >= self.lowest
        for index in np.flatnonzero(~plausible):
            mended += self._mend(frames[index])
        return mended

    def _mend(self, frame: NDArray) -> Counter[str]:
        undefined = ~np.isfinite(frame)
        faults = {"NaN": undefined, "negative": ~undefined & (frame < self.lowest)}
        faulty = undefined | faults["negative"]
        if 2 * faulty.sum() > self.good.sum():
            frame[:] = 0
            return Counter()
        frame[faulty] = 0
        faults["saturated"] = self._spikes(frame)
        faulty |= faults["saturated"]
        where = np.nonzero(faulty)
        guess = self._expected(frame, where, faulty).clip(0, self.highest[where])
        guess = guess.clip(0, _full_scale(frame.dtype))
        frame[where] = guess if frame.dtype.kind == "f" else np.rint(guess)
        return Counter({kind: int(found.sum()) for kind, found in faults.items()})

    def _expected(self, frame: NDArray, where: tuple[NDArray, ...], doubtful: NDArray) -> NDArray:
        """Each pixel's mean, scaled as its neighbours are. Their average would blur the rim."""
        around = _neighbours(where, frame.shape)
        usable = ~doubtful[around]
        seen = (frame[around] * usable).sum(axis=0, dtype=float)
        usual = (self.mean[around] * usable).sum(axis=0, dtype=float)
        return self.mean[where] * np.divide(seen, usual, out=np.ones_like(seen), where=usual > 0)

    @cached_property
    def _largest_spot(self) -> float:
        """In pixels. One that is more like the pattern itself is a brighter beam."""
        mean = self.mean.astype(float)
        return max(_SMALL_SPOT_PX, _SPOT_OF_PATTERN * mean.sum() ** 2 / (np.sum(mean**2) or 1))

    def _spikes(self, frame: NDArray) -> NDArray[np.bool_]:
        """Small spots that pass `highest`, end abruptly, and add to the frame's counts."""
        high = frame > self.highest
        if not 0 < high.sum() <= _MOST_SPIKES_SHARE * frame.size:
            return np.zeros_like(high)
        excess = frame - self.mean
        raised = high | (excess > _SPOT_LEVEL * (self.highest - self.mean))
        spots = ndimage.label(raised, np.ones((3, 3)))[0]
        numbers = np.unique(spots[high])
        grown = ndimage.maximum_filter(spots, 3)
        border = (grown > 0) & ~raised & self.good
        if not border.any():
            return np.zeros_like(high)
        peaks = ndimage.maximum(excess[high], spots[high], numbers)
        around = ndimage.median(excess[border], grown[border], numbers)
        is_small = np.bincount(spots.ravel())[numbers] <= self._largest_spot
        spikes = np.isin(spots, numbers[is_small & (peaks / _SPIKE_OVER_NEIGHBOURS > around)])
        # A specimen can gather electrons in a caustic or a Bragg spot, but it makes none.
        added, surplus = (each.sum(dtype=float) for each in (excess[spikes], excess))
        is_gathered = abs(surplus) < added / 2 and added > _SURE * self.total_scatter
        return spikes & (not is_gathered)


def plan_repair(
    sample: NDArray, median: NDArray, upper: NDArray, good: NDArray[np.bool_], gain: float
) -> Repair:
    """Set the limits of a true reading from `sample`, and its pixels' median and `upper` levels."""
    lit = sample[(sample > 0) & np.isfinite(sample) & good]
    brightest = max(2 * float(median.max()), rough_quantile(lit, 0.9))
    negative = sample[(sample < 0) & good]
    # Negative readings that are common and small are noise, left by subtracting a dark level.
    is_common = negative.size > _COMMON_SHARE * sample.size
    noise = -rough_quantile(negative, _BEYOND_ONE_DEVIATION) if is_common else 0.0
    noise *= noise < brightest
    # The rim may move, and a Bragg spot may show in only a few frames.
    usual = ndimage.maximum_filter(median + _SPIKE_OVER_SPREAD * (upper - median), 7, mode="wrap")
    least = max(_SPIKE_ELECTRONS * gain, _BRAGG_LEVEL * float(upper.max()))
    highest = np.minimum(usual + least, _SPIKE_OVER_BRIGHTEST * brightest)
    full_scale = np.maximum(
        min(_full_scale(sample.dtype) - 1, 1e30), _FULL_SCALE_OVER_USUAL * upper
    )
    highest = np.minimum(highest, full_scale).astype(np.float32)
    true = (sample >= -_NOISE_REACH * noise) & (sample <= highest) & good
    totals, counts = sample.sum(axis=0, dtype=float, where=true), true.sum(axis=0)
    mean = np.where(counts > 0, totals / counts.clip(1), median).clip(0).astype(np.float32)
    in_frames = sample.sum(axis=(1, 2), dtype=float, where=true)
    scatter = float(np.ptp(np.quantile(in_frames, (0.16, 0.84)))) / 2
    return Repair(good.copy(), mean, -_NOISE_REACH * noise, highest, scatter, noise)


def rough_quantile(values: NDArray, fraction: float) -> float:
    """One of `values`, from as many of them as a threshold needs."""
    stride = 2 * (values.size // 2**18) + 1
    return float(np.quantile(values[::stride], fraction, method="lower"))


def _full_scale(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).max) if dtype.kind == "f" else np.iinfo(dtype).max


def _neighbours(where: tuple[NDArray, ...], shape: tuple[int, ...]) -> tuple[NDArray, ...]:
    """Indices (8, pixel) that wrap around, as frames with zero frequency in the corner do."""
    return tuple(
        (index + offset[:, None]) % size
        for index, offset, size in zip(where, _AROUND, shape, strict=True)
    )
