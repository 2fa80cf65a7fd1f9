"""The phase with no prior, from each half of the frames: one whole Newton step from the image.

The frames are nearly linear in a small change of the phase. So such a step leads to the phase that
fits them best, wherever it starts, and puts back the signal and the noise that the priors took
out. What is left of the start is what no frame feels, and that is filtered off. So the last
sweep's gradient will do, which saves a pass over the frames.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...model.forward import power
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ...priors.bands import ALONE, pieces
from ...priors.convolution import padded_shape
from ..method import Halves
from ..noise_model import NoiseModel
from .evaluation import Evaluation, coverage, total
from .preconditioner import Illumination, transfer_at

_WEAKEST_TRANSFER = 0.05
"""Of its peak. Half of the contrast is kept there, and next to none of what is finer. The filter
follows from the transfer alone, and so treats signal and noise alike."""
_SLOW_DAMPING, _FINE_DAMPING = 0.001, 0.005
_DIMMEST = 0.25
"""Of the typical illumination: that at a corner of the scan. Beyond it the step is shorter."""
_MOST_LEVERAGE = 0.8
_RINGS = 32
"""To a cycle per pixel."""


@dataclass
class PhaseGradient:
    """That of all frames in an object's summed phase. Alike on every rank, and in a checkpoint."""

    halves: NDArray
    illumination: NDArray
    phase: NDArray
    """Where it was taken."""

    @classmethod
    def of(
        cls, evaluations: Sequence[Evaluation], images: NDArray, pool: WorkerPool
    ) -> "PhaseGradient":
        """From the scans that share an object, which has the amplitudes and phases in `images`."""
        scan = evaluations[0].scan
        halves = np.empty((2, *scan.obj.shape[1:]), np.float32)

        def project(rows: slice) -> None:
            gradient = total(e.gradients.obj[:, : scan.slices, rows] for e in evaluations)
            halves[:, rows] = (gradient * scan.obj[: scan.slices, rows].conj()).imag.mean(axis=1)

        pool.map(project, pieces(slice(0, halves.shape[1]), halves.shape[2]))
        illumination = total(each.gradients.object_illumination for each in evaluations)
        return cls(pool.sum(halves), illumination, images[: scan.slices, 1].sum(axis=0))


def unfiltered_halves(
    gradient: PhaseGradient,
    images: NDArray,
    scans: Sequence[Scan],
    noises: Sequence[NoiseModel],
    pool: WorkerPool,
) -> Halves:
    """Those of the object that `scans` share, as offsets from the phase in `images`."""
    amplitudes, phases = images[: scans[0].slices].swapaxes(0, 1)
    (first, second), lit = gradient.halves, Illumination(gradient.illumination, ALONE)
    shares, overlap = coverage(scans, [sum(pool.gather(len(s.frames))) for s in scans], lit)
    shape, padded = lit.summed.shape, padded_shape(lit.summed.shape)
    down, across = fft.fftfreq(padded[0]), fft.rfftfreq(padded[1])
    frequency = np.hypot(down[:, None], across, dtype=np.float32)
    # The first depth term is the projection over sqrt(slices).
    transfers = [noise.transfer[0, 1:] / len(amplitudes) for noise in noises]
    transfer = transfer_at(transfers, shares, down, across)[0]
    gain, kept = _filters(transfer, frequency)

    passed = lit.summed * np.square(amplitudes).mean(axis=0)
    weight = np.maximum(passed, _DIMMEST * np.average(passed, weights=passed)) ** -0.5
    steps = (
        weight * fft.irfft2(fft.rfft2(weight * each, padded) * gain, padded)[: shape[0], : shape[1]]
        for each in (first + second, first - second)
    )
    step, noise = (fft.rfft2(each, padded) * kept for each in steps)
    noise *= _for_leverage(step, noise, frequency, overlap)
    lead = gradient.phase - phases.sum(axis=0)
    step -= (1 - kept) * _phase_spectrum([*phases, lead], padded)
    halves = fft.irfft2(np.array([step + noise, step - noise]), padded)
    offsets = np.add(halves[:, : shape[0], : shape[1]], lead, dtype=np.float32)
    return Halves(offsets, _finest(transfer, frequency))


def _filters(transfer: NDArray, frequency: NDArray) -> tuple[NDArray, NDArray]:
    """The inverse of the transfer, and the share of each frequency that is kept."""
    relative = transfer / transfer.max()
    rise = max(frequency[relative >= 0.75].min(), 1e-6)
    fine = np.minimum(frequency / rise, 1) ** 2
    damping = _SLOW_DAMPING + (_FINE_DAMPING - _SLOW_DAMPING) * fine
    kept = 1 - (frequency > rise) / (1 + (relative / _WEAKEST_TRANSFER) ** 4)
    return 1 / (transfer + damping * transfer.max()), kept


def _finest(transfer: NDArray, frequency: NDArray) -> float:
    """The frequency beyond which the damping would let the start show in both halves."""
    rings = (frequency * 4 * _RINGS).astype(np.intp).ravel()
    means = np.bincount(rings, transfer.ravel()) / np.bincount(rings).clip(1)
    last = np.flatnonzero(means >= min(_WEAKEST_TRANSFER / 2 * transfer.max(), means.max()))[-1]
    return float(last + 1) / (4 * _RINGS)


def _for_leverage(step: NDArray, noise: NDArray, frequency: NDArray, overlap: float) -> NDArray:
    """The factor that makes up for the noise that the image has fitted, and both halves share.

    If m frames see a pixel, the squares of their residuals add up to (m - 1) variances plus m times
    their mean's square, whatever the image holds. The leverage is 1 / m.
    """
    # A frame feels a frequency through fringes across its probe, and <sin^4> is 1.5 <sin^2>^2.
    leverage = min(1.5 / (overlap + 0.5), _MOST_LEVERAGE)
    rings = (frequency * _RINGS).astype(np.intp)
    left, between = (np.bincount(rings.ravel(), power(each).ravel()) for each in (step, noise))
    unfitted = np.minimum(left, between) / (between + 1e-30)
    return np.sqrt((1 - leverage * unfitted) / (1 - leverage), dtype=np.float32)[rings]


def _phase_spectrum(phases: Sequence[NDArray], padded: tuple[int, ...]) -> NDArray:
    """That of their sum, from its Laplacian, which needs no unwrapping."""
    laplacian = np.zeros(phases[0].shape, np.float32)
    for phase in phases:
        for image, turned in ((phase, laplacian), (phase.T, laplacian.T)):
            slopes = image[1:] - image[:-1]
            slopes -= 2 * np.pi * np.rint(slopes / (2 * np.pi))
            turned[:-1] += slopes
            turned[1:] -= slopes
    down, across = np.sin(np.pi * fft.fftfreq(padded[0])), np.sin(np.pi * fft.rfftfreq(padded[1]))
    curvature = np.float32(-4) * np.add(down[:, None] ** 2, across**2, dtype=np.float32)
    curvature[0, 0] = np.inf
    return fft.rfft2(laplacian, padded) / curvature
