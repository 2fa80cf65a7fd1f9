"""Structure that a reconstruction has left in its residuals.

Noise is independent from frame to frame, whatever the detector's scale or blur, and overlapping
frames share their signal. So the cross-correlation of neighbouring frames holds signal alone. The
residual of a best estimate is uncorrelated with the other frames at any dose (the orthogonality
principle), so whatever of that cross-correlation the residuals keep, the model has missed.

Strong speckle changes wholly from one frame to the next, and that test is then blind. But such
frames are bright, so the size of the residuals tells what they hold beside the noise.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, special
from scipy.spatial import KDTree

from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .departures import Departures, at_steady_current
from .rings import Rings
from .selection import all_centres, by_position, central_part, on_few_shifts

Pairs = list[tuple[NDArray, NDArray]]

FAR_ABOVE_NOISE = 5
"""A ratio of variances."""
_MOST_FRAMES, _MOST_SIDE = 512, 64
_FALSE_ALARMS = 1e-3
"""The chance that noise alone passes a test."""
_NEIGHBOURS = 4
_DIRECTIONS = 6
"""In half a turn. The rows, columns and diagonals of a raster then fall into different ones."""
_FEWEST_PAIRS = 4
_MOST_MISFIT = 0.45
"""Of the frames' variance. Good images from bright frames seldom leave over 0.35, or wrong ones
under 0.55."""
_TINY = 1e-30


@dataclass(frozen=True)
class Structure:
    """Each figure is 0 unless it stands out from the noise."""

    shared: bool = False
    """Whether neighbouring frames have anything in common."""
    unexplained: float = 0.0
    """The share of that which is still in the residuals."""
    misfit: float = 0.0
    """The `gross_misfit`."""
    most_unexplained: float = 1.0
    """Unlike the others, a bound: more would have stood out."""


def sample_of(scan: Scan, pool: WorkerPool, subpixel: bool) -> Departures:
    middle = on_few_shifts(central_part(scan, pool, _MOST_FRAMES))
    return Departures(middle, pool, subpixel, _MOST_SIDE)


def structure_left(sample: Departures, pool: WorkerPool) -> Structure:
    """Every rank calls this, and gets the same answer."""
    centres, mean = all_centres(sample.scan, pool), sample.mean
    if len(centres) <= _NEIGHBOURS or not mean.any():
        return Structure()
    order = by_position(centres)
    centres, pattern = centres[order], mean / sample.deviation
    measured, predicted = (
        fft.rfft2(at_steady_current(np.concatenate(pool.gather(stack))[order], pattern))
        for stack in (sample.measured, sample.predicted)
    )

    # A free factor for each ring of frequencies forgives a detector's blur and a faint image.
    rings = Rings(mean.shape)
    predicted *= rings.mean(measured, predicted).clip(0) / (rings.power(predicted) + _TINY)
    residual, power = measured - predicted, rings.power(measured) + _TINY
    # The matched filter finds faint signal. Whitening finds it where the model expects none.
    filters = np.array([rings.power(predicted) ** 0.5 / power, power**-0.5])
    sums = _shared_sums(measured, residual, filters, _neighbour_pairs(centres), rings)
    unexplained = max(_significant_ratio(*each) for each in sums)
    misfit = gross_misfit(sample, pool, FAR_ABOVE_NOISE)
    bounds = [_most_ratio(above, below) for above, below in sums if below.any()]
    return Structure(bool(sums.any()), unexplained, misfit, max(bounds, default=1.0))


def gross_misfit(sample: Departures, pool: WorkerPool, times_noise: float) -> float:
    """The share of the frames' variance that the residuals hold, if it is large and not noise.

    Otherwise 0. Neither is enough alone: noise is most of what sparse frames hold, and the least
    flaw of a model stands far above the noise of bright ones. Every rank gets the same.
    """
    if not sample.mean.any():
        return 0.0
    pattern, deviation = sample.mean / sample.deviation, sample.deviation.astype(float)
    residual = at_steady_current(sample.measured - sample.matched(), pattern)
    steady = at_steady_current(sample.measured.copy(), pattern)
    plain, squared = sample.measured, sample.measured**2
    pairs = [(each, each) for each in (residual, steady, plain)]
    pairs += [(squared, plain), (squared, squared)]
    sums = np.array([np.einsum("fyx,fyx->yx", *pair, dtype=float) for pair in pairs])
    left, signal, second, third, fourth = pool.sum(sums) / sum(pool.gather(len(residual)))
    varies = second > 0
    share = left[varies].sum() / (signal.sum() + _TINY)
    if share < _MOST_MISFIT:
        return 0.0
    # The dimmest pixel may show nothing but the detector's offset.
    counts = (sample.mean.astype(float) - sample.mean[varies].min()) * varies * sample.binning**2
    variance = np.sum(left * deviation**2, where=varies)
    higher = third * deviation**3, (fourth - 3 * second**2) * deviation**4
    noise = counts.sum() * _most_gain(counts, second * deviation**2, *higher)
    # Speckle varies by no more than its mean. What does is single electrons.
    return float(share) if times_noise * noise < variance < np.sum(counts**2) else 0.0


def _most_gain(first: NDArray, second: NDArray, third: NDArray, fourth: NDArray) -> float:
    """A bound on the counts per electron, from each pixel's first four cumulants.

    For Poisson's noise each is that number times the one before. The specimen adds to such ratios,
    but least in dim pixels. An uneven dark level lowers the first ratio, and leaves the last one
    alone, as read noise does.
    """
    varies = second > 0
    # By its neighbours, since a dark pixel's own mean would pick those that no electron has hit.
    around = ndimage.median_filter(first, 3)
    dim = varies & (around <= np.median(around[varies]))
    ratios = second[varies] / (first[varies] + _TINY)
    return float(max(np.median(ratios), abs(fourth[dim].sum() / (third[dim].sum() or np.inf))))


def _neighbour_pairs(centres: NDArray) -> Pairs:
    """Frames and their neighbours, grouped by the direction between them. No pair comes twice."""
    second = KDTree(centres.round(3)).query(centres.round(3), _NEIGHBOURS + 1)[1].ravel()
    first = np.repeat(np.arange(len(centres)), _NEIGHBOURS + 1)
    first, second = first[first != second], second[first != second]
    first, second = np.unique(np.sort([first, second], axis=0), axis=1)
    angles = np.arctan2(*(centres[second] - centres[first]).T)
    raster_angle = np.angle(np.exp(4j * angles).sum()) / 4
    sectors = np.round((angles - raster_angle) / np.pi * _DIRECTIONS).astype(int)
    backward, direction = np.divmod(sectors % (2 * _DIRECTIONS), _DIRECTIONS)
    first, second = np.where(backward, [second, first], [first, second])
    groups = (direction == each for each in range(_DIRECTIONS))
    return [(first[group], second[group]) for group in groups if group.sum() >= _FEWEST_PAIRS]


def _shared_sums(
    measured: NDArray,
    residual: NDArray,
    filters: NDArray,
    pairs: Pairs,
    rings: Rings,
) -> NDArray:
    """(filter, 2, pair): what the first's residual, and its frame, share with the second frame.

    That is their cross-correlation, summed over the shifts at which such pairs show a peak.
    """
    offsets = np.array([_anticorrelation(each, measured) for each in (residual, measured)])
    peaks = [_peaks(measured, weight, pairs, rings.shape) for weight in filters]
    sums = [np.zeros((len(filters), 2, 0))]
    for (first, second), *flags in zip(pairs, *peaks, strict=True):
        crosses = np.array([residual[first], measured[first]])
        crosses *= measured[second].conj()
        crosses += offsets[:, None]
        maps = fft.irfft2(crosses[1].mean(axis=0) * filters, rings.shape) * flags
        templates = fft.rfft2(maps).conj() * filters * rings.multiplicity
        sums.append(np.tensordot(templates, crosses, ((1, 2), (2, 3))).real)
    return np.concatenate(sums, axis=2)


def _peaks(
    spectra: NDArray, weight: NDArray, pairs: Pairs, shape: tuple[int, ...]
) -> list[NDArray]:
    """For each group of pairs, the shifts at which their cross-correlation stands out."""
    spectra = spectra * weight**0.5
    # Each frame gets one vote, or a few strong features would swamp the scatter.
    spectra /= np.linalg.norm(spectra, axis=(1, 2), keepdims=True) + _TINY
    spectra -= spectra.mean(axis=0)
    offset, peaks = _anticorrelation(spectra, spectra), []
    for first, second in pairs:
        maps = fft.irfft2(spectra[first] * spectra[second].conj() + offset, shape)
        # In sparse frames no two counts may meet at a shift, whose own scatter is then too small.
        error = maps.std(axis=0, ddof=1).max() / len(maps) ** 0.5
        critical = _critical_t(len(maps), maps[0].size * len(pairs))
        peaks.append(np.abs(maps.mean(axis=0)) > critical * error)
    return peaks


def _anticorrelation(first: NDArray, second: NDArray) -> NDArray:
    """Taking their means away lowers the product of two stacks' different frames by this much."""
    return np.einsum("fyx,fyx->yx", first, second.conj()) / (len(first) * (len(first) - 1))


def _significant_ratio(above: NDArray, below: NDArray) -> float:
    if not below.any():
        return 0.0
    error = above.std(ddof=1) * len(above) ** 0.5
    return float(above.sum() / below.sum()) * bool(
        abs(above.sum()) > _critical_t(len(above)) * error
    )


def _most_ratio(above: NDArray, below: NDArray) -> float:
    error = above.std(ddof=1) * len(above) ** 0.5
    return float((above.sum() + _critical_t(len(above)) * error) / abs(below.sum()))


def _critical_t(samples: int, tests: int = 1) -> float:
    """Student's, for both sides, with Bonferroni's bound for several `tests`."""
    return -special.stdtrit(samples - 1, _FALSE_ALARMS / (2 * tests))
