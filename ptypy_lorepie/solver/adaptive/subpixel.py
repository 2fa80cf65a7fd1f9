"""Probes at fractions of a pixel."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...model.scan import FarField, Scan

# Odd, so that a whole-pixel position needs no shift. The error left is 0.06 pixels rms.
_SHIFTS_PER_PIXEL = 5


def fractions(scan: Scan) -> NDArray[np.float64]:
    """How far each frame's probe lies from the middle of its patch, in pixels."""
    centres = np.reshape(scan.centres_px, (-1, 2))
    if not isinstance(scan.optics, FarField):
        # Nearer the detector, moving the probe is not the same as moving the object.
        return np.zeros(centres.shape)
    return centres - scan.corners() - np.array(scan.probe.shape[-2:]) // 2


def rounded(shifts: NDArray) -> NDArray[np.float64]:
    """The nearest of a few shifts, so that many frames share one shifted probe."""
    reach = _SHIFTS_PER_PIXEL // 2
    return np.clip(np.round(shifts * _SHIFTS_PER_PIXEL), -reach, reach) / _SHIFTS_PER_PIXEL + 0.0


def shifted(waves: NDArray, shift: NDArray) -> NDArray:
    """`waves` moved by `shift` pixels toward higher rows and columns."""
    for axis, distance in zip((-2, -1), shift, strict=True):
        if distance:
            ramp = np.exp(-2j * np.pi * distance * fft.fftfreq(waves.shape[axis]))
            spectrum = fft.fft(waves, axis=axis)
            spectrum *= (ramp[:, None] if axis == -2 else ramp).astype(waves.dtype)
            waves = fft.ifft(spectrum, axis=axis, overwrite_x=True)
    return waves
