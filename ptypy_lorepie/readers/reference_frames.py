"""Dark and gain frames: one image, or a stack in any format that scans come in."""

import os
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..findings import flag
from .arrays import read_array
from .formats import open_frames, split_name


def read_reference(given: Any, role: Literal["dark", "gain"]) -> NDArray[np.float64]:
    """The mean of the frames in an array or under a path."""
    if not isinstance(given, str | os.PathLike):
        frames = np.asarray(given)
        if frames.ndim < 2 or frames.dtype.kind not in "buif" or not frames.size:
            raise InputError(f"{flag(role)} must be an image or a stack of them, of real numbers.")
        return frames.mean(axis=tuple(range(frames.ndim - 2)), dtype=float)
    try:
        return read_array(given, role).astype(float)
    except InputError as as_image:
        try:
            with open_frames(given) as source:
                return source.mean()
        except InputError as as_stack:
            raise (as_stack if split_name(given)[0].is_dir() else as_image) from None
