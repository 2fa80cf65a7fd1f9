"""What is checked and mended before the first sweep."""

from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..noise_model import NoiseModel
from ..selection import all_centres, all_corners, by_position
from .raster import remove_lattice_fringes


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
