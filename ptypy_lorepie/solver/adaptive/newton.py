"""From the pull on an object to the step that would fit the frames, frequency by frequency."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

# Added to the transfer, as fractions of its peak. They bound the step where the optics pass
# next to nothing: below the peak that is the slow phase, above it what lies beyond the aperture.
_SLOW_FLOOR, _FINE_FLOOR = 0.015, 0.1
# Where probes hardly overlap, the curvature of a few frames can far exceed the mean transfer.
_LONE_FLOOR = 0.3
# As a fraction of the typical light.
_LIGHT_FLOOR = 0.05
_LIGHT_BLUR_PX = 21


class Newton:
    """An approximate inverse of the misfit's curvature, for one object mode.

    The curvature is taken as the light, pixel by pixel, times the transfer, by frequency.
    """

    def __init__(
        self,
        transfers: Sequence[NDArray],
        shares: NDArray,
        shape: tuple[int, ...],
        overlap: float,
    ) -> None:
        """Each scan of the object has a transfer on its probe's window, and a share of light."""
        self._padded = [fft.next_fast_len(side, real=True) for side in shape]
        down, across = fft.fftfreq(self._padded[0]), fft.rfftfreq(self._padded[1])
        transfer = sum(
            np.float32(share) * _resampled(_resampled(each, across, 2), down, 1)
            for each, share in zip(transfers, shares, strict=True)
        )
        transfer = np.asarray(transfer) + np.float32(1e-12)
        frequency = np.hypot(down[:, None], across).astype(np.float32)
        peak = transfer.max()
        rise = frequency[transfer[1] >= 0.75 * transfer[1].max()].min()
        beyond = np.minimum(frequency / max(rise, 1e-6), 1) ** 2
        floor = _SLOW_FLOOR + (_FINE_FLOOR - _SLOW_FLOOR) * beyond
        floored = transfer + peak * np.maximum(floor, np.float32(_LONE_FLOOR / overlap**2))
        self._plain = 1 / floored.max()
        self._boost = 1 / floored - self._plain
        # Where the floor rules, a step shows only a part of the noise that many steps gather.
        hidden = np.maximum(1, 0.5 * floored / (0.95 * transfer + 0.05 * floored))
        self._noise_boost = np.sqrt(hidden) / floored - self._plain

    def step(self, pull: NDArray, channel: int, light: "Light", *, noise: bool) -> NDArray:
        """For a `pull` on the amplitude (channel 0) or on the phase (1)."""
        # A raster or an edge in this weight would mix weakly and strongly passed frequencies.
        root = np.sqrt(np.maximum(light.relative, 1) * light.typical)
        spectrum = fft.rfft2(pull / root, self._padded, overwrite_x=True)
        spectrum *= (self._noise_boost if noise else self._boost)[channel]
        step = fft.irfft2(spectrum, self._padded, overwrite_x=True)[: len(pull), : pull.shape[1]]
        del spectrum
        step /= root
        step += self._plain * pull / (light.summed + _LIGHT_FLOOR * light.typical)
        return step


class Light:
    """The summed intensity of the probes on an object."""

    def __init__(self, light: NDArray) -> None:
        self.summed = light.astype(np.float32, copy=False)
        self.typical = float(np.average(light, weights=light / light.max()))
        self.relative = np.maximum(ndimage.uniform_filter(self.summed, _LIGHT_BLUR_PX), 0)
        self.relative /= self.typical


def _resampled(spectra: NDArray, frequencies: NDArray, axis: int) -> NDArray:
    place = frequencies * spectra.shape[axis]
    before = np.floor(place).astype(int)
    fraction = (place - before).astype(np.float32).reshape((-1, 1) if axis == 1 else -1)
    low, high = (spectra.take(before + n, axis, mode="wrap") for n in (0, 1))
    return low + fraction * (high - low)
