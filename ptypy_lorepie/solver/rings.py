"""Rings of equal frequency, in the `rfft2` of frames."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft


class Rings:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        frequency = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
        self._ring = np.round(frequency * min(shape)).astype(int)
        # For Parseval's theorem: most columns stand for their mirror images too.
        self.multiplicity = np.where(fft.rfftfreq(shape[1]) % 0.5, 2, 1).astype(np.float32)

    def sum(self, first: NDArray, second: NDArray) -> NDArray:
        """The cross power of two stacks, summed over the frames, and averaged over each ring."""
        parts = np.einsum("fyx,fyx->yx", first.view(np.float32), second.view(np.float32))
        ring, cross = self._ring.ravel(), parts.reshape(-1, 2).sum(axis=1)
        means = np.bincount(ring, cross) / np.maximum(np.bincount(ring), 1)
        return means[self._ring].astype(np.float32)

    def mean(self, first: NDArray, second: NDArray) -> NDArray:
        return self.sum(first, second) / len(first)

    def power(self, spectra: NDArray) -> NDArray:
        return self.mean(spectra, spectra)
