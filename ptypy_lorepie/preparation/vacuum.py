"""The disc recorded through vacuum, which gives the probe's aperture but not its phase."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..cleaning.bad_pixels import filled_in
from ..cleaning.frames import CleanFrames
from ..readers import FrameSource
from ..solver.departures import binned
from .probe import best_shift, far_field

_SAMPLED_FRAMES = 64
_ALIKE = 0.8
"""The least likeness to the frames. Sparse counts lower it, and so does a strong specimen."""
_ROUGH = 0.1
"""From so much noise over the disc's brightness on, the mean of neighbours is nearer the truth."""
_DARK_FIELD_SHARE = 1e-3


def is_vacuum(values: NDArray, source: FrameSource, binning: int) -> bool:
    """Whether the images `values` are more like the frames than their far field is."""
    rows, columns = source.frame_shape
    sizes = {(rows, columns): 1, (rows // binning, columns // binning): binning}
    if values.imag.any() or values.shape[1:] not in sizes:
        return False
    picked = np.linspace(0, source.count - 1, min(source.count, _SAMPLED_FRAMES)).astype(int)
    frames = np.nan_to_num(source.read(picked).astype(np.float32), posinf=0, neginf=0)
    mean, pattern = binned(frames.mean(axis=0), sizes[values.shape[1:]]), values.real.mean(axis=0)
    as_counts, as_wave = (
        best_shift(_outline(image), _outline(mean))[1]
        for image in (pattern, np.abs(far_field(pattern)) ** 2)
    )
    return as_counts > max(as_wave, _ALIKE)


def _outline(intensity: NDArray) -> NDArray:
    """The pattern without hot pixels, and without an offset, which all patterns would share."""
    smooth = ndimage.gaussian_filter(intensity.astype(float), 0.7, mode="wrap")
    smooth = np.minimum(smooth, ndimage.percentile_filter(smooth, 75, 7, mode="wrap"))
    return (smooth - np.percentile(smooth, 10)).clip(0)


def aperture_from(pattern: NDArray, cleaned: CleanFrames, frame_shape: tuple[int, int]) -> NDArray:
    """`pattern` cleaned and binned like the frames, and laid on their mean."""
    mean, converter = cleaned.mean_frame, cleaned.unbinned()[0]
    binning = cleaned.binning
    if pattern.shape != frame_shape:
        missing = np.subtract(frame_shape, np.multiply(pattern.shape, binning))
        pattern = np.pad(np.kron(pattern, np.ones((binning, binning))), [(0, n) for n in missing])
    window = converter.convert(pattern[None].astype(np.float32))[0]
    window = filled_in(window, converter.mask).clip(0).astype(float)
    shift = best_shift(np.sqrt(window), np.sqrt(np.kron(mean, np.ones((binning, binning)))))[0]
    aperture = binned(ndimage.shift(window, shift, order=1, mode="grid-wrap"), binning)
    if cleaned.disc is not None and (inside := cleaned.disc.depth_px(mean.shape) > 1).any():
        smooth = ndimage.gaussian_filter(aperture * inside, 2)[inside]
        smooth /= ndimage.gaussian_filter(inside * 1.0, 2)[inside]
        if np.std(aperture[inside] - smooth) > _ROUGH * smooth.mean():
            aperture[inside] = smooth
    # `probe_from_frames` needs a trace in the dark field, where few counts leave none.
    return aperture * (mean.sum() / aperture.sum()) + _DARK_FIELD_SHARE * mean
