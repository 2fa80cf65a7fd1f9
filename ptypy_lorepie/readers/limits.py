"""Sizes that no real scan has, refused from the header alone."""

import math
from collections.abc import Sequence

from ..errors import InputError
from ..findings.readers import show_shape

MAX_FRAME_SIDE = 8192
MAX_FRAMES = 4096 * 4096
MAX_ARRAY_BYTES = 2**31
"""The limit for what is read whole: a mask, a probe, an object or a table of positions."""
BLOCK_BYTES = 16 * 2**20
"""How much a reader holds at a time, beside the frames that it hands over."""


def check_cube(name: str, count: int, frame_shape: Sequence[int]) -> None:
    claim = f"{count:,} frames of {show_shape(frame_shape)} pixels"
    if count < 1 or min(frame_shape) < 1:
        raise InputError(f"{name} is empty: it holds {claim}. Check that the scan was saved.")
    if count > MAX_FRAMES or max(frame_shape) > MAX_FRAME_SIDE:
        raise InputError(
            f"{name} claims {claim}; the limits are {MAX_FRAMES:,} frames and {MAX_FRAME_SIDE:,} "
            "pixels a side. Its header is probably damaged: copy or export the file again."
        )


def check_array(name: str, shape: Sequence[int], itemsize: int) -> None:
    size = math.prod(int(side) for side in shape) * itemsize
    if size > MAX_ARRAY_BYTES or min(shape, default=0) < 0:
        raise InputError(
            f"{name} claims {show_shape(shape)} values ({size:,} bytes); the limit for a mask, "
            f"probe, object or position table is {MAX_ARRAY_BYTES:,} bytes. Is it the right file?"
        )
