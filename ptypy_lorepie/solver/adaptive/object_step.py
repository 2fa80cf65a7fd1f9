"""The object's step: Newton's, then the denoiser."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...model.forward import power
from ...parallel.pool import WorkerPool
from ...priors.phase import phasor
from ...priors.sliding import Denoised, Noisy, SlidingDenoiser
from .evaluation import Evaluation
from .preconditioner import Illumination, Preconditioner

OBJECT_STEP = 0.6
"""Amplitude and phase together can double the curvature, and momentum is stable up to 4/3."""
_LOOK_AHEAD = 3.0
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
    preconditioner: Preconditioner
    illumination: Illumination
    overlap: float
    """How many frames see a pixel, in effect."""
    size: float
    """The fraction of the full step to take."""

    @property
    def _look_ahead(self) -> float:
        # Noise that the image has fitted is missing from the residuals, and would pass for signal.
        # Judged on a longer step it cannot. The fewer frames see a pixel, the more is missing.
        return _LOOK_AHEAD / (1 - min(1 / self.overlap, _MOST_SELF_FIT))

    def take(
        self,
        images: NDArray,
        steps: NDArray,
        denoiser: SlidingDenoiser | None,
        rng: np.random.Generator,
        pool: WorkerPool,
    ) -> Update:
        """Move one mode's amplitude and phase along what `direction` has returned."""
        (target, noise), look_ahead = steps, self._look_ahead
        target += images
        if denoiser is None:
            spread = np.average(noise[1] ** 2, weights=self.illumination.relative**2) ** 0.5
            found = Denoised(target, float(spread), 1.0)
        else:
            found = denoiser(Noisy(target, noise, self.illumination.relative), rng, pool.map)
        moved = found.image
        moved -= images
        moved *= self.size / look_ahead
        moved += images
        np.maximum(moved[0], images[0] / 2, out=moved[0])
        return Update(moved, found.deviation / (OBJECT_STEP * look_ahead), found.kept)

    def direction(self, images: NDArray, gradients: NDArray, pool: WorkerPool) -> NDArray:
        """The step and a sample of its noise, for amplitude and phase. Uses up `gradients`."""
        amplitude, phase = images
        gradients *= phasor(-phase)
        steps = np.empty((2, *images.shape), np.float32)
        for noise, channel in np.ndindex(2, 2):
            first, second = gradients.imag if channel else gradients.real
            gradient = first - second if noise else first + second
            with fft.set_workers(pool.workers):
                steps[noise, channel] = self.preconditioner.step(
                    gradient, channel, self.illumination, noise=bool(noise)
                )
        dim = _DIM_AMPLITUDE * np.average(amplitude, weights=self.illumination.relative)
        steps[:, 1] /= np.maximum(amplitude, dim)
        steps *= OBJECT_STEP * self._look_ahead
        return steps


def coverage(evaluations: Sequence[Evaluation], illumination: NDArray) -> tuple[NDArray, float]:
    """Each scan's share of `illumination`, and how many frames see a pixel, in effect."""
    sent, alone = np.zeros(len(evaluations)), 0.0
    for number, each in enumerate(evaluations):
        intensity = power(each.scan.probe).sum(axis=0, dtype=float)
        sent[number] = len(each.corners) * intensity.sum()
        alone += len(each.corners) * np.sum(intensity**2)
    together = np.square(illumination / illumination.sum()).sum() * sent.sum() ** 2
    return sent / sent.sum(), float(together / alone)
