"""From the gradient in an object to an approximate Newton step, frequency by frequency."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...priors.bands import Bands, box_mean, pieces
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
        bands: Bands,
        projection: "Preconditioner | None" = None,
    ) -> None:
        """Each scan of the object has a contrast transfer, and a share of the illumination.

        A depth term is damped like the `projection`, or one that no frame feels would run away.
        A rank makes the gains of only those columns of the spectrum that it filters.
        """
        self.padded, self._transfers, self._shares = padded_shape(shape), transfers, shares
        self._down, self._across = fft.fftfreq(self.padded[0]), fft.rfftfreq(self.padded[1])
        self._boost, self._noise_boost = np.empty(
            (2, 2, len(self._down), len(self._across)), np.float32
        )
        parts = pieces(bands.own(len(self._across)), len(self._down))

        def over_all(task: Callable[[slice], Any]) -> NDArray:
            """The greatest of each of the task's numbers."""
            mine = bands.map(task, [part for part in parts if part.stop > part.start])
            return np.max([each for theirs in bands.gather(mine) for each in theirs], axis=0)

        # Until the gains are known, their arrays hold the transfer and its damping.
        transfer, damped = self._noise_boost, self._boost

        def resample(part: slice) -> NDArray:
            transfer[..., part] = self._transfer(part)
            return transfer[..., part].max(axis=(1, 2))

        def rise(part: slice) -> float:
            strong = transfer[1, :, part] >= 0.75 * peaks[1]
            return -self._squared_frequency(part).min(where=strong, initial=np.inf)

        def damp(part: slice) -> tuple[float, float]:
            if projection:
                damping = np.array(projection._most_damping)
            else:
                beyond = np.minimum(self._squared_frequency(part) / max(squared_rise, 1e-12), 1)
                damping = _SLOW_DAMPING + (_FINE_DAMPING - _SLOW_DAMPING) * beyond
                damping = peaks.max() * np.maximum(damping, _LONE_DAMPING / overlap**2)
            return damping.max(), np.add(transfer[..., part], damping, damped[..., part]).max()

        def invert(part: slice) -> None:
            inverse = 1 / damped[..., part]
            # Where the damping rules, a step shows only a part of the noise that many steps gather.
            hidden = np.maximum(1, 0.5 / (0.95 * transfer[..., part] * inverse + 0.05))
            self._noise_boost[..., part] = np.sqrt(hidden) * inverse - self._plain
            self._boost[..., part] = inverse - self._plain

        peaks = over_all(resample)
        squared_rise = 0 if projection else -over_all(rise)
        self._most_damping, most = over_all(damp)
        self._plain: float = min(1 / most, projection._plain if projection else np.inf)
        bands.map(invert, parts)

    @cached_property
    def phase_transfer(self) -> NDArray:
        return self._transfer(slice(None))[1].copy()

    def _transfer(self, columns: slice) -> NDArray:
        return transfer_at(self._transfers, self._shares, self._down, self._across[columns])

    def _squared_frequency(self, columns: slice) -> NDArray:
        return np.add(self._down[:, None] ** 2, self._across[columns] ** 2, dtype=np.float32)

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


def transfer_at(
    transfers: Sequence[NDArray], shares: NDArray, down: NDArray, across: NDArray
) -> NDArray:
    """That of several scans together, at an object's frequencies."""
    parts = (
        _resampled(np.float32(share) * _resampled(each, across, 2), down, 1)
        for each, share in zip(transfers, shares, strict=True)
    )
    return np.asarray(sum(parts, np.float32(1e-12)))


def _resampled(spectra: NDArray, frequencies: NDArray, axis: int) -> NDArray:
    place = frequencies * spectra.shape[axis]
    before = np.floor(place).astype(int)
    fraction = (place - before).astype(np.float32).reshape((-1, 1) if axis == 1 else -1)
    low, high = (spectra.take(before + n, axis, mode="wrap") for n in (0, 1))
    return low + fraction * (high - low)
