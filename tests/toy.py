"""Small problems for the solver, made without the package's own simulator."""

import numpy as np
from scipy import ndimage

from ptypy_lorepie.model.instrument import Estimate
from ptypy_lorepie.model.scan import FarField, Scan


def noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def toy_scan(shape=(32, 32), side=3, step=5, modes=1, dtype=np.float32, seed=0):
    """A scan with a rough start, and its true object. No detector pixel is nearly dark."""
    rng = np.random.default_rng(seed)
    corners = step * np.mgrid[:side, :side].reshape(2, -1).T
    extent = tuple(corners.max(0) + shape)
    truth = np.exp(3j * ndimage.gaussian_filter(rng.normal(size=extent), 3))
    y, x = np.ogrid[: shape[0], : shape[1]]
    envelope = np.exp(-8 * ((y / shape[0] - 0.5) ** 2 + (x / shape[1] - 0.5) ** 2))
    probe = 6 * envelope * noise(rng, modes, *shape) / modes**0.5
    waves = [probe * truth[y : y + shape[0], x : x + shape[1]] for y, x in corners]
    intensity = (np.abs(np.fft.fft2(waves, norm="ortho")) ** 2).sum(1)
    frames = rng.poisson(np.fft.fftshift(intensity, (1, 2))).clip(0, 127).astype(dtype)
    scan = Scan(
        frames,
        (corners + np.array(shape) // 2).astype(float),
        (probe * (1 + 0.05 * noise(rng, *probe.shape))).astype(np.complex64),
        (np.exp(2.5j) * (1 + 0.05 * noise(rng, 1, *extent))).astype(np.complex64),
        FarField.centred(shape),
    )
    return scan, truth


def give(scan, **terms):
    """Put those terms that are not None into the scan's instrument."""
    scan.instrument.terms |= {k: Estimate(v, "given") for k, v in terms.items() if v is not None}
    return scan


def relative_error(found, expected):
    return np.linalg.norm(np.ravel(found) - np.ravel(expected)) / np.linalg.norm(np.ravel(expected))
