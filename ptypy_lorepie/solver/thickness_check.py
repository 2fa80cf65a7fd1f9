"""Whether the residuals of a single slice point to a thick specimen."""

import numpy as np
from scipy import fft, ndimage

from ..model.forward import power
from ..model.scan import FarField, Scan
from ..parallel.pool import WorkerPool
from .slices import depth_of_field_px2, sliced
from .validation import central_part, cropped, departures

_FRAMES, _FEWEST_FRAMES = 128, 30
_FILTERS_PX = (0.6, 1.2, 2.4)
_SURE = 5
"""In standard errors."""
_LEAST_SHARE = 0.6
"""Of the change that one depth of field makes. It grows as the square of the thickness."""


def seems_thick(scan: Scan, pool: WorkerPool, subpixel: bool) -> bool:
    """Whether the frames hold the change that spreading the object along the beam would make.

    Much of that change is a mere smoothing, which a noisy object gains from too. So the frames
    are regressed on it beside the predictions of smoothed objects.
    """
    if len(scan.obj) > 1 or not isinstance(scan.optics, FarField):
        return False
    some = cropped(central_part(scan, pool, _FRAMES), pool)
    depth = depth_of_field_px2(fft.fftshift(power(fft.fft2(scan.probe)).sum(axis=0)))
    smoothed = [ndimage.gaussian_filter(some.obj, (0, width, width)) for width in _FILTERS_PX]
    measured, thin = departures(some, [some.obj, *smoothed], pool, subpixel)
    spread = sliced(some, 2, depth)
    _, (thick,) = departures(spread, [spread.obj], pool, subpixel)
    terms = np.stack([thick - thin[0], thin[0], *(thin[1:] - thin[0]), measured], axis=1)
    products = np.concatenate(pool.gather(terms @ terms.transpose(0, 2, 1))).astype(float)
    if len(products) < _FEWEST_FRAMES:
        return False
    inverse = np.linalg.pinv(products[:, :-1, :-1].sum(axis=0), hermitian=True)
    shares = inverse @ products[:, :-1, -1].sum(axis=0)
    # Frames are independent, and their pixels need not be (Huber's sandwich).
    error = np.linalg.norm(products[:, :-1] @ np.append(-shares, 1) @ inverse[0])

    return bool(shares[0] > max(_SURE * error, _LEAST_SHARE * shares[1]))
