"""What a small sample of frames tells about the detector, before the rest are read."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..errors import InputError
from ..findings import Finding, flag
from ..findings import cleaning as say
from ..model.disc import Disc
from ..model.noise import counts_per_electron
from .bad_frames import open_level
from .bad_pixels import filled_in, find_bad_pixels
from .disc import fit_disc
from .repair import Repair, as_counts, plan_repair, rough_quantile
from .response import Response

_SAMPLE_PIXELS = 2**22
_SAMPLE_FRAMES = (8, 256)
_BAND_READINGS = 2**20
_FEWEST_FRAMES_FOR_STUCK = 12
_USABLE_LEVELS = (1e-14, 1e13)
"""Of a bright pixel. Below these, the variances of the dark field underflow."""
_VAST = 1e30
"""Above any true reading or variance, and far from overflow in single precision."""


@dataclass(frozen=True, eq=False)
class DetectorStatistics:
    repair: Repair
    masked: Counter[str]
    """How many pixels were found bad, by kind."""
    in_corner: bool
    pattern: NDArray
    """The mean frame with its bad pixels filled in, and fftshifted if `in_corner`."""
    centre_px: tuple[float, float]
    """The optical axis in `pattern`."""
    disc: Disc | None
    gain: float
    """Counts per electron or photon, roughly."""
    events: float
    """About how many of them the sample holds."""
    findings: list[Finding]
    net: NDArray
    """Like `pattern`, but with the negative readings, and nothing filled in."""
    net_variance: NDArray

    @property
    def good(self) -> NDArray[np.bool_]:
        """Which pixels of `pattern` count."""
        return np.fft.fftshift(self.repair.good) if self.in_corner else self.repair.good

    def as_stored(self, image: NDArray) -> NDArray:
        """Take an image from the pixels of `pattern` to the file's."""
        return np.fft.ifftshift(image) if self.in_corner else image


