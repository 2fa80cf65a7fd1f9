"""The phase as a float TIFF that Fiji and HyperSpy open with its scale."""

import io

import tifffile

from .result import Result
from .scale import NO_LENGTH_SCALE, length_unit


def encode(result: Result) -> bytes:
    phase = result.phase
    if result.geometry.get(NO_LENGTH_SCALE):
        unit, metres = "pixel", result.pixel_size
    else:
        unit, metres = length_unit(result.pixel_size * max(phase.shape), ("nm", "um", "mm"))
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        phase,
        imagej=True,
        resolution=(metres / result.pixel_size,) * 2,
        metadata={"unit": unit, "axes": "YX", "Info": "phase in radians"},
    )
    return buffer.getvalue()
