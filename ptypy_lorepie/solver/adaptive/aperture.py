"""The image of the probe's aperture on the detector."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ...model.forward import power
from ...model.scan import FarField, Scan

DARK = 0.125
"""As a fraction of the disc's brightness."""
# A Gaussian beam has a quarter of its power within 25% of its typical brightness.
_FLAT_SHARE = 0.6
_FLAT_SHARE_OF_A_BLURRED_DISC = 0.45


def far_field(scan: Scan) -> NDArray:
    """The intensity of the probe alone, before any blur."""
    assert isinstance(scan.optics, FarField)
    return power(scan.optics.propagator().forward(scan.probe)).sum(axis=0)


def brightness(scan: Scan, smoothing_px: float = 0.0) -> NDArray | None:
    """The probe's far field over that of its plateau. None unless it has one."""
    if not isinstance(scan.optics, FarField):
        return None
    intensity = far_field(scan)
    if smoothing_px:
        intensity = ndimage.gaussian_filter(intensity, smoothing_px, mode="wrap")
    else:
        intensity = ndimage.median_filter(intensity, 3)
    if not intensity.sum() > 0:
        return None
    relative = intensity / np.average(intensity, weights=intensity / intensity.max())
    plateau = np.abs(relative - 1) < 0.25
    least = _FLAT_SHARE_OF_A_BLURRED_DISC if smoothing_px else _FLAT_SHARE
    return relative if intensity[plateau].sum() > least * intensity.sum() else None
