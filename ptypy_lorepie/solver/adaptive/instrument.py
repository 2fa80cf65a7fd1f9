"""When the adaptive method measures the detector, and what that changes in the probe."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..validation import central_part
from .blur import LEAST_BLUR_PX, RimFit, blur_of_the_noise, likeliest_fringes, sharpen
from .jitter import measure_jitter
from .noise_model import NoiseModel, distinct

RESIDUAL_SWEEPS = (5, 10, 20)
"""Residuals show the instrument once the object is fitted. Each look leaves the next less bias."""
_SAMPLE_FRAMES = 128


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
        shared = blur_of_the_noise(central_part(scan, pool, _SAMPLE_FRAMES), noise, pool)
        rim = fit.best(shared) if 0 < shared < rim.blur_px else rim
    if mend and (rim.blur_px >= LEAST_BLUR_PX or rim.fringes.size):
        sharpen(scan, fit.deconvolved(rim))
        noise.fringes = rim.fringes
    return rim.blur_px


def read_residuals(
    scan: Scan,
    fitted: NDArray,
    noise: NoiseModel,
    probes: Sequence[NDArray],
    jitter: bool,
    pool: WorkerPool,
) -> None:
    """Measure the jitter, and give `probes` the fringes' phase. `fitted` is for all ranks."""
    some = central_part(scan, pool, _SAMPLE_FRAMES, fitted)
    if jitter:
        noise.jitter = measure_jitter(some, noise.detector, pool)
    if noise.fringes.size:
        mend, noise.fringes = likeliest_fringes(some, noise, pool), np.zeros(0)
        for probe in probes:
            probe[:] = mend(probe)
