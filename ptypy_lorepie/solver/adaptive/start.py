"""What is checked and mended before the first sweep."""

from collections.abc import Sequence

import numpy as np

from ...errors import InputError
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..validation import by_position, central_part
from .blur import LEAST_BLUR_PX, RimFit, blur_of_the_noise, sharpen
from .noise_model import NoiseModel, distinct
from .raster import remove_lattice_fringes

SAMPLE_FRAMES = 128
"""So many show what the instrument does to all."""


def check_start(scans: Sequence[Scan]) -> None:
    for scan in scans:
        if not all(np.isfinite(wave).all() and wave.any() for wave in (scan.obj, scan.probe)):
            raise InputError("The start probe and object must be finite, and not all zero.")


def mend_probe(users: Sequence[tuple[Scan, NoiseModel]], pool: WorkerPool) -> bool:
    """From the scans that share it. Return whether it held the fringes of a lattice."""
    flux = np.mean(
        [
            noise.flux_ratio(scan, np.concatenate(pool.gather(scan.corners())))
            for scan, noise in users
        ]
    )
    scan, noise = users[0]
    if flux and not 0.5 < flux < 2:
        scan.probe *= flux**0.5
    centres = np.concatenate(pool.gather(np.reshape(scan.centres_px, (-1, 2))))
    return remove_lattice_fringes(scan, centres[by_position(centres)], noise.electrons)


def find_blur(
    scan: Scan, noise: NoiseModel, given_px: float | None, mend: bool, pool: WorkerPool
) -> float:
    """With `mend`, also take the blur out of a probe that was made from blurred frames."""
    corners = distinct(np.concatenate(pool.gather(scan.corners())))
    fit = None if given_px == 0 else RimFit.of(scan, noise, corners)
    if fit is None:
        return given_px or 0.0
    rim = fit.best(given_px)
    if rim.fringes.size and given_px is None:
        # The source's size washes such fringes out too, so the rim only bounds the detector's part.
        shared = blur_of_the_noise(central_part(scan, pool, SAMPLE_FRAMES), noise, pool)
        rim = fit.best(shared) if 0 < shared < rim.blur_px else rim
    if mend and (rim.blur_px >= LEAST_BLUR_PX or rim.fringes.size):
        sharpen(scan, fit.deconvolved(rim))
        noise.fringes = rim.fringes
    return rim.blur_px
