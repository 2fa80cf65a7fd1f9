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
from .repair import Repair, as_counts, full_scale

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
    sample = sample[_is_ordinary(sample.astype(np.float32), name)]
    values = sample.astype(np.float32)
    undefined = ~np.isfinite(values)
    values[undefined] = 0
    median, largest = np.median(values, axis=0).clip(0), values.max(axis=0)
    good = np.ones(values.shape[1:], bool)
    if given_mask is not None:
        good = _good_pixels(given_mask, median, remarks)
    masked: dict[str, int] = {}

    def mask(kind: str, pixels: NDArray[np.bool_]) -> None:
        masked[kind] = masked.get(kind, 0) + int((pixels & good).sum())
        good[pixels] = False
        if not (largest[good] > 0).any():
            raise _no_counts(name)

    constant = values.min(axis=0) == largest
    mask("NaN", undefined.mean(axis=0) > 0.5)
    markers = largest < 0
    if markers.mean() < 0.25:
        mask("negative", markers)
    lowest, dark_noise = _read_out_noise(values, median, good)
    np.maximum(values, 0, out=values)
    mean = values.mean(axis=0, dtype=float)
    variance = np.where(constant, 0, values.var(axis=0, dtype=float))
    varies = good & (variance > 0)
    quantum = float(np.median(variance[varies] / mean[varies])) if varies.any() else 0.0
    in_corner = _is_in_corner(mean * (varies if 2 * varies.sum() > (mean > 0).sum() else good))
    centred = np.fft.fftshift if in_corner else np.asarray
    restored = np.fft.ifftshift if in_corner else np.asarray
    if len(values) >= _FEWEST_FRAMES_FOR_STUCK:
        mask("hot", _stuck(mean, constant, quantum, good, sample.dtype))
    hot, dead = find_bad_pixels(
        centred(mean), centred(variance), len(values), quantum, centred(good)
    )
    mask("hot", restored(hot))
    mask("dead", restored(dead))

    values[:, ~good] = median[~good] = 0
    highest = _highest_reading(values, median, sample.dtype)
    typical = np.where(values > highest, median, values).mean(axis=0)
    Repair(good, typical, lowest, highest).apply(sample)
    values = sample.astype(np.float32).clip(0)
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
        Repair(good, mean, lowest, highest, dark_noise),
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


def _is_ordinary(values: NDArray, name: str) -> NDArray[np.bool_]:
    """The frames that are clearly neither empty nor flashed, whatever their hot pixels hold."""
    finite = np.isfinite(values)
    if not finite.any():
        raise InputError(f"The frames of {name} hold only NaN or infinite values. Check the file.")
    lit = values[finite & (values > 0)]
    if not lit.size:
        raise _no_counts(name)
    totals = np.where(finite, values, 0).clip(0, _quantile(lit, 0.9)).sum(axis=(1, 2), dtype=float)
    usual = _quantile(totals[totals > 0], 0.5)
    return (totals > usual / 4) & (totals <= 1.5 * usual)


def _quantile(values: NDArray, fraction: float) -> float:
    stride = 2 * (values.size // 2**18) + 1
    return float(np.quantile(values[::stride], fraction, method="lower"))


def _is_in_corner(mean: NDArray) -> bool:
    """Whether the pattern's weight gathers around the frame's corners."""
    # The least of 2 x 2 is blind to hot pixels, but may leave nothing of a sparse pattern.
    weight = ndimage.minimum_filter(mean, 2, mode="wrap")
    if not weight.any():
        weight = (mean > 0).astype(float)
    for profile in (weight.sum(axis=1), weight.sum(axis=0)):
        toward_the_ends = np.fft.fft(profile)[1].real > 0
        across_the_seam = min(profile[0], profile[-1]) > np.quantile(profile, 0.75) / 2
        if not (toward_the_ends and across_the_seam):
            return False
    return True


def _good_pixels(mask: NDArray, typical: NDArray, remarks: Remarks) -> NDArray[np.bool_]:
    """Masks come both ways round. The good side has most of the pixels or most of the counts."""
    marked = np.nan_to_num(mask) > 0 if mask.min() < 0 < mask.max() else np.nan_to_num(mask) != 0
    counts = ndimage.median_filter(typical, 3)
    count_share = counts[marked].sum() / counts.sum() if counts.any() else marked.mean()
    inverted = marked.mean() + count_share < 1
    good = ~marked if inverted else marked
    if not good.all():
        side = "non-zero" if inverted else "zero"
        remarks.notes.append(
            f"The mask leaves out {(~good).sum():,} of {good.size:,} pixels, where it is {side}."
        )
    return good


def _read_out_noise(
    values: NDArray, median: NDArray, good: NDArray[np.bool_]
) -> tuple[float, NDArray[np.float32] | None]:
    """`Repair.lowest` and `.dark_noise`. Common negative readings are a dark frame's remains."""
    negative = values[(values < 0) & good]
    if negative.size < 0.02 * values.size:
        return 0.0, None
    deviation = -_quantile(negative, 0.317)
    level = ndimage.uniform_filter(np.where(good, median, 0), 3)
    dark = good & (level < min(deviation, 0.1 * level.max()))
    return -8 * deviation, np.where(dark, deviation**2, 0).astype(np.float32)


def _stuck(
    mean: NDArray, constant: NDArray, quantum: float, good: NDArray, dtype: np.dtype
) -> NDArray[np.bool_]:
    """Pixels that never change although their level calls for plenty of shot noise."""
    finest = 0 if dtype.kind == "f" and (mean[constant] % 1).any() else 1
    stuck = good & constant & (mean * quantum > 4 * finest) & (mean > quantum)
    noise_free = stuck.sum() > 0.5 * (good & (mean > 0)).sum()
    return stuck & (not noise_free)


def _highest_reading(values: NDArray, median: NDArray, dtype: np.dtype) -> float:
    brightest = max(2 * float(median.max()), _quantile(values[values > 0], 0.9))
    return min(_SPIKE_OVER_BRIGHTEST * brightest, full_scale(dtype) - 1)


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
