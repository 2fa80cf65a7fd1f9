"""The check that the frames are counts as they fell, made before anything leans on that."""

import numpy as np

from ..cleaning.frames import CleanFrames
from ..cleaning.statistics import pick_sample
from ..findings import Finding
from ..parallel.pool import WorkerPool
from ..solver.counting import of_frames


def counting_faults(cleaned: CleanFrames, count: int, pool: WorkerPool) -> list[Finding]:
    """Every rank calls this, and gets the same. The scan uses `count` frames."""
    usable = cleaned.usable(count)
    picked = usable[pick_sample(len(usable), cleaned.mask.shape)]
    counting = of_frames(cleaned.frames[np.isin(cleaned.own, picked)], pool)
    return counting.faults("read_noise" in cleaned.detector, has_model=False)
