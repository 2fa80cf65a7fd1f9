"""The misfit and its gradient at one estimate, over the frames of all ranks."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.forward import power
from ...model.gradients import NEITHER_HALF, Gradients
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..gradient_pass import gradient_pass, rounded_shifts
from ..noise_model import NoiseModel
from .preconditioner import Illumination


class Evaluation(NamedTuple):
    """Of one scan. `errors` is this rank's alone."""

    scan: Scan
    corners: NDArray
    transfer: NDArray
    gradients: Gradients
    errors: NDArray
    obj_is_summed: bool = True
    """Otherwise the gradient in the object is this rank's share. The step then sums it, with half
    the traffic, since a rank needs only its own rows."""


def evaluate(
    scan: Scan,
    noise: NoiseModel,
    corners: NDArray,
    held_out: NDArray[np.bool_],
    subpixel: bool,
    pool: WorkerPool,
    rng: np.random.Generator,
    unfitted: int = NEITHER_HALF,
) -> Evaluation:
    """`corners` are those of all ranks' fitted frames, whose misfit is noted in `noise`.

    This rank's `held_out` frames add nothing to the gradient, and are marked `unfitted`.
    """
    # Drawn by position, so that a frame joins the same half whichever rank holds it.
    bits = rng.integers(2**32, size=-(-scan.obj[0].size // 32), dtype=np.uint32)
    places = np.ravel_multi_index(tuple(scan.corners().T), scan.obj.shape[1:])
    halves = np.where(held_out, unfitted, bits[places // 32] >> places % 32 & 1).astype(np.int64)
    shifts = rounded_shifts(scan.shifts_px()) * subpixel
    gradients, errors = gradient_pass(scan, pool, halves, shifts)
    for array in (gradients.object_illumination, gradients.probe, gradients.probe_illumination):
        pool.sum(array)
    noise.misfit = float(pool.sum(errors[~held_out, 2].sum(keepdims=True))[0] / len(corners))
    return Evaluation(scan, corners, noise.transfer, gradients, errors, obj_is_summed=False)


def coverage(
    scans: Sequence[Scan], frames: Sequence[int], lit: Illumination
) -> tuple[NDArray, float]:
    """Each scan's share of the illumination, and how many of their `frames` see a pixel."""
    sent, alone = np.zeros(len(scans)), 0.0
    for number, (scan, count) in enumerate(zip(scans, frames, strict=True)):
        intensity = power(scan.probe).sum(axis=0, dtype=float)
        sent[number] = count * intensity.sum()
        alone += count * np.sum(intensity**2)
    together = lit.typical / lit.total * sent.sum() ** 2
    return sent / sent.sum(), float(together / alone)


def total(arrays: Iterable[NDArray]) -> NDArray:
    """Their sum. A lone array is not copied."""
    first, *others = arrays
    return sum(others, first)
