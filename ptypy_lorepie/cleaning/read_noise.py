"""Read-out noise makes readings negative, and the solver needs counts of zero or more.

Zeroing only the negative ones would leave a glow that no specimen explains. So each pixel gets the
cut below which its readings add up to nothing, and keeps its mean.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_CUTS = (0, 0.5, 1, 1.5, 2, 2.5, 3, 4)  # In deviations of the noise.
_FINEST_STEP = 0.25  # Likewise.


def mean_keeping_cut(frames: NDArray, deviation: float) -> NDArray[np.float32]:
    """For each pixel of `frames`, whose noise has this `deviation`."""
    cuts = deviation * np.array(_CUTS, np.float32)
    sums = (frames.sum(axis=0, dtype=float, where=frames < cut) for cut in cuts)
    lost = np.array([ndimage.uniform_filter(each, 3) for each in sums])
    # It rises with the cut. Each interval adds the part of itself in which it is still negative.
    rises = np.diff(lost, axis=0)
    parts = np.divide(-lost[:-1], rises, out=1.0 * (lost[:-1] < -1e-6 * deviation), where=rises > 0)
    return np.tensordot(np.diff(cuts), parts.clip(0, 1), 1).astype(np.float32)


def lost_contrast(frames: NDArray, cut: NDArray, deviation: float) -> float:
    """The share of one more electron in the disc that the `cut` takes away, on average.

    Such a frame is the true one times the rest, plus this share of the mean frame. The model adds
    the same as a background, and so keeps the phase's contrast.
    """
    level = ndimage.uniform_filter(frames.mean(axis=0, dtype=float), 3)
    bright = level > level.max() / 2
    if not bright.any():
        return 0.0
    readings, cut = frames[:, bright].astype(np.float32), cut[bright]
    shot = (readings.var(axis=0).mean() - deviation**2) / level[bright].mean()
    electron = max(shot, _FINEST_STEP * deviation)
    less, more = (np.mean(each * (each >= cut)) for each in (readings, readings + electron))
    return float(np.clip(1 - (more - less) / electron, 0, 1))
