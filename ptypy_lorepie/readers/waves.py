"""A probe or an object from a file. An earlier .ptyr result also states the grid."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import h5py
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..reading import explained
from .arrays import read_array

NEWEST_RESULT_FORMAT = 2


@dataclass(frozen=True, eq=False)
class Wave:
    """A probe or an object. Only an earlier result knows its own grid."""

    values: NDArray
    pixel_size: float | None = None
    origin: NDArray | None = None


def read_wave(path: Path, role: Literal["probe", "object"]) -> Wave:
    """Of a result's several objects or object modes, the first is read."""
    if path.suffix.lower() != ".ptyr":
        return Wave(read_array(path, role))
    with explained(str(path)), path.open("rb") as stream, h5py.File(stream) as file:
        name, pixel_size = check_result(file, path)
        obj, probes = file["content/obj"][name], file["content/probe"]
        probe = probes.get(name, next(iter(probes.values())))
        values = probe["data"][()] if role == "probe" else obj["data"][0]
        return Wave(values.astype(np.complex64), pixel_size, obj["_origin"][()])


def check_result(file: h5py.File, path: Path) -> tuple[str, float]:
    """The name and pixel size of the first object in a .ptyr file, which is refused if unusable."""
    records = [file.get("lorepie"), *file.get("content/runtime/lorepie", {}).values()]
    version = max((record["format_version"][()] for record in records if record), default=0)
    if version > NEWEST_RESULT_FORMAT:
        raise InputError(
            f"{path} has format version {version}, and this ptypy-lorepie reads up to "
            f"{NEWEST_RESULT_FORMAT}. Upgrade ptypy-lorepie."
        )
    if not file.get("content/obj") or not file.get("content/probe"):
        raise InputError(
            f"{path} holds no object and probe under content/. Give a .ptyr result; "
            "Ptypy's must be saved with a kind other than 'fullflat'."
        )
    name, storage = next(iter(file["content/obj"].items()))
    sides = storage["_psize"][()]
    if not np.allclose(sides, sides[0], rtol=1e-5, atol=0):
        raise InputError(
            f"{path} has pixels of {sides[0]:.4g} by {sides[1]:.4g} m. Only square ones can be "
            "read here; open it with Ptypy."
        )
    return name, float(sides[0])
