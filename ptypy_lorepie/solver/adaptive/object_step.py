"""The object's step: an approximate Newton step, then the priors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ...model.forward import power
from ...parallel.pool import WorkerPool
from ...priors.phase import phasor
from ...priors.positivity import QuadraticMisfit, penalty_weights, sparse_phase
from ...priors.sliding import Denoised, Noisy
from .evaluation import Evaluation, total
from .momentum import ObjectIterates
from .parts import Parts
from .preconditioner import Illumination, Preconditioner
from .step_control import CHECK_EVERY, StepControl

OBJECT_STEP = 0.6
"""Amplitude and phase together can double the curvature, and momentum is stable up to 4/3."""
_LOOK_AHEAD = 3.0
"""How many steps ahead the denoiser judges, where many frames overlap."""
_MOST_SELF_FIT = 0.7
_DIM_AMPLITUDE = 0.3
"""Below this fraction of the mean amplitude, the phase's step grows no further."""
_FORGETTING = 0.3
"""The share of the latest estimate in the running mean, which averages over grids of tiles."""
_FIRST_SPARSE_ITERATIONS, _LATER_SPARSE_ITERATIONS = 40, 12


class SparseTrial(NamedTuple):
    phase: NDArray
    """Halfway to what the prior alone gives, since the denoiser would put some of the rest back."""
    change: NDArray
    """To the present phase, if the prior is taken up."""


