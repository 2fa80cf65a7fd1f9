"""When the adaptive method fits the instrument, and measures the contrast transfer through it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...model.forward import Detector
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..noise_model import NoiseModel
from ..schedule import REFRESH, START
from ..selection import all_corners, distinct, few_corners
from ..terms import fit_terms
from ..terms.background import Background
from ..terms.term import Look
from .transfer import contrast_transfer

_TRIAL_FRAMES = 32


def fit_at_start(scan: Scan, noise: NoiseModel, update_probe: bool, pool: WorkerPool) -> None:
    """There is no image yet, so these terms come from all frames."""
    corners, probes = all_corners(scan, pool), [scan.probe] if update_probe else []
    everything = np.ones(len(corners), bool)
    fit_terms(Look(scan, noise, everything, few_corners(corners), probes, pool), {START})


def refresh(
    scan: Scan,
    noise: NoiseModel,
    fitted: NDArray,
    probes: Sequence[NDArray],
    sweep: int,
    pool: WorkerPool,
    rng: np.random.Generator,
) -> float:
    """Return the factor by which the new background changes the counts left to the probe."""
    corners = distinct(all_corners(scan, pool)[fitted])
    corners = corners[np.resize(rng.permutation(len(corners)), _TRIAL_FRAMES)]
    before = Detector.of(scan.instrument).background_at(None)
    fit_terms(Look(scan, noise, fitted, corners, probes, pool), {REFRESH, sweep})
    detector, dark = Detector.of(scan.instrument), Background().dark_field(scan)
    # The background only weighs the frames here, so the last one will do, or at first the most.
    halo = before if noise.transfer.size or dark is None else noise.mean * dark
    floor = np.asarray(halo + detector.offset, np.float32)
    noise.transfer = contrast_transfer(scan, corners, noise.valid, floor, pool, rng)
    if dark is None:
        return 1.0
    left, now = (np.sum((noise.mean - each) * ~dark) for each in (before, detector.background))
    return float(now / left) if left > 0 else 1.0
