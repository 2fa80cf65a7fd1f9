"""From the gradient in an object to an approximate Newton step, frequency by frequency."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...priors.bands import Bands, box_mean
from ...priors.convolution import padded_shape
from .accelerated import CompiledConvolution

# Added to the transfer, as fractions of its peak. They bound the step where the optics pass
# next to nothing: below the peak that is the slow phase, above it what lies beyond the aperture.
_SLOW_DAMPING, _FINE_DAMPING = 0.015, 0.1
# Where probes hardly overlap, the curvature of a few frames can far exceed the mean transfer.
_LONE_DAMPING = 0.3
# As a fraction of the typical illumination.
_ILLUMINATION_DAMPING = 0.05
_ILLUMINATION_BLUR_PX = 21


class Preconditioner:
    """An approximate inverse of the misfit's curvature, for one object mode or depth term.

    The curvature is taken as sqrt(illumination) F^-1 transfer F sqrt(illumination).
    """

    def __init__(
        self,
        transfers: Sequence[NDArray],
        shares: NDArray,
        shape: tuple[int, ...],
        overlap: float,
        projection: "Preconditioner | None" = None,
    ) -> None:
        """Each scan of the object has a contrast transfer, and a share of the illumination.

        A depth term is damped like the `projection`, or one that no frame feels would run away.
        """
        self.padded = padded_shape(shape)
        down, across = fft.fftfreq(self.padded[0]), fft.rfftfreq(self.padded[1])
        transfer = sum(
            np.float32(share) * _resampled(_resampled(each, across, 2), down, 1)
            for each, share in zip(transfers, shares, strict=True)
        )
        transfer = np.asarray(transfer) + np.float32(1e-12)
        self.phase_transfer = transfer[1].copy()
        self._damping: NDArray = (
            projection._damping.max() if projection else _damping(transfer, down, across, overlap)
        )
        damped = transfer + self._damping
        self._plain: float = min(1 / damped.max(), projection._plain if projection else np.inf)
        self._boost = 1 / damped - self._plain
        # Where the damping rules, a step shows only a part of the noise that many steps gather.
        hidden = np.maximum(1, 0.5 * damped / (0.95 * transfer + 0.05 * damped))
        self._noise_boost = np.sqrt(hidden) / damped - self._plain

    def step(
        self, gradients: NDArray, illumination: "Illumination", bands: Bands, *, noise: bool
    ) -> None:
        """Turn the `gradients` on the amplitude and on the phase into steps, in place."""

        def finish(rows: slice, boosted: NDArray) -> None:
            boosted *= illumination.inverse_root[rows]
            damped = illumination.summed[rows] + _ILLUMINATION_DAMPING * illumination.typical
            gradients[:, rows] *= self._plain / damped
            gradients[:, rows] += boosted

        CompiledConvolution(bands)(
            lambda rows: gradients[:, rows] * illumination.inverse_root[rows],
            self._noise_boost if noise else self._boost,
            finish,
            gradients.shape[1:],
            self.padded,
        )


class Illumination:
    """The summed intensity of the probes on an object. Only `summed` has other ranks' rows."""

    def __init__(self, illumination: NDArray, bands: Bands) -> None:
        summed = self.summed = illumination.astype(np.float32, copy=False)

        def moments(rows: slice) -> NDArray:
            values = summed[rows].ravel().astype(float)
            return np.array([values.sum(), values @ values])

        def smooth(rows: slice) -> None:
            mean = box_mean(summed, rows, _ILLUMINATION_BLUR_PX)
            np.divide(mean, self.typical, self.relative[rows])
            # A raster or an edge in this weight would mix weakly and strongly passed frequencies.
            np.divide(1, np.sqrt(np.maximum(mean, self.typical)), self.inverse_root[rows])

        self.total, squares = bands.total(moments, summed.shape).tolist()
        self.typical: float = squares / self.total
        self.relative, self.inverse_root = np.empty_like(summed), np.empty_like(summed)
        bands.each(smooth, summed.shape)


def _damping(transfer: NDArray, down: NDArray, across: NDArray, overlap: float) -> NDArray:
    frequency = np.hypot(down[:, None], across).astype(np.float32)
    rise = frequency[transfer[1] >= 0.75 * transfer[1].max()].min()
    beyond = np.minimum(frequency / max(rise, 1e-6), 1) ** 2
    damping = _SLOW_DAMPING + (_FINE_DAMPING - _SLOW_DAMPING) * beyond
    return transfer.max() * np.maximum(damping, np.float32(_LONE_DAMPING / overlap**2))


def _resampled(spectra: NDArray, frequencies: NDArray, axis: int) -> NDArray:
    place = frequencies * spectra.shape[axis]
    before = np.floor(place).astype(int)
    fraction = (place - before).astype(np.float32).reshape((-1, 1) if axis == 1 else -1)
    low, high = (spectra.take(before + n, axis, mode="wrap") for n in (0, 1))
    return low + fraction * (high - low)