@dataclass
class ObjectSolver:
    """Steps one object, with all of its modes or slices."""

    iterates: ObjectIterates
    parts: Parts
    sparse_trial: SparseTrial | None = field(default=None, init=False)
    """After a step with `try_sparse`, until `decide` is called."""
    _preconditioners: list[Preconditioner] = field(default_factory=list, init=False)

    def forget_transfer(self) -> None:
        self._preconditioners = []

    def step(
        self,
        evaluations: Sequence[Evaluation],
        control: StepControl,
        try_sparse: bool,
        rng: np.random.Generator,
        pool: WorkerPool,
    ) -> None:
        """From the evaluations of the scans that share the object, whose gradients are used up."""
        iterates = self.iterates
        gradients = total(each.gradients.pop_obj() for each in evaluations)
        gradients = gradients.astype(np.complex64, copy=False)
        gradients *= phasor(-iterates.ahead[:, 1])  # Now in the amplitude, and in the phase.
        if iterates.sliced:  # Slices scale the wave by their product, however they share it.
            gradients *= iterates.ahead[:, 0] / iterates.ahead[:, 0].mean(axis=0)
            gradients = iterates.terms(gradients, axis=1)
        illumination = Illumination(total(e.gradients.object_illumination for e in evaluations))
        if control.refresh_due:
            iterates.shares, iterates.overlap = _coverage(evaluations, illumination.summed)
        if not self._preconditioners:
            self._precondition(evaluations)
        # Noise that the image has fitted is missing from the residuals, and would pass for signal.
        # Judged on a longer step it cannot. The fewer frames see a pixel, the more is missing.
        look_ahead = _LOOK_AHEAD / (1 - min(1 / iterates.overlap, _MOST_SELF_FIT))
        with fft.set_workers(pool.workers):
            sparse = self._sparse(gradients, illumination, try_sparse)
            steps = [self._newton(n, gradients, illumination) for n in range(len(iterates.ahead))]
        del gradients
        found = []
        for images in iterates.terms(iterates.ahead):
            target, noise = np.multiply(steps[0], OBJECT_STEP * look_ahead, steps.pop(0))
            target += images
            found.append(
                self._denoised(Noisy(target, noise, illumination.relative), sparse, rng, pool)
            )
            del target, noise
            sparse = None  # It is for the projection.
        moved = iterates.layers(np.stack([each.image for each in found]))
        moved -= iterates.ahead
        # Each mode's step would explain the whole residual by itself.
        moved *= control.step_scale / (1 if iterates.sliced else len(moved)) / look_ahead
        moved += iterates.ahead
        np.maximum(moved[:, 0], iterates.ahead[:, 0] / 2, out=moved[:, 0])
        forgetting = 1 if control.sweeps < CHECK_EVERY else _FORGETTING
        iterates.advance(moved, control.momentum * self.parts.momentum, forgetting)
        iterates.noise = found[0].deviation / (OBJECT_STEP * look_ahead)
        iterates.kept = found[0].kept

    def decide(self, use_sparse: bool) -> None:
        trial, self.sparse_trial = self.sparse_trial, None
        if use_sparse and trial is not None:
            self.iterates.move(0, trial.change)
        else:
            self.iterates.sources = self.iterates.penalty = np.zeros(0)

    def _precondition(self, evaluations: Sequence[Evaluation]) -> None:
        iterates = self.iterates
        for mode, images in enumerate(iterates.ahead):
            transfers = [each.transfer[mode] for each in evaluations]
            if not self.parts.transfer:
                transfers = [np.full_like(each, each.max()) for each in transfers]
            projection = self._preconditioners[0] if iterates.sliced and mode else None
            self._preconditioners.append(
                Preconditioner(
                    transfers, iterates.shares, images.shape[1:], iterates.overlap, projection
                )
            )

    def _newton(self, mode: int, gradients: NDArray, illumination: Illumination) -> NDArray:
        """The step and a sample of its noise, each for amplitude and phase."""
        steps = np.empty((2, *self.iterates.ahead.shape[1:]), np.float32)
        for noise, channel in np.ndindex(2, 2):
            first, second = gradients[:, mode].imag if channel else gradients[:, mode].real
            steps[noise, channel] = self._preconditioners[mode].step(
                first - second if noise else first + second, channel, illumination, noise=noise > 0
            )
        steps[:, 1] /= self._amplitude(mode, illumination)
        return steps

    def _amplitude(self, mode: int, illumination: Illumination) -> NDArray:
        amplitudes = self.iterates.ahead[:, 0]
        amplitude = amplitudes.mean(axis=0) if self.iterates.sliced else amplitudes[mode]
        dim = _DIM_AMPLITUDE * np.average(amplitude, weights=illumination.relative)
        return np.maximum(amplitude, dim)

    def _sparse(self, gradients: NDArray, lit: Illumination, trial: bool) -> NDArray | None:
        """The phase that the positivity prior gives, if it is in use."""
        iterates, preconditioner = self.iterates, self._preconditioners[0]
        trial = trial and self.parts.positivity and (iterates.sliced or len(iterates.ahead) == 1)
        if self.parts.denoiser is None or not (trial or iterates.sources.size):
            return None
        first, second = gradients[:, 0].imag / (self._amplitude(0, lit) * lit.typical)
        misfit = QuadraticMisfit(
            iterates.terms(iterates.ahead[:, 1])[0],
            first + second,
            first - second,
            ndimage.uniform_filter(lit.summed, 5).clip(0) / np.float32(lit.typical),
            preconditioner.phase_transfer,
            preconditioner.padded,
        )
        mean = iterates.terms(iterates.mean[:, 1])
        if trial:
            iterates.penalty = penalty_weights(mean[0], misfit)
            iterates.sources = np.zeros_like(iterates.penalty)
            if not iterates.sources.size:
                return None
        iterations = _FIRST_SPARSE_ITERATIONS if trial else _LATER_SPARSE_ITERATIONS
        phase = sparse_phase(misfit, iterates.penalty, iterates.sources, iterations)
        if not trial:
            return phase
        # Beyond the scan the phase lies at its mean, and the sparse one at its floor. That step
        # is no signal, and no frame would take it out again.
        seen = np.minimum(lit.relative, 1)
        rest = mean[0] - phase
        level = np.average(rest, weights=seen**2).astype(np.float32)
        change = (level - rest) / len(mean) ** 0.5  # In each slice.
        self.sparse_trial = SparseTrial(iterates.mean[:, 1] + change / 2, change * (1 - seen**2))
        return None

    def _denoised(
        self, noisy: Noisy, sparse: NDArray | None, rng: np.random.Generator, pool: WorkerPool
    ) -> Denoised:
        """What `sparse` leaves of the phase is kept where it stands out from the noise."""
        if self.parts.denoiser is None:
            spread = np.average(noisy.noise[1] ** 2, weights=noisy.illumination**2) ** 0.5
            return Denoised(noisy.image, float(spread), 1.0)
        if sparse is not None:
            noisy.image[1] -= sparse
        found = self.parts.denoiser(noisy, rng, pool.map)
        if sparse is not None:
            found.image[1] += sparse
        return found


def _coverage(evaluations: Sequence[Evaluation], illumination: NDArray) -> tuple[NDArray, float]:
    """Each scan's share of `illumination`, and how many frames see a pixel, in effect."""
    sent, alone = np.zeros(len(evaluations)), 0.0
    for number, each in enumerate(evaluations):
        intensity = power(each.scan.probe).sum(axis=0, dtype=float)
        sent[number] = len(each.corners) * intensity.sum()
        alone += len(each.corners) * np.sum(intensity**2)
    together = np.square(illumination / illumination.sum()).sum() * sent.sum() ** 2
    return sent / sent.sum(), float(together / alone)
