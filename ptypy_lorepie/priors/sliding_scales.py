"""Images, (channel, row, column), on a coarser grid and back."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

COARSENING = 4


def coarsened(images: NDArray) -> NDArray:
    """The means of whole blocks."""
    rows, columns = (side - side % COARSENING for side in images.shape[-2:])
    strips = np.asarray(sum(images[..., n:rows:COARSENING, :columns] for n in range(COARSENING)))
    return np.asarray(sum(strips[..., n::COARSENING] for n in range(COARSENING))) / COARSENING**2


def enlarged(images: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Undo `coarsened` by linear interpolation."""
    for axis in (2, 1):
        last = images.shape[axis] - 1
        place = np.clip((np.arange(shape[axis - 1]) + 0.5) / COARSENING - 0.5, 0, last)
        before = place.astype(int)
        slopes = np.diff(images, axis=axis, append=np.float32(0)).take(before, axis)
        slopes *= (place - before).astype(np.float32).reshape((-1, 1) if axis == 1 else -1)
        images = np.add(slopes, images.take(before, axis), slopes)
    return images


def longer_than(images: NDArray, period: float) -> NDArray:
    """A low pass that keeps `period` pixels and fades out at half of it."""
    down, across = (np.arange(side, dtype=np.float32) / (2 * side) for side in images.shape[1:])
    passed = np.clip(2 - period * np.hypot(down[:, None], across), 0, 1)
    return fft.idctn(fft.dctn(images, axes=(1, 2)) * passed, axes=(1, 2))
