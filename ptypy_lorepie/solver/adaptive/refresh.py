"""What the adaptive method checks, mends and measures at its start, and at each refresh."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...model.forward import Detector
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..noise_model import NoiseModel
from ..schedule import REFRESH, START
from ..selection import all_centres, all_corners, by_position, distinct, few_corners
from ..terms import fit_terms
from ..terms.background import Background
from ..terms.term import Look
from .raster import remove_lattice_fringes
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


def check_start(scans: Sequence[Scan]) -> None:
    for scan in scans:
        if not all(np.isfinite(wave).all() and wave.any() for wave in (scan.obj, scan.probe)):
            raise InputError("The start probe and object must be finite, and not all zero.")


def mend_probe(users: Sequence[tuple[Scan, NoiseModel]], pool: WorkerPool) -> bool:
    """From the scans that share it. Return whether it held the fringes of a lattice."""
    flux = np.mean([noise.flux_ratio(scan, all_corners(scan, pool)) for scan, noise in users])
    scan, noise = users[0]
    if flux and not 0.5 < flux < 2:
        scan.probe *= flux**0.5
    centres = all_centres(scan, pool)
    return remove_lattice_fringes(scan, centres[by_position(centres)], noise.electrons)
