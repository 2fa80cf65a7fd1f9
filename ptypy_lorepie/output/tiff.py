"""The phase, and that of each slice, as float TIFFs that Fiji opens with their scale."""

import io

import tifffile
from numpy.typing import NDArray

from .reconstruction import Reconstruction
from .scale import NO_LENGTH_SCALE


def encode(result: Reconstruction, phase: NDArray) -> bytes:
    """`phase` is (row, column), or (slice, row, column)."""
    # HyperSpy knows no other length in an ImageJ file than the micron.
    in_pixels = result.geometry.get(NO_LENGTH_SCALE)
    unit, size = ("pixel", result.pixel_size) if in_pixels else ("micron", 1e-6)
    metadata: dict[str, str | float] = {"unit": unit, "axes": "YX", "Info": "phase in radians"}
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
