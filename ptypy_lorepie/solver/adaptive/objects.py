"""The object's step: Newton's, then the denoiser."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...parallel.pool import WorkerPool
from ...priors.phase import phasor
from ...priors.sliding import Denoised, Noisy, SlidingDenoiser
from ..general import power
from .newton import Light, Newton
from .survey import Seen

OBJECT_STEP = 0.6
"""Amplitude and phase together can double the curvature, and momentum is stable up to 4/3."""
_REACH = 3.0
"""How many steps ahead the denoiser judges, where many frames overlap."""
_MOST_SELF_FIT = 0.7
_DIM_AMPLITUDE = 0.3
"""Below this fraction of the mean amplitude, the phase's step grows no further."""


class Update(NamedTuple):
    images: NDArray
    noise: float
    """In one DCT term of the phase, in radians."""
    kept: float


@dataclass(frozen=True)
class ObjectStep:
    newton: Newton
    light: Light
    overlap: float
    """How many frames see a pixel, in effect."""
    size: float
    """The fraction of the full step to take."""

    @property
    def _reach(self) -> float:
        # Noise that the image has fitted is missing from the residuals, and would pass for signal.
        # Judged on a longer step it cannot. The fewer frames see a pixel, the more is missing.
        return _REACH / (1 - min(1 / self.overlap, _MOST_SELF_FIT))

    def take(
        self,
        images: NDArray,
        steps: NDArray,
        denoiser: SlidingDenoiser | None,
        rng: np.random.Generator,
        pool: WorkerPool,
    ) -> Update:
        """Move one mode's amplitude and phase along what `aim` has returned."""
        (target, noise), reach = steps, self._reach
        target += images
        if denoiser is None:
            spread = np.average(noise[1] ** 2, weights=self.light.relative**2) ** 0.5
            found = Denoised(target, float(spread), 1.0)
        else:
            found = denoiser(Noisy(target, noise, self.light.relative), rng, pool.map)
        moved = found.image
        moved -= images
        moved *= self.size / reach
        moved += images
        np.maximum(moved[0], images[0] / 2, out=moved[0])
        return Update(moved, found.deviation / (OBJECT_STEP * reach), found.kept)

    def aim(self, images: NDArray, pulls: NDArray, pool: WorkerPool) -> NDArray:
        """The step and a sample of its noise, each for amplitude and phase. `pulls` is used up."""
        amplitude, phase = images
        pulls *= phasor(-phase)
        steps = np.empty((2, *images.shape), np.float32)
        for noise, channel in np.ndindex(2, 2):
            first, second = pulls.imag if channel else pulls.real
            pull = first - second if noise else first + second
            with fft.set_workers(pool.workers):
                steps[noise, channel] = self.newton.step(
                    pull, channel, self.light, noise=bool(noise)
                )
        dim = _DIM_AMPLITUDE * np.average(amplitude, weights=self.light.relative)
        steps[:, 1] /= np.maximum(amplitude, dim)
        steps *= OBJECT_STEP * self._reach
        return steps


def coverage(seen: Sequence[Seen], light: NDArray) -> tuple[NDArray, float]:
    """Each scan's share of an object's `light`, and how many frames see a pixel, in effect."""
    sent, alone = np.zeros(len(seen)), 0.0
    for number, each in enumerate(seen):
        intensity = power(each.scan.probe).sum(axis=0, dtype=float)
        sent[number] = len(each.corners) * intensity.sum()
        alone += len(each.corners) * np.sum(intensity**2)
    together = np.square(light / light.sum()).sum() * sent.sum() ** 2
    return sent / sent.sum(), float(together / alone)
