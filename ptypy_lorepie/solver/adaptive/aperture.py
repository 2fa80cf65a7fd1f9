"""The edge of an aperture's image on the detector."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ...model.forward import power
from ...model.scan import FarField, Scan

# As fractions of the disc's brightness.
_DARK, _FULL = 0.125, 0.75
# A Gaussian beam has a quarter of its power within 25% of its typical brightness.
_FLAT_SHARE = 0.6
# With fewer, noise alone dims patches of the disc to below _FULL.
_FEW_ELECTRONS = 50


def dark_field(scan: Scan) -> NDArray[np.bool_]:
    """The pixels outside the probe's aperture. None are, unless its far field is evenly bright."""
    brightness = _brightness(scan)
    return np.zeros((), bool) if brightness is None else brightness < _DARK


def sharpen(scan: Scan, electrons: float = np.inf) -> None:
    """Cut a blurred rim from the probe's far field.

    An aperture has a sharp edge. A soft one comes from the detector's blur and from inelastic
    scattering, and what it holds does not interfere. `electrons` are those in a bright pixel of
    the summed frames, from which the far field may have been taken.
    """
    brightness = _brightness(scan)
    if brightness is None or not isinstance(scan.optics, FarField) or electrons < _FEW_ELECTRONS:
        return
    rim = (brightness > _DARK) & (brightness < _FULL)
    if 2 * ndimage.binary_opening(rim, np.ones((2, 2))).sum() > rim.sum():
        path = scan.optics.propagator()
        scan.probe[:] = path.backward(path.forward(scan.probe) * (brightness >= _FULL))


def _brightness(scan: Scan) -> NDArray | None:
    """The probe's far field over that of its plateau, if it has one."""
    if not isinstance(scan.optics, FarField):
        return None
    path = scan.optics.propagator()
    intensity = ndimage.median_filter(power(path.forward(scan.probe)).sum(axis=0), 3)
    if not intensity.sum() > 0:
        return None
    brightness = intensity / np.average(intensity, weights=intensity / intensity.max())
    plateau = np.abs(brightness - 1) < 0.25
    return brightness if intensity[plateau].sum() > _FLAT_SHARE * intensity.sum() else None
