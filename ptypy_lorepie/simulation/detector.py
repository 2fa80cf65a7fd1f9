"""What a detector records of the intensity that reaches it."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from ..errors import InputError
from ..parallel.pool import allowed_cores
from .scattering import Passage

_BATCH_PIXELS = 2**17
_INELASTIC_WIDTH = 1 / 16
"""The Lorentzian's half width, as a share of the frame."""
_STOP_RADIUS, _STOP_ARM = 0.08, 0.03
"""The radius of the beam stop's tip, and half its arm's width, are shares of the frame."""


@dataclass(frozen=True)
class Detector:
    """The flaws, in the order in which they act. Counting comes between `blur_px` and `gain`."""

    side: int
    background: float
    shadow: NDArray | None
    blur_px: float
    gain: NDArray | None
    dark: NDArray | None

    def record(
        self, passage: Passage, centres_px: NDArray, descan_px: NDArray, seeds: NDArray | None
    ) -> NDArray:
        """A row of `seeds` for each frame gives Poisson counts, and None the expected counts."""
        window = passage.modes.shape[-1]
        seen = slice(window // 2 - self.side // 2, window // 2 - self.side // 2 + self.side)
        whole = seeds is not None and self.gain is None and self.dark is None
        frames = np.empty((len(centres_px), self.side, self.side), "u1" if whole else "f4")
        stride = max(1, _BATCH_PIXELS // window**2)
        batches = [slice(start, start + stride) for start in range(0, len(frames), stride)]

        def read_out(batch: slice) -> NDArray:
            arriving = passage.intensities(centres_px[batch], descan_px[batch])
            counts = self._expected(arriving[:, seen, seen])
            if seeds is not None:
                pairs = zip(seeds[batch], counts, strict=True)
                counts = np.array([np.random.default_rng(seed).poisson(at) for seed, at in pairs])
            if self.gain is not None:
                counts = counts * self.gain
            return counts if self.dark is None else counts + self.dark

        with ThreadPoolExecutor(allowed_cores()) as threads:
            for batch, counts in zip(batches, threads.map(read_out, batches), strict=True):
                if whole:
                    needed = np.promote_types(frames.dtype, np.min_scalar_type(counts.max()))
                    frames = frames.astype(needed, copy=False)
                frames[batch] = counts
        return frames

    def _expected(self, frames: NDArray) -> NDArray:
        if self.background:
            frames = (1 - self.background) * frames + self.background * _inelastic(frames)
        if self.shadow is not None:
            frames = frames * (self.shadow == 0)
        if self.blur_px:
            frames = ndimage.gaussian_filter(frames, self.blur_px, mode="nearest", axes=(1, 2))
        return frames


def _inelastic(frames: NDArray) -> NDArray:
    """The same electrons, spread by the Lorentzian 1 / (theta^2 + theta_E^2) of an energy loss."""
    side = frames.shape[-1]
    axis = np.arange(1 - side, side) / (_INELASTIC_WIDTH * side)
    spread = signal.fftconvolve(
        frames, 1 / (1 + axis[None, :, None] ** 2 + axis**2), "same", (1, 2)
    )
    totals = frames.sum(axis=(1, 2)) / np.maximum(spread.sum(axis=(1, 2)), 1e-30)
    return np.maximum(spread, 0) * totals[:, None, None]


def beam_stop(side: int) -> NDArray[np.bool_]:
    """A round tip over the axis, on an arm from the frame's right edge."""
    y, x = (np.indices((side, side)) - side // 2) / side
    return (np.hypot(y, x) <= _STOP_RADIUS) | ((np.abs(y) <= _STOP_ARM) & (x > 0))


def pattern(value: Any, name: str, side: int) -> NDArray | None:
    """A user's value for each pixel."""
    if value is None:
        return None
    array = np.asarray(value)
    if (
        array.shape != (side, side)
        or array.dtype.kind not in "biuf"
        or not np.isfinite(array).all()
    ):
        raise InputError(
            f"{name} must be an array of {side} x {side} finite numbers, like a frame."
        )
    return array
