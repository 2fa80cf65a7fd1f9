"""The residuals against the count level, and whether they are the noise of counted electrons.

That noise has a variance in proportion to the level, leans toward high readings, and moves each
frame's centre of mass. What a model misses can only add to it. So where the frames vary less than
it demands, they are not the counts as they fell. That shows even with the mean frame as the model.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..findings import Finding
from ..findings import misfit as say
from ..parallel.pool import WorkerPool

_OCTAVES, _DIM = 14, 1 / 4
"""How far the view reaches below the bright pixels, and the share of their level that is dim."""
_FEWEST_FRAMES, _FEWEST_PIXELS = 12, 20
_SURE = 4
"""Standard errors."""
_QUIETER, _FAR_QUIETER = 1.5, 6
"""Ratios of variances. Clipped read-out noise feigns the second only from seven electrons up."""
_WHITE = 0.7
_SKEWED, _ONE_SIDED = 0.25, 1.5
"""Normal noise that is cut off at its mean has a skewness of 1.6."""
_TWO_VALUED = 0.6
"""Sarle's coefficient is 1/3 for normal noise, 5/9 for an even spread and 1 for two values."""
_SMALLEST_RANGE, _FEWEST_LAST = 64, 10
"""The tail of a noise seldom has so many readings at its very end."""
_STILL = 0.25
"""Of the variance that the noise alone gives a centre of mass."""
_WEIGHT = 36
"""The summed squares of the stencil that takes the finest detail."""
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Counting:
    """Variances are over the level, so a linear detector's are its counts per electron."""

    squares: NDArray
    """Each pixel's mean square residual."""
    levels: NDArray
    """Of the bands of pixels, rising."""
    variances: NDArray
    quietness: float = 1.0
    """The variance of a usual dim band over that of the bright pixels."""
    fine_quietness: float = 1.0
    """Likewise for the quietest dim band, and the finest detail, which holds little misfit."""
    whiteness: float = 1.0
    """The bright pixels' variance in the finest detail, over that in all."""
    skewness: float = 0.0
    """Of the bright pixels' residuals, like the next two."""
    skewness_error: float = math.inf
    bimodality: float = 0.0
    wander: float = 1.0
    """The variance of the frames' centre of mass, over the least that their noise would give."""
    fills_range: bool = False
    """Whether the readings run up to the last that some number of bits can hold, and stop."""

    @classmethod
    def of(
        cls, measured: NDArray, residuals: NDArray, mean: NDArray, pool: WorkerPool
    ) -> "Counting":
        """From this rank's frames, less their `mean` and less their model, in counts."""
        count, mean = sum(pool.gather(len(measured))), mean.clip(0).astype(float)
        top, lit = brightest(mean)
        bright = ndimage.binary_erosion(lit) & (mean > 0)

        def mean_square(images: NDArray) -> NDArray:
            return pool.sum(np.einsum("fyx,fyx->yx", images, images, dtype=float)) / max(
                count - 1, 1
            )

        squares, fine = mean_square(residuals), mean_square(_stencil(residuals, -2))
        if measured is not residuals:
            # A model that is bent to fit such frames may add more fine detail than it explains.
            fine = np.minimum(fine, mean_square(_stencil(measured, -2)))
        levels, variances = _bands(squares, mean, top)
        if count < _FEWEST_FRAMES or bright.sum() < _FEWEST_PIXELS or not squares[bright].any():
            return cls(squares, levels, variances)

        # Each reading's variance enters the stencil's by the square of its weight.
        fine_mean, inner = _stencil(mean, 4), bright[1:-1, 1:-1]
        dim = ndimage.maximum_filter(mean, 3)[1:-1, 1:-1] < _DIM * top
        fine_dim = _bands(fine, fine_mean * dim, _WEIGHT * top)[1]
        gain = squares[bright].sum() / mean[bright].sum()
        fine_gain = fine[inner].sum() / fine_mean[inner].sum() + _TINY
        plain_dim = variances[levels < _DIM * top]
        least = fine_dim.min(initial=fine_gain, where=fine_dim > 0)
        return cls(
            squares,
            levels,
            variances,
            float(np.median(plain_dim) / gain) if plain_dim.size else 1.0,
            float(fine_dim.min() / fine_gain) if fine_dim.size else 1.0,
            float(fine_gain / gain),
            *_shape_of_noise(residuals[:, bright], pool),
            _wander(measured, mean, np.minimum(least * mean, np.pad(fine, 1) / _WEIGHT), pool),
        )

    def faults(self, has_read_noise: bool, has_model: bool) -> list[Finding]:
        causes = self._causes(has_read_noise, has_model)
        faults = [say.counts_not_linear(self.fine_quietness, causes)] if causes else []
        return faults + [say.centre_of_mass_still(self.wander)] * (self.wander < _STILL)

    def _causes(self, has_read_noise: bool, has_model: bool) -> list[str]:
        """Why the counts are not linear, the likeliest first."""
        # Read-out noise makes dim pixels noisy, and with no model the specimen skews bright ones.
        plain, fine = (1.0, 1.0) if has_read_noise else (self.quietness, self.fine_quietness)
        lean = -self.skewness * (has_model and -self.skewness > _SURE * self.skewness_error)
        # Sparse counts and spikes lean far upward, and a shadow's moving edge is not white.
        is_dense, is_white = self.skewness < 1, self.whiteness > _WHITE
        is_cut = lean > _SKEWED and (is_white or fine > _QUIETER)
        is_two_valued = is_dense and self.bimodality > _TWO_VALUED
        loudness = 1 / (max(self.quietness, self.fine_quietness) + _TINY)
        if is_white and (is_cut or is_two_valued) and loudness > _QUIETER:
            return ["overflow"]
        is_rough = is_two_valued or self.whiteness > _WHITE / 2
        if self.fills_range and is_rough and loudness > 2 * _QUIETER:
            return ["overflow"]
        if is_dense and (fine if is_cut else min(plain, fine)) > (
            _QUIETER if lean else _FAR_QUIETER
        ):
            # A root or a logarithm leaves the noise nearly symmetric. A ceiling cuts off one side.
            is_smooth = self.skewness > -(_ONE_SIDED if fine > _FAR_QUIETER else _SKEWED)
            return ["squeezed", "saturation"] if is_smooth else ["saturation", "squeezed"]
        return ["saturation", "overflow"] if is_cut else []


