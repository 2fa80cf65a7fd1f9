"""Detector pixels that are wrong in every frame, told from the mean of many."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import ndimage

_STANDARD_ERRORS = 6
_SURE_EVENTS = 25
"""A working pixel that expects so many events sees none about once in 10**11."""
_BAND_PIXELS = 2**18
_SHARPEST_FALL = 0.02
_FRINGE_REACH_PX = 4
_BRIGHTEST_CAUSTIC = 15  # Over its surroundings: speckle passes that once in 10**8 pixels.


def filled_in(image: NDArray, good: NDArray[np.bool_]) -> NDArray:
    """`image` with its gaps filled from the nearest good pixel, and zero beyond the last one."""
    between = np.zeros_like(good)
    for axis in (0, 1):
        after = np.flip(np.logical_or.accumulate(np.flip(good, axis), axis), axis)
        between |= np.logical_or.accumulate(good, axis) & after
    return np.where(between, nearest_good(image, good), 0)


def nearest_good(image: NDArray, good: NDArray[np.bool_]) -> NDArray:
    if good.all():
        return image
    nearest = ndimage.distance_transform_edt(~good, return_distances=False, return_indices=True)
    return image[tuple(nearest)]


def find_bad_pixels(
    mean: NDArray,
    variance: NDArray,
    frames: int,
    gain: float,
    good: NDArray[np.bool_],
    near_field: bool = False,
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The hot and the dead among the `good` pixels. `gain` is what one electron adds."""
    image = nearest_good(mean, good)
    lower, middle, upper = _levels_around(image)
    excess = image - upper
    hot = excess > np.maximum(upper, 4 * (upper - lower))
    hot &= excess > _STANDARD_ERRORS * np.sqrt(variance / frames)
    hot &= (variance == 0) | ~(
        _is_diffraction(image, middle, upper) | _is_zero_order(image, middle)
    )
    if near_field:
        # A structured beam has caustics as narrow as a pixel.
        hot &= (variance == 0) | (image > _BRIGHTEST_CAUSTIC * upper)
    # An error below the frame's average count does no harm, and faint fringes may mimic it.
    matters = float(np.where(hot, middle, image).mean()) / 2
    sure_level = _SURE_EVENTS * gain / frames
    hot &= excess > max(matters, sure_level / 2)
    silent = good & (mean == 0)
    dead = (variance == 0) & (image < lower / 2) & (lower > max(matters, sure_level))
    dead |= _dead_patches(image, silent, max(matters, sure_level))
    dead |= _dead_lines(image, silent, sure_level) | _dead_lines(image.T, silent.T, sure_level).T
    return hot & good, dead & good


def _levels_around(image: NDArray) -> NDArray:
    """The quartiles of each pixel's 5 x 5 surroundings.

    Even on the rim of a small, hard disc the upper one lies inside the disc, while a cluster or a
    line of bad pixels leaves all three alone.
    """
    windows = sliding_window_view(np.pad(image.astype(np.float32), 2, mode="reflect"), (5, 5))
    rows = max(1, _BAND_PIXELS // image.shape[1])
    bands = (windows[first : first + rows] for first in range(0, len(image), rows))
    levels = [np.sort(band.reshape(*band.shape[:2], 25))[..., [7, 12, 17]] for band in bands]
    return np.moveaxis(np.concatenate(levels), -1, 0)


def _is_diffraction(image: NDArray, middle: NDArray, upper: NDArray) -> NDArray[np.bool_]:
    """Sharp peaks and their fringes, as a pinhole or a crystal in a parallel beam makes them.

    A real peak raises the pixels on all four of its sides, and a fringe is dimmer than what it
    surrounds.
    """
    sides = ndimage.minimum_filter(image, footprint=ndimage.generate_binary_structure(2, 1))
    is_peak = (sides > 1.5 * middle) & (sides > _SHARPEST_FALL * image)
    real = np.where(is_peak, image, upper)
    return image < 2 * ndimage.maximum_filter(real, 2 * _FRINGE_REACH_PX + 1)


def _is_zero_order(image: NDArray, middle: NDArray) -> NDArray[np.bool_]:
    """A zone plate's zero order, which is not focused, lands on one pixel, on the optical axis."""
    if not middle.any():
        return np.zeros(image.shape, bool)
    y, x = ndimage.center_of_mass(middle)
    rows, columns = np.ogrid[: image.shape[0], : image.shape[1]]
    return (np.hypot(rows - y, columns - x) < 2) & (image < 2 * middle.max())


def _dead_patches(image: NDArray, silent: NDArray[np.bool_], level: float) -> NDArray[np.bool_]:
    """Patches that never counted, although all the pixels around them are bright."""
    labels, count = ndimage.label(silent, np.ones((3, 3)))
    if count == 0:
        return silent
    dimmest_neighbour = ndimage.minimum_filter(
        np.where(silent, np.inf, image), 3, mode="constant", cval=0
    )
    dim = np.zeros(count + 1, bool)
    dim[labels[dimmest_neighbour <= level]] = True
    return silent & ~dim[labels]


def _dead_lines(image: NDArray, silent: NDArray[np.bool_], level: float) -> NDArray[np.bool_]:
    """Whole rows that never counted between rows that did, like the gaps between chips."""
    totals = image.sum(axis=1)
    dead = np.zeros(image.shape, bool)
    labels, _ = ndimage.label(totals == 0)
    for (gap,) in ndimage.find_objects(labels):
        inner = gap.start > 0 and gap.stop < len(image)
        narrow = gap.stop - gap.start <= len(image) // 8
        if inner and narrow and min(totals[gap.start - 1], totals[gap.stop]) > level:
            dead[gap] = True
    return dead & silent
