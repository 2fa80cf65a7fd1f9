"""The first sweeps of a redundant scan each visit an even share of its frames, drawn anew.

They find the probe and the slow phase, which take many steps and average over the subsets. The
fine detail then takes a few sweeps over ever more frames. The subsets' gradients are used as they
are, since a variance-reduced one (SVRG) is unstable here.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...model.forward import power
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..gradient_pass import SKIPPED
from ..noise_model import NoiseModel
from ..selection import all_centres, by_position, own_part
from .evaluation import Evaluation, evaluate

_FEWEST_FRAMES = 2000
"""With fewer, the object's step takes as long as the frames do."""
_FEWEST_VISITED = 500
_OVERLAP_KEPT = 6.0
"""How many of a subset's frames see each pixel, in effect."""
_LEAST_THINNING = 2.5


def thinning_of(scan: Scan, pool: WorkerPool) -> float:
    """One in how many frames a sweep needs."""
    centres = all_centres(scan, pool)
    if len(centres) < _FEWEST_FRAMES:
        return 1.0
    intensity = power(scan.probe).sum(axis=0, dtype=float)
    overlap = (
        intensity.sum() ** 2 / np.sum(intensity**2) / _area_per_frame(centres[by_position(centres)])
    )
    thinning = min(overlap / _OVERLAP_KEPT, len(centres) / _FEWEST_VISITED)
    return float(thinning) if thinning > _LEAST_THINNING else 1.0


def evaluate_subset(
    scan: Scan,
    noise: NoiseModel,
    held_out: NDArray[np.bool_],
    thinning: float,
    subpixel: bool,
    pool: WorkerPool,
    rng: np.random.Generator,
) -> Evaluation:
    """`held_out` flags the frames of all ranks. Those not visited get the others' mean errors."""
    centres = all_centres(scan, pool)
    chosen = even_subset(centres, ~held_out, thinning, rng)
    others, corners = (
        ~own_part(chosen, scan, pool),
        replace(scan, centres_px=centres[chosen]).corners(),
    )
    found = evaluate(scan, noise, corners, others, subpixel, pool, rng, SKIPPED)
    found.errors[others] = pool.sum(found.errors.sum(axis=0)) / len(corners)
    return found


def even_subset(
    centres: NDArray, allowed: NDArray, thinning: float, rng: np.random.Generator
) -> NDArray[np.bool_]:
    """The `allowed` frame nearest the middle of each cell of a grid."""
    order = by_position(centres)
    side = np.sqrt(thinning * _area_per_frame(centres[order]))
    order = order[allowed[order]]
    places = centres[order].T / side + rng.random(2)[:, None]
    cells = np.floor(places)
    distances = np.hypot(*(places - cells - 0.5)).round(4)
    cell = (cells[0] - cells[0].min()) * (np.ptp(cells[1]) + 1) + cells[1] - cells[1].min()
    ranked = np.argsort(cell + distances, kind="stable")
    chosen = np.zeros(len(centres), bool)
    chosen[order[ranked[np.diff(cell[ranked], prepend=-1) > 0]]] = True
    return chosen


def _area_per_frame(centres: NDArray) -> float:
    """As if they filled a rectangle evenly, whose variances are a twelfth of its sides squared."""
    variances = np.linalg.eigvalsh(np.cov(centres.T)).clip(0)
    return float(np.prod(np.sqrt(12 * variances) + 1) / len(centres))
