"""The phase as a float TIFF that Fiji and HyperSpy open with its scale."""

import io

import tifffile

from .reconstruction import Reconstruction
from .scale import NO_LENGTH_SCALE


def encode(result: Reconstruction) -> bytes:
    # HyperSpy knows no other length in an ImageJ file than the micron.
    in_pixels = result.geometry.get(NO_LENGTH_SCALE)
    unit, size = ("pixel", result.pixel_size) if in_pixels else ("micron", 1e-6)
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        result.phase,
        imagej=True,
        resolution=(size / result.pixel_size,) * 2,
        metadata={"unit": unit, "axes": "YX", "Info": "phase in radians"},
    )
    return buffer.getvalue()
