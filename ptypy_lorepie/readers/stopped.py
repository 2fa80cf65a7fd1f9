"""Frames that were never recorded, because the scan was stopped."""

import numpy as np
from numpy.typing import NDArray

from .source import FrameSource

_SAMPLED = 16


def are_blank(source: FrameSource, indices: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Which frames hold one value throughout, as a file does where nothing was written."""
    blank = np.zeros(len(indices), bool)
    for places, frames in source.blocks(indices):
        pixels = frames.reshape(len(frames), -1)
        # These two pass over NaN, unless there is nothing else.
        blank[places] = ~(np.fmin.reduce(pixels, axis=1) < np.fmax.reduce(pixels, axis=1))
    return blank


def is_blank_run(source: FrameSource, indices: NDArray[np.intp]) -> bool:
    """Whether a sample of these frames is all blank. Mostly the last one settles it."""
    sample = np.unique(indices[np.linspace(0, len(indices) - 1, _SAMPLED).astype(int)])
    return all(are_blank(source, part).all() for part in (sample[-1:], sample[:-1]))
