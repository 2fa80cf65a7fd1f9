"""A mask, a dark or gain frame, a start probe or a start object from a file."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..reading import explained
from .container import Container, listing
from .formats import UnknownFormat, open_file, split_name
from .limits import show_shape
from .stored import Stored
from .tables import read_table
from .zarr_stores import is_store

Role = Literal["mask", "probe", "object", "dark", "gain"]

_NAMES: dict[Role, str] = {
    "mask": r"mask|valid|good|bad",
    "probe": r"probe|illumination",
    "object": r"obj|psi|specimen",
    "dark": r"dark|background",
    "gain": r"gain|flat",
}
_LESSER_NAMES: dict[Role, str] = {"mask": "weight", "object": "phase"}


def read_array(path: str | os.PathLike[str], role: Role) -> NDArray:
    """A real image as stored, a probe as complex (modes, rows, columns), or a 2-D object.

    "file.h5:name" chooses an array by its name.
    """
    return read_named_array(path, role)[0]


def read_named_array(path: str | os.PathLike[str], role: Role) -> tuple[NDArray, str]:
    """Return what `read_array` does, and the array's name in its file, which may be empty."""
    try:
        with opened_arrays(path) as (container, name):
            array = container.named(name) if name else _only(container, role)
            name, label, values = array.name, array.label, array.load()
            if container.kind.startswith("MATLAB") and len(array.sides) == 3:
                values = values.reshape(array.sides)
                if array.sides[2] < array.sides[0]:  # MATLAB's users put the modes last.
                    values = np.moveaxis(values, 2, 0)
    except UnknownFormat:
        table = read_table(path)
        name, label, values = "", table.name, table.numbers(table.numeric_columns)[0]
    values = np.squeeze(values)
    is_real = role not in ("probe", "object")
    if values.dtype.kind not in ("buif" if is_real else "uifc") or not (
        values.ndim == 2 or (values.ndim == 3 and role == "probe")
    ):
        wanted = "(rows, columns) or (modes, rows, columns)" if role == "probe" else "one image"
        numbers = "real numbers" if is_real else "numbers"
        raise InputError(
            f"{label} is {show_shape(values.shape)} of {values.dtype.name}, "
            f"but the {role} must be {wanted} of {numbers}."
        )
    if is_real:
        return np.ascontiguousarray(values), name
    if not np.isfinite(values).all():
        raise InputError(f"{label} holds NaN or infinite values, so it cannot start the {role}.")
    if role == "object" and values.dtype.kind != "c":
        return np.ascontiguousarray(values), name
    return np.array(values, np.complex64, order="C", ndmin=3 if role == "probe" else 2), name


@contextmanager
def opened_arrays(path: str | os.PathLike[str]) -> Iterator[tuple[Container, str]]:
    """The arrays of a file, and the name that `path` gives after a colon."""
    file, name = split_name(path)
    if file.is_dir() and not is_store(file):
        raise InputError(f"{file} is a folder. Give the path of a file.")
    with explained(str(file)), ExitStack() as resources:
        opened = open_file(str(file), file, resources)
        if not isinstance(opened, Container):
            raise InputError(f"{file} holds a detector's frames only. Save the array as .npy.")
        yield opened, name


def _only(container: Container, role: Role) -> Stored:
    if len(container.arrays) == 1:
        return container.arrays[0]
    images = [
        array
        for array in container.arrays
        if len(array.sides) in ((2, 3) if role == "probe" else (2,)) and min(array.sides[-2:]) > 1
    ]
    in_ptyr = f"content/{role.removesuffix('ect')}/[^/]+/data"
    matches = (
        [array for array in container.arrays if re.fullmatch(in_ptyr, array.name)]
        or [array for array in images if array.leaf == role]
        or [array for array in images if re.search(_NAMES[role], array.name.lower())]
    )
    if not matches and role in _LESSER_NAMES:
        matches = [array for array in images if re.search(_LESSER_NAMES[role], array.leaf)]
    unnamed = [a for a in images if not re.search("|".join(_NAMES.values()), a.name.lower())]
    if not matches and len(images) == len(unnamed) == 1 and min(images[0].sides) > 3:
        matches = images
    if len(matches) == 1:
        return matches[0]
    found = f"{len(matches)} arrays that could be" if matches else "no array that is clearly"
    raise InputError(
        f"{container.name} holds {found} the {role}. Name one, as in "
        f"{container.name}:NAME:{listing(matches or container.arrays)}"
    )
