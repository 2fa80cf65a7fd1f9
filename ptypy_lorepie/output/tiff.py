"""The phase, and that of each slice, as float TIFFs that Fiji opens with their scale."""

import io

import numpy as np
import tifffile
from numpy.typing import NDArray

from .field import scanned_field
from .reconstruction import Reconstruction
from .scale import NO_LENGTH_SCALE


def encode(result: Reconstruction, phase: NDArray) -> bytes:
    """`phase` is (row, column), or (slice, row, column)."""
    # HyperSpy knows no other length in an ImageJ file than the micron.
    in_pixels = result.geometry.get(NO_LENGTH_SCALE)
    unit, size = ("pixel", result.pixel_size) if in_pixels else ("micron", 1e-6)
    metadata: dict[str, str | float] = {"unit": unit, "axes": "YX", "Info": "phase in radians"}
    metadata |= _placement(result)
    if phase.ndim == 3 and result.slice_thickness:
        # ImageJ would set the grey scale of the whole stack by its first slice.
        metadata |= {"min": float(phase.min()), "max": float(phase.max())}
        metadata |= {"axes": "ZYX", "spacing": result.slice_thickness / size}
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        phase,
        imagej=True,
        resolution=(size / result.pixel_size,) * 2,
        metadata=metadata,
    )
    return buffer.getvalue()


def _placement(result: Reconstruction) -> dict[str, float]:
    """Where the image lies under the scan, so that it can start another run.

    ImageJ's origin is the pixel at which the coordinates are zero.
    """
    centres = result.centres_px
    if not len(centres):
        return {}
    outline = scanned_field(result.obj, centres, result.probe).outline_px
    corner = np.round(centres.mean(axis=0) - outline.mean(axis=0))
    y, x = (-result.origin / result.pixel_size - corner).tolist()
    placement = {"xorigin": round(x, 6), "yorigin": round(y, 6)}
    if "step" in result.geometry:
        placement["scan_rotation"] = float(result.geometry.get("rotation", 0))
        placement["scan_transpose"] = int(result.geometry.get("transpose", False))
    return placement
