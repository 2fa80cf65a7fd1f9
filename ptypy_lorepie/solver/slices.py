"""A thick specimen as slices: how many it needs, and a scan that holds them."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..model.forward import power
from ..model.instrument import Estimate
from ..model.scan import Scan
from ..priors.phase import phasor, relative_phase

MOST_SLICES = 64
_SLICES_PER_DEPTH = 2
"""Two samples in the finest period along the beam that two rays within the angle can make."""
_ENCLOSED_COUNTS = 0.9
_DEEPEST_DIP = 0.5 * np.pi
"""Below the mean. What seems to lie deeper is a column whose phase has passed pi."""


def depth_of_field_px2(mean_frame: NDArray) -> float:
    """wavelength / angle^2, as a `fresnel` distance, for the angle that holds most of the counts.

    That is the aperture's for a light specimen. Heavy columns scatter further, and focus the beam
    within a shorter depth.
    """
    y, x = (fft.fftshift(fft.fftfreq(side)) for side in mean_frame.shape)
    mean_frame = mean_frame - mean_frame.min()
    squared = (y[:, None] ** 2 + x**2).ravel()
    order = np.argsort(squared)
    enclosed = np.cumsum(mean_frame.ravel()[order])
    reach = squared[order[np.searchsorted(enclosed, _ENCLOSED_COUNTS * enclosed[-1])]]
    return _ENCLOSED_COUNTS / max(reach, 1 / mean_frame.size)


def probe_depth_of_field(scan: Scan) -> float:
    """That of the scan's probe, as a length."""
    far_field = fft.fftshift(power(fft.fft2(scan.probe)).sum(axis=0))
    return depth_of_field_px2(far_field) / scan.px2_per_metre


def slices_needed(thickness: float, depth: float) -> int:
    return math.ceil(_SLICES_PER_DEPTH * thickness / depth)


def logarithm(layers: NDArray) -> NDArray:
    """Of each layer, with the turns of its columns put back."""
    logs = np.empty_like(layers)
    for wave, out in zip(layers, logs, strict=True):
        phase, reference = relative_phase(wave)
        phase[phase < -_DEEPEST_DIP] += 2 * np.pi
        out.real, out.imag = np.log(np.abs(wave) + 1e-30), phase + np.angle(reference)
    return logs


def shared_among(layers: NDArray, count: int) -> NDArray:
    """A thin object of one mode, or the product of slices, as `count` equal slices."""
    if count == len(layers) == 1:
        return layers
    share = logarithm(layers).sum(axis=0, keepdims=True) / count
    return np.repeat(np.exp(share.real) * phasor(share.imag), count, axis=0).astype(layers.dtype)


def as_columns(scan: Scan, count: int | None = None) -> Scan:
    """With slices that are all alike, and have the same product. There may be another `count`."""
    count, instrument = count or scan.slices, scan.instrument
    if count != scan.slices:
        instrument = instrument.copy(slices=Estimate(count, "assumed"))
    return replace(scan, obj=shared_among(scan.obj, count), instrument=instrument)


def sliced(scan: Scan, count: int, thickness: float) -> Scan:
    """The thin `scan` with its object shared evenly among `count` slices."""
    instrument = scan.instrument.copy(thickness=Estimate(thickness, "assumed"))
    return as_columns(replace(scan, instrument=instrument), count)


def projected(scan: Scan) -> NDArray:
    """The object's modes, or the product of its slices as one mode."""
    return scan.obj.prod(axis=0, keepdims=True) if scan.slices > 1 else scan.obj


def depth_terms(layers: NDArray, axis: int = 0) -> NDArray:
    """The orthonormal DCT along the beam. Its first term is the projection over sqrt(slices).

    The slices' effects on a frame are much alike, and those of these terms nearly independent.
    """
    return _along(_cosines(layers.shape[axis]), layers, axis)


def from_depth_terms(terms: NDArray) -> NDArray:
    return _along(_cosines(len(terms)).T, terms, 0)


def _cosines(count: int) -> NDArray:
    return fft.dct(np.eye(count, dtype=np.float32), axis=0, norm="ortho")


def _along(matrix: NDArray, array: NDArray, axis: int) -> NDArray:
    return (matrix @ array.reshape(*array.shape[: axis + 1], -1)).reshape(array.shape)
