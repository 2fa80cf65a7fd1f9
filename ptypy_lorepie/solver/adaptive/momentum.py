"""Nesterov's momentum: ahead = latest + momentum * (latest - the one before)."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...parallel.pool import WorkerPool
from ...priors.bands import pieces
from ...priors.phase import phasor, relative_phase
from ..slices import depth_terms, from_depth_terms


@dataclass
class ObjectIterates:
    """Each array is (mode or slice, amplitude or unwrapped phase, row, column)."""

    ahead: NDArray
    """Where momentum leads, and the next sweep looks at the frames."""
    latest: NDArray
    mean: NDArray
    """Of the latest few. The host sees this one."""
    last_checked: NDArray
    """The mean's phase alone, when its drift was last measured."""
    shares: NDArray = field(default_factory=lambda: np.ones(1))
    """Of the illumination, for each scan of the object."""
    overlap: float = 1.0
    noise: float = 0.0
    kept: float = 1.0
    sources: NDArray = field(default_factory=lambda: np.zeros(0))
    """Those of the positivity prior, (row, column). Empty unless it is in use."""
    penalty: NDArray = field(default_factory=lambda: np.zeros(0))
    """Their weights."""
    sliced: bool = False

    @classmethod
    def at(cls, obj: NDArray, sliced: bool = False) -> "ObjectIterates":
        phases = [phase + np.angle(reference) for phase, reference in map(relative_phase, obj)]
        start = np.stack([np.abs(obj), phases], axis=1).astype(np.float32)
        return cls(start, start.copy(), start.copy(), start[:, 1].copy(), sliced=sliced)

    def terms(self, layers: NDArray, axis: int = 0) -> NDArray:
        """What is stepped and denoised one by one: the modes, or the slices' depth terms."""
        return depth_terms(layers, axis) if self.sliced else layers

    def term(self, layers: NDArray, number: int) -> NDArray:
        if not self.sliced:
            return layers[number]
        weights = depth_terms(np.eye(len(layers), dtype=np.float32))[number]
        return np.einsum("l,l...->...", weights, layers)

    def layers(self, terms: NDArray) -> NDArray:
        return from_depth_terms(terms) if self.sliced else terms

    def follow(self, obj: NDArray) -> None:
        """Take on any change that the host has made to the mean."""
        shown = to_wave(self.mean)
        if not np.array_equal(obj, shown):
            self.move(np.abs(obj) - np.abs(shown), np.angle(obj * shown.conj()))

    def move(self, amplitude: NDArray | float, phase: NDArray) -> None:
        """A change that is no step, and so gives neither momentum nor drift."""
        for images in (self.ahead, self.latest, self.mean):
            images[:, 0] += amplitude
            images[:, 1] += phase
        self.last_checked += phase

    def advance(
        self, estimate: NDArray, momentum: float, forgetting: float, pool: WorkerPool
    ) -> None:
        def advance_rows(rows: slice) -> None:
            ahead, new, mean = self.ahead[:, :, rows], estimate[:, :, rows], self.mean[:, :, rows]
            np.subtract(new, self.latest[:, :, rows], out=ahead)
            ahead *= momentum
            ahead += new
            np.maximum(ahead[:, 0], new[:, 0] / 2, out=ahead[:, 0])
            mean *= 1 - forgetting
            mean += forgetting * new

        pool.map(advance_rows, pieces(slice(0, estimate.shape[2]), estimate.shape[3]))
        self.latest = estimate

    def restart(self) -> None:
        self.ahead, self.latest = self.mean.copy(), self.mean.copy()

    def faded(self, contrast: float) -> NDArray:
        level = np.median(self.mean, axis=(2, 3), keepdims=True)
        return level + np.float32(contrast) * (self.mean - level)

    def drift(self, illumination: NDArray) -> tuple[float, float]:
        """The phase's change since the last call, over the image's noise and over its contrast."""
        amplitude, phase = self.mean[:, 0], self.mean[:, 1]
        change, self.last_checked = phase - self.last_checked, phase.copy()
        if self.sliced:  # The projection is what is delivered, and what `noise` is measured in.
            amplitude, phase, change = (self.terms(each)[:1] for each in (amplitude, phase, change))
        # The phase of what lets nothing through may wander for ever.
        weight = (illumination / illumination.max() * amplitude) ** 2
        weight /= weight.sum()

        def variance(images: NDArray) -> float:
            return float(np.sum(weight * (images - np.sum(weight * images)) ** 2))

        contrast = variance(phase) + variance(amplitude) / np.sum(weight * amplitude**2)
        scales = self.noise**2 * self.kept, contrast
        over_noise, over_contrast = np.sqrt(variance(change) / np.add(scales, 1e-12)).tolist()
        return over_noise, over_contrast


def to_wave(images: NDArray) -> NDArray[np.complex64]:
    wave = phasor(images[:, 1])
    wave *= images[:, 0]
    return wave
