"""What a small sample of frames tells about the detector, before the rest are read."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..calibration.disc import Disc, fit_disc
from ..errors import InputError
from .bad_pixels import filled_in, find_bad_pixels
from .remarks import Remarks
from .repair import Repair, as_counts

_SAMPLE_PIXELS = 2**22
_SAMPLE_FRAMES = (8, 256)
_SPIKE_OVER_BRIGHTEST = 10
_FEWEST_FRAMES_FOR_STUCK = 12
_USABLE_LEVELS = (1e-20, 1e25)


@dataclass(frozen=True, eq=False)
class Survey:
    repair: Repair
    masked: dict[str, int]
    """How many pixels were found bad, by kind."""
    in_corner: bool
    pattern: NDArray
    """The mean frame with its bad pixels filled in, and fftshifted if `in_corner`."""
    centre_px: tuple[float, float]
    """The optical axis in `pattern`."""
    disc: Disc | None
    quantum: float
    """About what one electron or photon adds to a pixel."""
    events: float
    """About how many of them the sample holds."""
    remarks: Remarks


def pick_sample(count: int, frame_shape: tuple[int, ...]) -> NDArray[np.intp]:
    """Frames at random, since an even stride may fall in step with the raster or a lattice."""
    fewest, most = _SAMPLE_FRAMES
    size = min(count, most, max(fewest, _SAMPLE_PIXELS // math.prod(frame_shape)))
    return np.sort(np.random.default_rng(0).choice(count, size, replace=False))


def survey(sample: NDArray, given_mask: NDArray | None, name: str) -> Survey:
    sample = as_counts(sample)
    remarks = Remarks()
    values = _ordinary_frames(sample.astype(np.float32), name)
    undefined = ~np.isfinite(values)
    values[undefined] = 0
    in_corner = _is_in_corner(values.mean(axis=0))
    good = np.ones(values.shape[1:], bool)
    if given_mask is not None:
        good = _good_pixels(given_mask, np.median(values, axis=0), remarks)
    masked: dict[str, int] = {}

    def mask(kind: str, pixels: NDArray[np.bool_]) -> None:
        masked[kind] = masked.get(kind, 0) + int((pixels & good).sum())
        good[pixels] = False
        if not good.any() or values.max(axis=0)[good].max() <= 0:
            raise _no_counts(name)

    constant = np.ptp(values, axis=0) == 0
    mask("NaN", undefined.mean(axis=0) > 0.5)
    markers = values.max(axis=0) < 0
    if markers.mean() < 0.25:
        mask("negative", markers)
    lowest = _lowest_noise(values, good)
    np.maximum(values, 0, out=values)
    mean = values.mean(axis=0, dtype=float)
    variance = np.where(constant, 0, values.var(axis=0, dtype=float))
    varies = good & (variance > 0)
    quantum = float(np.median(variance[varies] / mean[varies])) if varies.any() else 0.0
    centred = np.fft.fftshift if in_corner else np.asarray
    restored = np.fft.ifftshift if in_corner else np.asarray
    if len(values) >= _FEWEST_FRAMES_FOR_STUCK:
        mask("hot", _stuck(mean, constant, quantum, good, sample.dtype))
    hot, dead = find_bad_pixels(
        centred(mean), centred(variance), len(values), quantum, centred(good)
    )
    mask("hot", restored(hot))
    mask("dead", restored(dead))

    values[:, ~good] = 0
    highest = _highest_reading(values, sample.dtype)
    typical = np.where(values > highest, np.median(values, axis=0), values).mean(axis=0)
    Repair(good, typical, 0, highest).apply(values)
    mask("saturated", _often_clipped(values, constant, remarks))
    mean = values.mean(axis=0) * good
    pattern = filled_in(centred(mean), centred(good))
    if not _USABLE_LEVELS[0] < pattern.max() < _USABLE_LEVELS[1]:
        raise InputError(
            f"The frames of {name} reach {pattern.max():.3g}, which single precision cannot "
            "work with. Scale them to counts."
        )
    disc = fit_disc(pattern, centred(good))
    centre_y, centre_x = disc.centre_px if disc else ndimage.center_of_mass(pattern)
    return Survey(
        Repair(good, mean, lowest, highest),
        masked,
        in_corner,
        pattern,
        (float(centre_y), float(centre_x)),
        disc,
        quantum,
        float(mean.sum()) * len(values) / quantum if quantum else math.inf,
        remarks,
    )


def _no_counts(name: str) -> InputError:
    return InputError(
        f"The frames of {name} hold no counts on any working pixel. "
        "Check the file, --dataset and --mask."
    )


def _ordinary_frames(values: NDArray, name: str) -> NDArray:
    """The frames that are clearly neither empty nor flashed, whatever their hot pixels hold."""
    finite = np.isfinite(values)
    if not finite.any():
        raise InputError(f"The frames of {name} hold only NaN or infinite values. Check the file.")
    lit = values[finite & (values > 0)]
    if not lit.size:
        raise _no_counts(name)
    totals = np.where(finite, values, 0).clip(0, _quantile(lit, 0.9)).sum(axis=(1, 2), dtype=float)
    usual = _quantile(totals[totals > 0], 0.5)
    return values[(totals > usual / 4) & (totals <= 1.5 * usual)]


def _quantile(values: NDArray, fraction: float) -> float:
    stride = 2 * (values.size // 2**18) + 1
    return float(np.quantile(values[::stride], fraction, method="lower"))


def _is_in_corner(mean: NDArray) -> bool:
    """Whether the pattern's weight gathers around the frame's corners."""
    weight = ndimage.minimum_filter(mean.clip(0), 2, mode="wrap")
    if not weight.any():
        weight = mean.clip(0, _quantile(mean[mean > 0], 0.9)) if mean.max() > 0 else weight
    for profile in (weight.sum(axis=1), weight.sum(axis=0)):
        lowest_harmonic = np.fft.fft(profile)[1]
        if abs(np.angle(lowest_harmonic)) > np.pi / 2 or not min(profile[0], profile[-1]) > (
            0.5 * np.quantile(profile, 0.75)
        ):
            return False
    return True


def _good_pixels(mask: NDArray, typical: NDArray, remarks: Remarks) -> NDArray[np.bool_]:
    """Masks come both ways round. The good side has most of the pixels or most of the counts."""
    marked = np.nan_to_num(mask) > 0 if mask.min() < 0 < mask.max() else np.nan_to_num(mask) != 0
    counts = ndimage.median_filter(typical.clip(0), 3)
    count_share = counts[marked].sum() / counts.sum() if counts.any() else marked.mean()
    inverted = marked.mean() + count_share < 1
    good = ~marked if inverted else marked
    if not good.all():
        side = "non-zero" if inverted else "zero"
        remarks.notes.append(
            f"The mask leaves out {(~good).sum():,} of {good.size:,} pixels, where it is {side}."
        )
    return good


def _lowest_noise(values: NDArray, good: NDArray[np.bool_]) -> float:
    """Negative readings are noise if they are common, as after a dark frame was subtracted."""
    negative = values[(values < 0) & good]
    return 4 * _quantile(negative, 0.05) if negative.size > 0.02 * values.size else 0.0


def _stuck(
    mean: NDArray, constant: NDArray, quantum: float, good: NDArray, dtype: np.dtype
) -> NDArray[np.bool_]:
    """Pixels that never change although their level calls for plenty of shot noise."""
    finest = 0 if dtype.kind == "f" and (mean[constant] % 1).any() else 1
    stuck = good & constant & (mean * quantum > 4 * finest) & (mean > quantum)
    noise_free = stuck.sum() > 0.5 * (good & (mean > 0)).sum()
    return stuck & (not noise_free)


def _highest_reading(values: NDArray, dtype: np.dtype) -> float:
    brightest = max(2 * np.median(values, axis=0).max(), _quantile(values[values > 0], 0.9))
    full_scale = np.finfo(dtype).max if dtype.kind == "f" else np.iinfo(dtype).max - 1
    return min(_SPIKE_OVER_BRIGHTEST * float(brightest), float(full_scale))


def _often_clipped(values: NDArray, constant: NDArray, remarks: Remarks) -> NDArray[np.bool_]:
    """Pixels whose true signal exceeds the detector's range, if few enough to do without."""
    ceiling = values.max()
    at_ceiling = (values == ceiling) & ~constant
    pile = int(at_ceiling.sum())
    clipped = np.zeros(values.shape[1:], bool)
    if pile < 10:
        return clipped
    levels, counts = np.unique(values[values > ceiling / 2], return_counts=True)
    if len(levels) < 4 or pile < 3 * counts[-4:-1].max():
        return clipped
    often = at_ceiling.mean(axis=0) > 0.05
    if often.mean() < 0.02:
        return often
    remarks.warnings.append(
        f"{often.sum():,} pixels often saturate at {ceiling:g}: too many to mask, so they are used "
        "as they are, and the contrast will be too low."
    )
    return clipped
