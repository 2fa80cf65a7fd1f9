"""Frames that a program hands over: an array, a lazy or a masked one, or an object around one."""

from contextlib import ExitStack, suppress
from typing import Any

import numpy as np

from ..errors import InputError
from .chunked import Chunked
from .cubes import frames_of
from .source import ArrayFrames, FrameSource, line_of


def frames_in_object(data: Any) -> FrameSource:
    array = _unwrapped(data)
    if not isinstance(getattr(array, "chunks", None), tuple):
        return ArrayFrames(array)
    resources = ExitStack()
    source = frames_of(Chunked("the array", "", array, resources))
    source.line, source.resources = line_of(array.shape[:-2]), resources
    return source


def _unwrapped(data: Any) -> Any:
    """HyperSpy and py4DSTEM keep the array in `.data`, and abTEM in `.array`."""
    if _is_array(data) and hasattr(data, "__array__"):
        return data
    held = [getattr(data, name) for name in ("data", "array") if hasattr(data, name)]
    for inner in (*held, data):
        if _is_array(inner) and len(inner.shape) > 1 and np.dtype(inner.dtype).kind != "O":
            return inner
    array = np.asarray(data)
    if array.dtype.kind == "O":
        raise InputError(
            f"The data are of type {type(data).__name__}, which is no array of numbers. "
            "Give the frames as a NumPy array, or the path of their file."
        )
    return array


def _is_array(data: Any) -> bool:
    """Whether it has a shape, and a type that NumPy knows."""
    with suppress(AttributeError, TypeError):
        np.dtype(data.dtype)
        return hasattr(data, "shape")
    return False
