"""The part of an object that is worth showing."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# A scan narrower than this would make no picture, so the probe's own width is added to it.
_LEAST_WIDTH_PX = 4


@dataclass(frozen=True)
class Field:
    wave: NDArray[np.complex64]
    """The box around the scanned area, with the global phase taken off."""
    inside: NDArray[np.bool_]
    outline_px: NDArray[np.float64]
    """Points in `wave` whose convex hull is the scanned area."""


def scanned_field(obj: NDArray, centres_px: NDArray, probe: NDArray) -> Field:
    from ..metrics.area import scanned_area

    outline = np.clip(_outline(obj, centres_px, probe), 0, np.subtract(obj.shape, 1))
    low = np.floor(outline.min(axis=0) + 1e-6).astype(int)
    high = np.ceil(outline.max(axis=0) - 1e-6).astype(int) + 1
    box = obj[low[0] : high[0], low[1] : high[1]]
    inside = scanned_area(outline - low, box.shape)
    mean_phase = np.angle(box[inside].sum(dtype=np.complex128))
    return Field(box * np.complex64(np.exp(-1j * mean_phase)), inside, outline - low)


def _outline(obj: NDArray, centres_px: NDArray, probe: NDArray) -> NDArray[np.float64]:
    if len(centres_px) == 0:
        # Ptypy records no positions by default, but leaves half a window around them.
        margin = np.array(probe.shape[-2:]) // 2
        centres_px = _corners(margin, np.subtract(obj.shape, margin))
    offsets = centres_px - centres_px.mean(axis=0)
    narrow_axis = np.linalg.eigh(offsets.T @ offsets)[1][:, 0]
    if np.ptp(offsets @ narrow_axis) >= _LEAST_WIDTH_PX:
        return centres_px
    reach = np.full(2, max(_probe_radius_px(probe), _LEAST_WIDTH_PX / 2))
    return (centres_px[:, None] + _corners(-reach, reach)).reshape(-1, 2)


def _corners(low: NDArray, high: NDArray) -> NDArray[np.float64]:
    return np.array([(y, x) for y in (low[0], high[0]) for x in (low[1], high[1])], float)


def _probe_radius_px(probe: NDArray) -> float:
    """The radius of an evenly lit disc with the same peakedness."""
    intensity = (np.abs(probe).astype(float) ** 2).sum(axis=0)
    return float(intensity.sum() / np.sqrt(np.pi * (intensity**2).sum()))
