"""Single readings that cannot be true, replaced from the pixels around them."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_AROUND = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]).T
NOISE_DEVIATIONS = 3
_CUTS = (0, 0.5, 1, 1.5, 2, 2.5, 3, 4)  # In deviations of the read-out noise.
_COMMON_SHARE = 0.02
_BEYOND_ONE_DEVIATION = 0.317
_SPIKE_OVER_BRIGHTEST = 10
_SPIKE_OVER_NEIGHBOURS = 15
_FULL_SCALE_OVER_NEIGHBOURS = 3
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
    highest: float
    """Readings above this are faults unless their neighbours are high too."""
    dark_noise: NDArray[np.float32] | None = None
    """The variance of the read-out noise as far as it drowns each pixel's signal."""
    read_noise: float = 0.0
    """Its deviation, if a dark level was subtracted."""

    def apply(self, frames: NDArray) -> Counter[str]:
        """Mend `frames` in place and zero their bad pixels. Count the mended readings by kind."""
        mended: Counter[str] = Counter()
        if not self.good.all():
            rows, columns = np.nonzero(~self.good)
            frames[:, rows, columns] = 0
        plausible = frames.max(axis=(1, 2)) <= self.highest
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
        guess = self._expected(frame, where, faulty).clip(0, self.highest)
        frame[where] = guess if frame.dtype.kind == "f" else np.rint(guess)
        return Counter({kind: int(found.sum()) for kind, found in faults.items()})

    def _expected(self, frame: NDArray, where: tuple[NDArray, ...], doubtful: NDArray) -> NDArray:
        """Each pixel's mean, scaled as its neighbours are. Their average would blur the rim."""
        around = _neighbours(where, frame.shape)
        usable = ~doubtful[around]
        seen = (frame[around] * usable).sum(axis=0, dtype=float)
        usual = (self.mean[around] * usable).sum(axis=0, dtype=float)
        return self.mean[where] * np.divide(seen, usual, out=np.ones_like(seen), where=usual > 0)

    def _spikes(self, frame: NDArray) -> NDArray[np.bool_]:
        high = frame > self.highest
        where = np.nonzero(high)
        if len(where[0]) > _MOST_SPIKES_SHARE * frame.size:
            return np.zeros_like(high)
        level = np.maximum.reduce(
            [
                np.median(frame[_neighbours(where, frame.shape)], axis=0),
                self._expected(frame, where, high),
                self.mean[where],
            ]
        )
        at_full_scale = frame[where] == _full_scale(frame.dtype)
        ratio = np.where(at_full_scale, _FULL_SCALE_OVER_NEIGHBOURS, _SPIKE_OVER_NEIGHBOURS)
        high[where] = frame[where] > ratio * level
        return high


def plan_repair(sample: NDArray, median: NDArray, good: NDArray[np.bool_]) -> Repair:
    """Set the limits of a true reading from `sample`, whose pixels have these medians."""
    lit = sample[(sample > 0) & np.isfinite(sample) & good]
    brightest = max(2 * float(median.max()), rough_quantile(lit, 0.9))
    negative = sample[(sample < 0) & good]
    lowest, dark_noise = 0.0, None
    # Negative readings that are common and small are noise, left by subtracting a dark frame.
    is_common = negative.size > _COMMON_SHARE * sample.size
    if is_common and (deviation := -rough_quantile(negative, _BEYOND_ONE_DEVIATION)) < brightest:
        level = ndimage.uniform_filter(median, 3)
        dark = good & (level < min(deviation, 0.1 * level.max()))
        lowest, dark_noise = -8 * deviation, np.where(dark, deviation**2, 0).astype(np.float32)
    highest = min(_SPIKE_OVER_BRIGHTEST * brightest, _full_scale(sample.dtype) - 1)
    true = (sample >= lowest) & (sample <= highest) & good
    totals, counts = sample.sum(axis=0, dtype=float, where=true), true.sum(axis=0)
    mean = np.where(counts > 0, totals / counts.clip(1), median).clip(0).astype(np.float32)
    return Repair(good.copy(), mean, lowest, highest, dark_noise)


def after_subtraction(repair: Repair, sample: NDArray) -> Repair:
    """`repair` for a `sample` whose dark level has just been taken off.

    No negative reading is a fault then. The solver needs counts of 0 or more, so each pixel gets
    the cut below which its readings add up to nothing, and keeps its mean.
    """
    repair = replace(repair, lowest=float(np.finfo(np.float32).min))
    if repair.dark_noise is None:
        return repair
    deviation = -rough_quantile(sample[(sample < 0) & repair.good], _BEYOND_ONE_DEVIATION)
    sound = np.isfinite(sample) & (sample <= repair.highest) & repair.good
    cuts = deviation * np.array(_CUTS, np.float32)
    lost = [
        np.abs(ndimage.uniform_filter(sample.sum(axis=0, where=sound & (sample < cut)), 3))
        for cut in cuts
    ]
    noise = (cuts[np.argmin(lost, axis=0)] / NOISE_DEVIATIONS) ** 2
    return replace(repair, dark_noise=noise * repair.good, read_noise=deviation)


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
