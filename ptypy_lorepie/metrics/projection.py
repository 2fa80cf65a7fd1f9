"""The phase of a thick specimen, which may change by many turns from one pixel to the next.

The product of the slices has lost those turns, so each slice is unwrapped by itself.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .unwrapping import unwrapped_phase

ROOT = 64
"""This root of any specimen is a weak phase object, which can be shifted and resampled."""


def slice_phases(slices: NDArray, inside: NDArray[np.bool_]) -> NDArray[np.floating]:
    """The unwrapped phase of each slice, about its mean wave among the pixels `inside`."""
    means = np.angle(slices[:, inside].sum(axis=1, dtype=np.complex128))
    levelled = slices * np.exp(-1j * means).astype(np.complex64)[:, None, None]
    return _with_tips_raised(np.array([unwrapped_phase(wave, inside) for wave in levelled]))


def _with_tips_raised(phases: NDArray) -> NDArray:
    """In one slice, a column one pixel wide that passes pi looks like a pit. The next slice tells.

    A pit gains a turn if it is over pi below a neighbour in depth, and lies in raised ground.
    """
    ring = np.ones((1, 3, 3), np.float32) / 8
    ring[0, 1, 1] = 0
    ground = np.median(phases, axis=(1, 2), keepdims=True)
    in_a_hill = ndimage.correlate(phases, ring) > np.maximum(ground, phases + np.pi / 2)
    for _ in phases[1:]:
        wrapped = in_a_hill & (ndimage.maximum_filter1d(phases, 3, axis=0) - phases > np.pi)
        if not wrapped.any():
            break
        phases[wrapped] += 2 * np.pi
        in_a_hill &= ~wrapped
    return phases


def weak_root(image: NDArray, inside: NDArray[np.bool_]) -> NDArray[np.complex64]:
    """The `ROOT`-th root of a wave, of the product of slices, or of exp(i real phase)."""
    if is_unwrapped(image):
        return np.exp(1j * image / ROOT).astype(np.complex64)
    slices = (image if np.iscomplexobj(image) else np.exp(1j * image)).reshape(-1, *inside.shape)
    phase, modulus = slice_phases(slices, inside).sum(axis=0), np.abs(slices).prod(axis=0)
    return (modulus ** (1 / ROOT) * np.exp(1j * phase / ROOT)).astype(np.complex64)


def is_unwrapped(image: NDArray) -> bool:
    """Whether it is a real phase that spans more than a wrapped one can."""
    return not np.iscomplexobj(image) and np.ptp(image) > 2 * np.pi + 1e-3
