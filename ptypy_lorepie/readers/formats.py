"""Which reader opens which file."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .failures import explained
from .memory import ArrayFrames
from .source import FrameSource


def open_frames(data: Any, *, dataset: str | None = None) -> FrameSource:
    """The frames in a file or an array."""
    if not isinstance(data, str | os.PathLike):
        return ArrayFrames(data if hasattr(data, "shape") else np.asarray(data))
    path = Path(data).expanduser()
    with explained(str(path)):
        if path.suffix.lower() == ".npy":
            return ArrayFrames(np.load(path, mmap_mode="r"), str(path))
        import h5py

        file = h5py.File(path)
        names: list[str] = []
        file.visit(names.append)
        cubes = [name for name in names if getattr(file[name], "ndim", 0) > 2]
        if dataset is None and len(cubes) != 1:
            raise InputError(f"{path} holds the cubes {cubes}. Choose one with --dataset.")
        source = ArrayFrames(file[dataset or cubes[0]], str(path))
        source.resources.enter_context(file)
        return source