def of_frames(frames: NDArray, pool: WorkerPool) -> Counting:
    """With no model but the mean frame, at each frame's own brightness."""
    frames = frames.astype(np.float32)
    fills_range = _fills_range(frames, pool)
    mean = pool.sum(frames.sum(axis=0, dtype=float)) / max(sum(pool.gather(len(frames))), 1)
    shares = frames.sum(axis=(1, 2), keepdims=True, dtype=float) / (mean.sum() or 1)
    frames -= shares.astype(np.float32) * mean.astype(np.float32)
    return replace(Counting.of(frames, frames, mean, pool), fills_range=fills_range)


def _fills_range(frames: NDArray, pool: WorkerPool) -> bool:
    # A gain that was divided out and put back may have left a reading one too high.
    end = 2.0 ** math.ceil(math.log2(max(pool.gather(float(frames.max(initial=2)))) - 1))
    # The cleaning may have replaced the very last reading, and a wide range is thinly filled.
    last = sum(pool.gather(np.count_nonzero(frames >= end - 2 - end / 1000)))
    return bool(end >= _SMALLEST_RANGE and last >= _FEWEST_LAST)


def brightest(mean: NDArray) -> tuple[float, NDArray[np.bool_]]:
    """The level at which a usual count lands, and the pixels that have over half of it."""
    smooth = ndimage.median_filter(mean, 3).astype(float)
    top = float(np.sum(smooth**2) / (smooth.sum() or 1)) or float(mean.max()) or 1.0
    return top, smooth > top / 2


def _stencil(images: NDArray, middle: float) -> NDArray:
    """The weights (1, middle, 1) along both axes. The edges are lost."""
    images = images[..., :-2, :] + middle * images[..., 1:-1, :] + images[..., 2:, :]
    return images[..., :-2] + middle * images[..., 1:-1] + images[..., 2:]


def _bands(variance: NDArray, mean: NDArray, top: float) -> NDArray:
    """The mean level of the pixels in each octave that has enough, and their variance over it."""
    lit = mean > 0
    band = np.log2(mean[lit] / top * 2**_OCTAVES).clip(0).astype(np.intp)
    pixels, total, spread = (np.bincount(band, each) for each in (None, mean[lit], variance[lit]))
    kept = pixels >= _FEWEST_PIXELS
    return np.array([total[kept] / pixels[kept], spread[kept] / total[kept]])


def _shape_of_noise(readings: NDArray, pool: WorkerPool) -> tuple[float, float, float]:
    """The skewness of (frame, pixel), its standard error by the frames, and Sarle's coefficient."""
    readings = readings - readings.mean(axis=1, keepdims=True, dtype=float)
    squares = readings**2
    own = np.stack([np.mean(squares * each, axis=1) for each in (1, readings, squares)], axis=1)
    second, third, fourth = np.concatenate(pool.gather(own)).T
    variance = second.mean() or 1
    skewness = third.mean() / variance**1.5
    error = third.std() / len(third) ** 0.5 / variance**1.5
    return (
        float(skewness),
        float(error),
        float((skewness**2 + 1) * variance**2 / (fourth.mean() or 1)),
    )


def _wander(measured: NDArray, mean: NDArray, noise: NDArray, pool: WorkerPool) -> float:
    """The variance of the frames' first moments, over that from pixels of the variance `noise`."""
    axes = [axis - np.average(axis, weights=mean) for axis in np.indices(mean.shape)]
    own = np.tensordot(measured, np.array(axes, np.float32), ((1, 2), (1, 2)))
    variance = np.concatenate(pool.gather(own)).var(axis=0, ddof=1, dtype=float).sum()
    due = np.sum(noise * np.square(axes))
    return float(variance / due) if due else 1.0
