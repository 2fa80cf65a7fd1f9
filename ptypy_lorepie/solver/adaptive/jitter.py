"""How much the whole pattern trembles on the detector from frame to frame.

Stray fields move it by a tenth of a pixel, which at a sharp rim is far more than the counts' noise,
and looks like slow phase. The specimen's share is the same in neighbouring frames, and what the
model misses deforms the disc as much as it moves it. Jitter does neither.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ...model.forward import Detector, ForwardModel, patch_at, shifted, slopes
from ...model.scan import FarField, Scan
from ...parallel.pool import WorkerPool
from ..validation import by_position

_FEWEST_FRAMES = 64
_CLEAR_EXCESS = 2.5
"""Of the shifts' variance over the deformations'. Chance gives under 1.8 with the fewest frames."""


def measure_jitter(some: Scan, detector: Detector, pool: WorkerPool) -> float:
    """`Detector.jitter`, from the residuals of `some` neighbouring frames that were fitted."""
    if not isinstance(some.optics, FarField):
        return 0.0
    model, corners, shifts = ForwardModel.of(some, detector), some.corners(), some.shifts_px()

    def scores(frame: int) -> NDArray:
        probe, mask = shifted(some.probe, shifts[frame]), some.mask(frame)
        patch = patch_at(some.obj, corners[frame], probe.shape)
        expected = model.frame(probe, patch, some.descan_px(corners[frame]))
        down, across = slopes(expected)
        lit = expected**2 / np.sum(expected**2)
        y, x = (axis - np.sum(axis * lit) for axis in np.indices(lit.shape, np.float32))
        changes = np.array([down, across, y * down - x * across, x * down + y * across])
        weighed = changes / (expected + detector.offset) * (True if mask is None else mask)
        information = np.einsum("cyx,cyx->c", weighed, changes) + 1e-30
        found = np.tensordot(weighed, some.frames[frame] - expected) / np.sqrt(information)
        return np.r_[some.centres_px[frame], found, information[:2].mean()]

    own = pool.for_frames(some.probe.shape).map(scores, range(len(corners)))
    rows = np.concatenate(pool.gather(np.reshape(own, (-1, 7))))
    if len(rows) < _FEWEST_FRAMES:
        return 0.0
    rows = rows[by_position(rows[:, :2])]
    neighbours = KDTree(rows[:, :2].round(3)).query(rows[:, :2].round(3), 5)[1][:, 1:]
    differences = rows[:, None, 2:6] - rows[neighbours, 2:6]
    moved, deformed = np.mean(differences.reshape(-1, 2, 2) ** 2, axis=(0, 2))
    if not moved > _CLEAR_EXCESS * deformed:
        return 0.0
    return float((moved / deformed - 1) / rows[:, 6].mean())
