"""The phases of a result, as float TIFFs that Fiji opens with their scale."""

import io

import tifffile
from numpy.typing import NDArray

from .field import FieldOfView
from .reconstruction import Reconstruction
from .scale import NO_LENGTH_SCALE


def encode_all(result: Reconstruction, field: FieldOfView) -> dict[str, bytes]:
    """The file of each phase that the result has, by its name in `field`."""
    files = {"phase": encode(result, field.phase)}
    if (halves := field.half_phases) is not None:
        files["unfiltered_phase"] = encode(result, halves.mean(axis=0))
        files["half_phases"] = encode(result, halves)
    if result.slices is not None:
        files["slice_phases"] = encode(result, field.slice_phases, result.slice_thickness)
    return files


def encode(result: Reconstruction, phase: NDArray, spacing: float | None = None) -> bytes:
    """`phase` is (row, column), or a stack of such. With a `spacing`, that is a stack in depth."""
    # HyperSpy knows no other length in an ImageJ file than the micron.
    in_pixels = result.geometry.get(NO_LENGTH_SCALE)
    unit, size = ("pixel", result.pixel_size) if in_pixels else ("micron", 1e-6)
    metadata: dict[str, str | float] = {"unit": unit, "axes": "YX", "Info": "phase in radians"}
    metadata |= _placement(result)
    if phase.ndim == 3:
        # ImageJ would set the grey scale of the whole stack by its first slice.
        metadata |= {"min": float(phase.min()), "max": float(phase.max())}
        metadata |= {"axes": "ZYX", "spacing": spacing / size} if spacing else {"axes": "TYX"}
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
    if not len(result.positions):
        return {}
    y, x = (-result.phase_origin / result.pixel_size).tolist()
    # Adding zero turns -0.0 into 0.0.
    placement = {"xorigin": round(x, 6) + 0, "yorigin": round(y, 6) + 0}
    if "step" in result.geometry:
        placement["scan_rotation"] = float(result.geometry.get("rotation", 0))
        placement["scan_transpose"] = int(result.geometry.get("transpose", False))
    return placement
