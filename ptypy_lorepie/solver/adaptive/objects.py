"""The object's step: Newton's, then the denoiser."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...priors.sliding import Denoised, Noisy, SlidingDenoiser
from ..crew import Crew
from .newton import Light, Newton
from .tracks import phasor

STEP = 0.6
"""Amplitude and phase together can double the curvature, and momentum is stable up to 4/3."""
_REACH = 2.4
_MOST_SELF_FIT = 0.7
_DIM_AMPLITUDE = 0.3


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

    def __call__(
        self,
        images: NDArray,
        pulls: NDArray,
        denoiser: SlidingDenoiser | None,
        rng: np.random.Generator,
        crew: Crew,
    ) -> Update:
        """Move one mode's amplitude and phase along the `pulls` of the two halves of the frames."""
        amplitude, phase = images
        turn = phasor(-phase)
        dim = _DIM_AMPLITUDE * np.average(amplitude, weights=self.light.relative)

        def step(noise: bool) -> NDArray:
            pull = (pulls[0] - pulls[1] if noise else pulls[0] + pulls[1]) * turn
            steps = self.newton.steps(np.stack([pull.real, pull.imag]), self.light, noise=noise)
            steps[1] /= np.maximum(amplitude, dim)
            return steps * np.float32(STEP * reach)

        # Noise that the image has fitted is missing from the residuals, and would pass for signal.
        # Judged on a longer step it cannot. The fewer frames see a pixel, the more is missing.
        reach = _REACH / (1 - min(1 / self.overlap, _MOST_SELF_FIT))
        forward, noise = crew.map(step, (False, True))
        if denoiser is None:
            spread = np.average(noise[1] ** 2, weights=self.light.relative**2) ** 0.5
            found = Denoised(images + forward, float(spread), 1.0)
        else:
            found = denoiser(Noisy(images + forward, noise, self.light.relative), rng, crew.map)
        moved = images + (found.image - images) * np.float32(self.size / reach)
        np.maximum(moved[0], amplitude / 2, out=moved[0])
        return Update(moved, found.deviation / (STEP * reach), found.kept)
