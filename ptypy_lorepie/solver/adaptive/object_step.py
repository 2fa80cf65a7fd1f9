"""The object's step: an approximate Newton step, then the priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...parallel.pool import WorkerPool
from ...priors.bands import Bands, box_mean
from ...priors.positivity import QuadraticMisfit, SourceFit, first_sources, penalty_weights
from ...priors.sliding import Denoised, Noisy
from .accelerated import CompiledConvolution, CompiledTiles
from .evaluation import Evaluation, coverage, total
from .momentum import ObjectIterates, to_wave
from .parts import Parts
from .preconditioner import Illumination, Preconditioner
from .shared_bands import SharedBands
from .step_control import StepControl

OBJECT_STEP = 0.6
"""Amplitude and phase together can double the curvature, and momentum is stable up to 4/3."""
_LOOK_AHEAD = 3.0
"""How many steps ahead the denoiser judges, where many frames overlap."""
_MOST_SELF_FIT = 0.7
_DIM_AMPLITUDE = 0.3
"""Below this fraction of the mean amplitude, the phase's step grows no further."""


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
        iterates, shared = self.iterates, SharedBands(pool)
        bands = shared.for_image(iterates.ahead.shape)
        add_up = shared.sum_own_rows if bands is shared else pool.sum
        halves = total(
            each.gradients.pop_obj() if each.obj_is_summed else add_up(each.gradients.pop_obj())
            for each in evaluations
        )
        gradients = self._gradients(halves.astype(np.complex64, copy=False), bands)
        del halves
        lit = Illumination(total(e.gradients.object_illumination for e in evaluations), bands)
        if control.refresh_due:
            scans, frames = [e.scan for e in evaluations], [len(e.corners) for e in evaluations]
            iterates.shares, iterates.overlap = coverage(scans, frames, lit)
        if not self._preconditioners:
            self._precondition(evaluations, bands)
        # Noise that the image has fitted is missing from the residuals, and would pass for signal.
        # Judged on a longer step it cannot. The fewer frames see a pixel, the more is missing.
        look_ahead = _LOOK_AHEAD / (1 - min(1 / iterates.overlap, _MOST_SELF_FIT))
        sparse = self._sparse(gradients[0], lit, try_sparse, bands)
        found = []
        for term in range(len(gradients)):
            noisy = self._newton(term, gradients.pop(0), lit, OBJECT_STEP * look_ahead, bands)
            found.append(self._denoised(noisy, sparse, rng, bands))
            del noisy
            sparse = None  # It is for the projection.
        iterates.noise = found[0].deviation / (OBJECT_STEP * look_ahead)
        iterates.kept = found[0].kept
        # Each mode's step would explain the whole residual by itself.
        share = control.step_scale / (1 if iterates.sliced else len(found)) / look_ahead
        moved = np.empty_like(iterates.ahead)

        def approach(rows: slice) -> None:
            ahead, out = iterates.ahead[:, :, rows], moved[:, :, rows]
            change = iterates.layers(np.stack([each.image[:, rows] for each in found]))
            change -= ahead
            change *= share
            np.add(change, ahead, out)
            np.maximum(out[:, 0], ahead[:, 0] / 2, out=out[:, 0])

        bands.each(approach, moved.shape)
        momentum = control.momentum if self.parts.momentum else 0.0
        iterates.advance(shared.fetch(moved), momentum, control.forgetting, pool)

    def decide(self, use_sparse: bool) -> None:
        trial, self.sparse_trial = self.sparse_trial, None
        if use_sparse and trial is not None:
            self.iterates.move(0, trial.change)
        else:
            self.iterates.sources = self.iterates.penalty = np.zeros(0)

    def _precondition(self, evaluations: Sequence[Evaluation], bands: Bands) -> None:
        iterates = self.iterates
        for mode, images in enumerate(iterates.ahead):
            transfers = [each.transfer[mode] for each in evaluations]
            if not self.parts.transfer:
                transfers = [np.full_like(each, each.max()) for each in transfers]
            projection = self._preconditioners[0] if iterates.sliced and mode else None
            self._preconditioners.append(
                Preconditioner(
                    transfers,
                    iterates.shares,
                    images.shape[1:],
                    iterates.overlap,
                    bands,
                    projection,
                )
            )

    def _gradients(self, halves: NDArray, bands: Bands) -> list[NDArray]:
        """For each term, the gradient and a sample of its noise, each in amplitude and phase."""
        iterates = self.iterates
        terms = [np.empty((2, *images.shape), np.float32) for images in iterates.ahead]

        def convert(rows: slice) -> None:
            ahead = iterates.ahead[:, :, rows]
            turn = np.stack([np.ones_like(ahead[:, 0]), -ahead[:, 1]], axis=1)
            if iterates.sliced:  # Slices scale the wave by their product, however they share it.
                np.divide(ahead[:, 0], ahead[:, 0].mean(axis=0), turn[:, 0])
            # As pairs of floats, since the depth terms' weights are real.
            turned = (halves[:, :, rows] * to_wave(turn)).view(np.float32)
            first, second = iterates.terms(turned, axis=1)
            for noise, combine in enumerate((np.add, np.subtract)):
                for term, wave in zip(terms, combine(first, second), strict=True):
                    term[noise, 0, rows], term[noise, 1, rows] = wave[:, ::2], wave[:, 1::2]

        bands.each(convert, halves.shape)
        return terms

    def _newton(
        self, term: int, gradients: NDArray, lit: Illumination, length: float, bands: Bands
    ) -> Noisy:
        """The image that a step of this `length` leads to. It takes the gradients' place."""
        iterates = self.iterates
        for noise, each in enumerate(gradients):
            self._preconditioners[term].step(each, lit, bands, noise=noise > 0)
        amplitude = self._amplitude(term, lit, bands)

        def take(rows: slice) -> None:
            steps = gradients[:, :, rows]
            steps[:, 0] *= length
            steps[:, 1] *= length / amplitude(rows)
            steps[0] += iterates.term(iterates.ahead[:, :, rows], term)

        bands.each(take, gradients.shape)
        return Noisy(gradients[0], gradients[1], lit.relative)

    def _amplitude(self, term: int, lit: Illumination, bands: Bands) -> Callable[[slice], NDArray]:
        """For any rows, the amplitude by which a change of the phase is felt."""
        amplitudes = self.iterates.ahead[:, 0]

        def plain(rows: slice) -> NDArray:
            return amplitudes[:, rows].mean(0) if self.iterates.sliced else amplitudes[term, rows]

        weighted, weights = bands.total(
            lambda rows: np.array(
                [np.vdot(plain(rows), lit.relative[rows]), lit.relative[rows].sum()]
            ),
            amplitudes.shape,
        )
        return lambda rows: np.maximum(plain(rows), _DIM_AMPLITUDE * weighted / weights)

    def _sparse(
        self, gradients: NDArray, lit: Illumination, trial: bool, bands: Bands
    ) -> NDArray | None:
        """The phase that the positivity prior gives, if it is in use."""
        iterates, preconditioner = self.iterates, self._preconditioners[0]
        trial = trial and self.parts.positivity and (iterates.sliced or len(iterates.ahead) == 1)
        if self.parts.denoiser is None or not (trial or iterates.sources.size):
            return None
        amplitude, images = self._amplitude(0, lit, bands), np.empty_like(gradients)
        (gradient, noise), (present, smooth) = images

        def describe(rows: slice) -> None:
            images[0, :, rows] = gradients[:, 1, rows] / (amplitude(rows) * lit.typical)
            present[rows] = iterates.term(iterates.ahead[:, 1, rows], 0)
            smooth[rows] = box_mean(lit.summed, rows, 5) / lit.typical

        bands.each(describe, images.shape)
        transfer, padded = preconditioner.phase_transfer, preconditioner.padded
        misfit = QuadraticMisfit(present, gradient, noise, bands.fetch(smooth), transfer, padded)
        convolution = CompiledConvolution(bands)
        if not trial:
            fit, sources = SourceFit(misfit, convolution, iterates.atom_blur), iterates.sources
            fit.update(sources, iterates.penalty)
            return fit.phase(bands.fetch(sources))  # A checkpoint holds them whole.
        guide = iterates.term(iterates.mean[:, 1], 0)
        weights = penalty_weights(guide, misfit)
        if not (weights.size and SourceFit(misfit, convolution).stands_on_a_floor()):
            return None
        fit, sources = first_sources(misfit, weights, convolution)
        iterates.sources, iterates.penalty = bands.fetch(sources), weights
        iterates.atom_blur, phase = fit.blur, fit.phase(sources)
        # Beyond the scan the phase lies at its mean, and the sparse one at its floor. That step
        # is no signal, and no frame would take it out again.
        seen = np.minimum(bands.fetch(lit.relative), 1)
        rest = guide - bands.fetch(phase)
        level = np.average(rest, weights=seen**2).astype(np.float32)
        change = (level - rest) / len(iterates.mean) ** 0.5  # In each slice.
        self.sparse_trial = SparseTrial(iterates.mean[:, 1] + change / 2, change * (1 - seen**2))
        return None

    def _denoised(
        self, noisy: Noisy, sparse: NDArray | None, rng: np.random.Generator, bands: Bands
    ) -> Denoised:
        """What `sparse` leaves of the phase is kept where it stands out from the noise."""
        own = bands.own(len(noisy.illumination))
        if self.parts.denoiser is None:
            weights = noisy.illumination[own] ** 2
            sums = bands.sum(np.array([np.sum(noisy.noise[1, own] ** 2 * weights), weights.sum()]))
            return Denoised(noisy.image, float(sums[0] / sums[1]) ** 0.5, 1.0)
        if sparse is not None:
            noisy.image[1, own] -= sparse[own]
        found = self.parts.denoiser(noisy, rng, bands, CompiledTiles())
        if sparse is not None:
            found.image[1, own] += sparse[own]
        return found
