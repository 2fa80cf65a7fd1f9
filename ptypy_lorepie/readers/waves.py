"""A probe or an object from a file. An earlier .ptyr result also states the grid."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import h5py
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..reading import explained, too_new
from .arrays import opened_arrays, read_array
from .formats import open_frames

NEWEST_RESULT_FORMAT = 2
_MOST_FRAMES = 4096


@dataclass(frozen=True, eq=False)
class Wave:
    """A probe or an object. Only an earlier result knows its own grid."""

    values: NDArray
    pixel_size: float | None = None
    origin: NDArray | None = None


def read_wave(path: Path, role: Literal["probe", "object"]) -> Wave:
    """Of a result's several objects or object modes, the first is read."""
    if path.suffix.lower() != ".ptyr":
        try:
            return Wave(read_array(path, role))
        except InputError:
            if role == "probe" and (mean := _mean_frame(path)) is not None:
                return Wave(mean)
            raise
    with opened(path) as file:
        if role == "probe" and file.get("content/probe") and not file.get("content/obj"):
            probe = next(iter(file["content/probe"].values()))
            return Wave(probe["data"][()].astype(np.complex64), float(probe["_psize"][0]))
        obj, probe = result_storages(file, path)
        values = probe["data"][()] if role == "probe" else obj["data"][0]
        return Wave(values.astype(np.complex64), float(obj["_psize"][0]), obj["_origin"][()])


def _mean_frame(path: Path) -> NDArray | None:
    """Of a detector's file or a scan, which may have been recorded through vacuum."""
    with suppress(InputError), open_frames(path) as source:
        if source.scan_shape is None and not _is_detectors(path):
            return None
        blocks = source.blocks(np.arange(min(source.count, _MOST_FRAMES)))
        total = sum(frames.sum(axis=0, dtype=float) for _, frames in blocks)
        return np.asarray(total) / min(source.count, _MOST_FRAMES)
    return None


def _is_detectors(path: Path) -> bool:
    """A file of named arrays is not. If it has no clear probe, its frames are no guess for one."""
    with suppress(InputError), opened_arrays(path):
        return False
    return True


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Read an HDF5 file. Whatever goes wrong in the block is put down to the file."""
    with explained(str(path)), path.open("rb") as stream, h5py.File(stream) as file:
        yield file


def result_storages(file: h5py.File, path: Path) -> tuple[h5py.Group, h5py.Group]:
    """The first object in a .ptyr file, and its probe. The file is refused if unusable."""
    records = [file.get("lorepie"), *file.get("content/runtime/lorepie", {}).values()]
    version = max((record["format_version"][()] for record in records if record), default=0)
    if version > NEWEST_RESULT_FORMAT:
        raise too_new(version, NEWEST_RESULT_FORMAT, path)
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
    probes = file["content/probe"]
    return storage, probes.get(name, next(iter(probes.values())))