def pick_sample(count: int, frame_shape: tuple[int, ...]) -> NDArray[np.intp]:
    """Frames at random, since an even stride may fall in step with the raster or a lattice."""
    fewest, most = _SAMPLE_FRAMES
    size = min(count, most, max(fewest, _SAMPLE_PIXELS // math.prod(frame_shape)))
    return np.sort(np.random.default_rng(0).choice(count, size, replace=False))


def detector_statistics(
    raw: NDArray,
    given_mask: NDArray | None,
    name: str,
    response: Response,
    near_field: bool = False,
) -> DetectorStatistics:
    sample = response.apply(raw)
    seen = sample if given_mask is None else np.where(given_mask, sample, 0)
    sample = sample[_is_ordinary(seen, name)]
    del seen
    findings: list[Finding] = []
    pixels = _Pixels.of(sample)
    pixel_mask = _PixelMask(pixels.largest > 0, name)
    if given_mask is not None:
        pixel_mask.remove(~given_mask)
    pixel_mask.remove(pixels.mostly_undefined, "NaN")
    if response.unusable is not None:
        pixel_mask.remove(response.unusable, "uncalibrated")
    negative = (pixels.largest if response.is_ideal else raw.max(axis=0)) < 0
    if negative.mean() < 0.25:
        pixel_mask.remove(negative, "negative")
    good = pixel_mask.good
    varies = good & (pixels.variance > 0)
    gain = counts_per_electron(pixels.mean[good], pixels.variance[good])
    noisy = 2 * varies.sum() > (good & (pixels.mean > 0)).sum()
    in_corner = not near_field and _is_in_corner(pixels.mean * (varies if noisy else good))
    centred = np.fft.fftshift if in_corner else np.asarray
    restored = np.fft.ifftshift if in_corner else np.asarray

    if noisy and len(sample) >= _FEWEST_FRAMES_FOR_STUCK:
        pixel_mask.remove(_stuck(pixels, gain), "hot")
    hot, dead = find_bad_pixels(
        centred(pixels.mean), centred(pixels.variance), len(sample), gain, centred(good), near_field
    )
    pixel_mask.remove(restored(hot), "hot")
    pixel_mask.remove(restored(dead), "dead")
    repair = plan_repair(sample, pixels.median * good, pixels.upper * good, good, gain)
    if not response.is_ideal:
        # Once a dark level has been taken off, no negative reading is a fault.
        repair = replace(repair, lowest=float(np.finfo(np.float32).min))
    repair.apply(sample)
    # Readings pile up at one value only before each pixel gets its own correction.
    readings = sample if response.is_ideal else np.nan_to_num(as_counts(raw) * good, posinf=0)
    pixel_mask.remove(_often_clipped(readings, pixels.variance > 0, findings), "saturated")
    count = len(sample)
    net = centred((sample.sum(axis=0, dtype=float) / count).astype(np.float32))
    # `pixels` counts negative readings as zero, which hides two thirds of the read-out noise.
    net_variance = centred(pixels.variance * (3 if repair.read_noise else 1) / max(count - 1, 1))
    mean = (sample.sum(axis=0, dtype=float, where=sample > 0) * good / count).astype(np.float32)
    del sample, readings, pixels

    pattern = filled_in(centred(mean), centred(good))
    disc = None if near_field else fit_disc(pattern, centred(good))
    if (stuck := pixel_mask.masked["hot"]) > 0.05 * pattern.size:
        findings.append(say.many_stuck_pixels(stuck))
    centre_y, centre_x = disc.centre_px if disc else ndimage.center_of_mass(pattern)
    if near_field:
        centre_y, centre_x = (size // 2 for size in pattern.shape)
    return DetectorStatistics(
        replace(repair, good=good, mean=mean),
        pixel_mask.masked,
        in_corner,
        pattern,
        (float(centre_y), float(centre_x)),
        disc,
        gain,
        float(mean.sum(dtype=float)) * count / gain if gain else math.inf,
        findings,
        net,
        net_variance,
    )


@dataclass(frozen=True, eq=False)
class _Pixels:
    """Statistics of each pixel. But for `largest`, negative and undefined readings count as 0."""

    mean: NDArray
    variance: NDArray
    median: NDArray
    upper: NDArray
    """What one reading in twenty exceeds, and at least one."""
    largest: NDArray
    mostly_undefined: NDArray

    @classmethod
    def of(cls, sample: NDArray) -> "_Pixels":
        def of_band(band: NDArray) -> tuple[NDArray, ...]:
            undefined = ~np.isfinite(band)
            values = np.where(undefined, 0.0, band).astype(float, copy=False)
            largest = values.max(axis=0)
            values = np.sort(values.clip(0), axis=0)
            # Rounding would leave a constant pixel a tiny variance.
            variance = np.where(values[0] == values[-1], 0, values.var(axis=0))
            middle = len(values) // 2
            upper = max(middle, len(values) - 2 - len(values) // 20)
            images = values.mean(axis=0), variance, values[middle], values[upper], largest
            single = (image.clip(-_VAST, _VAST).astype(np.float32) for image in images)
            return *single, undefined.mean(axis=0) > 0.5

        bands = np.array_split(sample, 1 + sample.size // _BAND_READINGS, axis=1)
        return cls(*map(np.concatenate, zip(*map(of_band, bands), strict=True)))


class _PixelMask:
    """The pixels that are still good, and how many were taken out for each reason."""

    def __init__(self, lit: NDArray[np.bool_], name: str) -> None:
        self.good = np.ones(lit.shape, bool)
        self.masked: Counter[str] = Counter()
        self._lit, self._name = lit, name

    def remove(self, pixels: NDArray[np.bool_], kind: str | None = None) -> None:
        if kind:
            self.masked[kind] += int((pixels & self.good).sum())
        self.good &= ~pixels
        if not self._lit[self.good].any():
            raise no_counts(self._name)


def no_counts(name: str) -> InputError:
    return InputError(
        f"The frames of {name} hold no counts on any working pixel. Check the file, "
        f"{flag('dataset')} and {flag('mask')}."
    )


def _is_ordinary(sample: NDArray, name: str) -> NDArray[np.bool_]:
    """The frames that are clearly neither empty nor flashed, whatever their hot pixels hold."""
    finite = np.isfinite(sample)
    if not finite.any():
        raise InputError(f"The frames of {name} hold only NaN or infinite values. Check the file.")
    lit = finite & (sample > 0)
    if not lit.any():
        raise no_counts(name)
    cap = np.float32(rough_quantile(sample[lit], 0.9))
    if not _USABLE_LEVELS[0] < cap < _USABLE_LEVELS[1]:
        raise InputError(
            f"The frames of {name} hold values around {cap:.3g}, which single precision cannot "
            "work with. Scale them to counts."
        )
    capped = (np.minimum(frame[on], cap) for frame, on in zip(sample, lit, strict=True))
    totals = np.array([readings.sum(dtype=float) for readings in capped])
    usual = open_level(totals)
    return (totals > usual / 4) & (totals <= 1.5 * usual)


def _is_in_corner(mean: NDArray) -> bool:
    """Whether the pattern's weight gathers around the frame's corners."""
    # The least of 2 x 2 is blind to hot pixels, but may leave nothing of a sparse pattern.
    weight = ndimage.minimum_filter(mean, 2, mode="wrap")
    if 10 * np.count_nonzero(weight) < np.count_nonzero(mean):
        weight = (mean > 0).astype(float)
    for profile in (weight.sum(axis=1), weight.sum(axis=0)):
        peaks_at_ends = np.fft.fft(profile)[1].real > 0
        edge = 1 + len(profile) // 16
        at_both_ends = min(profile[:edge].mean(), profile[-edge:].mean())
        wraps_around = at_both_ends > profile.mean() / 2
        if not (peaks_at_ends and wraps_around):
            return False
    return True


def _stuck(pixels: _Pixels, gain: float) -> NDArray[np.bool_]:
    """Pixels that never change, although at their level shot noise spans several whole counts."""
    constant = pixels.variance == 0
    finest_step = 0 if (pixels.largest % 1).any() else 1
    return constant & (pixels.mean > max(gain, 4 * finest_step / gain))


def _often_clipped(sample: NDArray, varies: NDArray, findings: list[Finding]) -> NDArray[np.bool_]:
    """Pixels whose true signal exceeds the detector's range, if few enough to do without."""
    ceiling = sample.max()
    at_ceiling = (sample == ceiling) & varies
    pile = int(at_ceiling.sum())
    none = np.zeros(sample.shape[1:], bool)
    if pile < 10:
        return none
    levels, counts = np.unique(sample[sample > ceiling / 2], return_counts=True)
    if len(levels) < 4 or pile < 3 * counts[-4:-1].max():
        return none
    often = at_ceiling.mean(axis=0) > 0.05
    if often.mean() < 0.02:
        return often
    findings.append(say.saturated(often.sum(), ceiling))
    return none


def floor_warnings(statistics: DetectorStatistics) -> list[Finding]:
    pattern, disc = statistics.pattern, statistics.disc
    depth = disc.depth_px(pattern.shape) if disc else np.zeros(pattern.shape)
    inside, outside = pattern[depth > 0], statistics.net[(depth < -2) & statistics.good]
    if inside.size and outside.size > pattern.size / 10:
        floor = np.quantile(outside, 0.1)
        if floor > 0.25 * np.median(inside):
            return [say.high_floor(floor)]
    return []
