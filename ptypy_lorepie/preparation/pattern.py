"""Whether the frames look like diffraction patterns at all."""

import numpy as np
from scipy import ndimage

from ..cleaning.frames import CleanFrames
from ..model.geometry import Geometry

_LEAST_CONTRAST = 2.0
"""Of a far field's brightest part over its faintest tenth. Real ones have hundreds."""


def pattern_warnings(cleaned: CleanFrames, geometry: Geometry, has_probe: bool) -> list[str]:
    """X-rays need no disc, and a given probe may have any shape. But no far field is level."""
    if cleaned.disc is not None:
        return []
    good, size = cleaned.mask, 1 + len(cleaned.mask) // 16
    smooth, share = (
        ndimage.uniform_filter(each, size)[good] for each in (cleaned.mean_frame * good, good * 1.0)
    )
    levels = smooth / share
    if levels.max() < _LEAST_CONTRAST * np.quantile(levels, 0.1):
        return [
            "The frames show no disc or other diffraction pattern: their mean is nearly uniform. "
            "They may be constant, dark frames, noise or images of the specimen, or the file may "
            "have the detector's axes first. Check the file and --dataset."
        ]
    if geometry.xray or geometry.in_pixels or has_probe:
        return []
    return [
        "The frames show no bright-field disc, from which an electron probe is built. Check that "
        "they are diffraction patterns, with the detector's axes last. If the disc overfills the "
        "detector or the beam is shaped, give --probe. If these are X-rays, give --xray."
    ]
