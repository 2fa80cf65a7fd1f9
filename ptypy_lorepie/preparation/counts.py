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
    frames, converter = cleaned.frames[np.isin(cleaned.own, picked)], cleaned.converter
    if converter.response.gain is not None and not converter.stretch:
        # An overflow can pass for an uneven gain, and evening that out hides the counter's range.
        frames = frames * (converter.placed(converter.response.gain) / cleaned.binning**2)
    counting = of_frames(frames, pool)
    return counting.faults("read_noise" in cleaned.detector, has_model=False)
