"""A crystal that is in step with the scan draws the same fringes in every frame.

A start probe that is taken from the mean frame holds them. The object then lacks those of its
frequencies that are the raster's, and shows the raster's negative. No fit can tell, since
probe * f and object / f give the same frames for any f with the raster's period (Thibault et al.,
Ultramicroscopy 109, 338, 2009). But an aperture does not have just such fringes by chance.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ...model.forward import power
from ...model.scan import FarField, Scan

_MOST_FREQUENCIES = 60
_PIXELS_PER_FREQUENCY = 16
"""Four for each of its four unknowns."""
_IN_STEP = 0.5
"""The least |mean exp(2 pi i k.position)| at a frequency k of the raster."""
_LEAST_F_RATIO = 8.0
_LEAST_EXPLAINED = 0.7
"""Of the disc's unevenness, less its noise. A real aperture's or detector's is of other kinds."""


def remove_lattice_fringes(scan: Scan, centres_px: NDArray, electrons: float) -> bool:
    """Take them from the probe's far field, if they are most of what makes its disc uneven."""
    if not isinstance(scan.optics, FarField):
        return False
    path, probe = scan.optics.propagator(), scan.probe[0]
    far_field = path.forward(probe)
    intensity = power(far_field).astype(float)
    blurred = ndimage.gaussian_filter(intensity, 1)
    disc = ndimage.binary_fill_holes(blurred > np.average(blurred, weights=blurred**2) / 3)
    disc = ndimage.binary_erosion(disc)
    y, x = np.nonzero(disc)
    most = min(_MOST_FREQUENCIES, len(y) // _PIXELS_PER_FREQUENCY)
    if not most:
        return False
    reach = np.array([np.ptp(y), np.ptp(x)]) / disc.shape  # Beyond that, no two discs overlap.
    frequencies = _raster_frequencies(centres_px, reach.max())[:most]
    if not len(frequencies):
        return False

    # To first order, an object 1 + c exp(2 pi i k.r) adds 2 Re(c conj(P) F[probe exp(2 pi i k.r)]).
    even = path.backward(far_field / (np.abs(far_field) + 1e-30) * ndimage.binary_dilation(disc))
    unit, fringes = path.forward(even)[disc].conj(), []
    for k in (*frequencies, *-frequencies):
        ramps = (np.exp(2j * np.pi * f * np.arange(n)) for f, n in zip(k, disc.shape, strict=True))
        beat = unit * path.forward(even * np.outer(*ramps).astype(even.dtype))[disc]
        fringes += [beat.real, beat.imag]
    y, x = (y - y.mean()) / np.ptp(y), (x - x.mean()) / np.ptp(x)
    smooth = np.linalg.qr(np.stack([y**0, y, x, y * y, y * x, x * x], axis=1))[0]
    values, design = intensity[disc], np.array(fringes, float).T
    uneven, design = (each - smooth @ (smooth.T @ each) for each in (values, design))
    fitted = design @ np.linalg.lstsq(design, uneven, rcond=1e-2)[0]

    explained, total = np.mean(fitted**2), np.mean(uneven**2)
    chance = (total - explained) * len(fringes) / (len(values) - len(fringes))
    signal = total - values.mean() ** 2 / electrons
    if not explained > max(_LEAST_F_RATIO * chance, _LEAST_EXPLAINED * signal):
        return False
    gain = np.ones(disc.shape, np.float32)
    gain[disc] = np.sqrt(np.clip(1 - fitted / np.maximum(values, values.mean() / 10), 0, None))
    scan.probe[:] = path.backward(path.forward(scan.probe) * gain)
    return True


def _raster_frequencies(centres: NDArray, reach: float) -> NDArray:
    """One of each pair +-k up to `reach`, in cycles per pixel, from the lowest up."""
    offsets = centres - centres[np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()]
    offsets = offsets[np.argsort(np.linalg.norm(offsets, axis=1).round(3), kind="stable")]
    offsets = offsets[offsets.any(axis=1)]
    if not len(offsets):
        return np.zeros((0, 2))
    across = offsets[np.abs(offsets @ (offsets[0, ::-1] * (1, -1))) > offsets[0] @ offsets[0] / 4]
    if not len(across):
        return np.zeros((0, 2))
    orders = np.mgrid[0:7, -6:7].reshape(2, -1).T[7:]
    frequencies = orders @ np.linalg.inv([offsets[0], across[0]]).T
    frequencies = frequencies[np.argsort(np.hypot(*frequencies.T).round(6), kind="stable")]
    in_step = np.abs(np.exp(2j * np.pi * frequencies @ offsets[:1000].T).mean(axis=1)) > _IN_STEP
    return frequencies[in_step & (np.hypot(*frequencies.T) < reach)]
