"""A probe or an object from a file. An earlier result or its TIFF also states the grid."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import h5py
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..findings import flag
from ..reading import explained, too_new
from ..units import unit_of
from .arrays import opened_arrays, read_array
from .formats import open_frames
from .limits import check_array

NEWEST_RESULT_FORMAT = 3
_MOST_FRAMES = 4096


@dataclass(frozen=True, eq=False)
class Wave:
    """A probe or an object. Only an earlier result knows its own grid."""

    values: NDArray
    pixel_size: float | None = None
    origin: NDArray | None = None
    is_phase: bool = False
    """Whether it was given as real numbers, which tell nothing of the amplitude."""
    orientation: tuple[float, bool] | None = None
    """The rotation and transposition of the raster that it was made from."""


def read_wave(path: Path, role: Literal["probe", "object"]) -> Wave:
    """Of a result's several objects or object modes, the first is read."""
    if path.suffix.lower() != ".ptyr":
        try:
            calibrated = _calibrated_tiff(path) if role == "object" else None
            return calibrated or Wave(read_array(path, role))
        except InputError:
            if role == "probe" and (mean := _mean_frame(path)) is not None:
                return Wave(mean)
            raise
    with opened(path) as file:
        held = [kind for kind in ("probe", "obj") if file.get(f"content/{kind}")]
        if len(held) == 1:
            return _lone_wave(file[f"content/{held[0]}"], path, role)
        obj, probe = result_storages(file, path)
        values = probe["data"][()] if role == "probe" else obj["data"][0]
        return Wave(values.astype(np.complex64), float(obj["_psize"][0]), obj["_origin"][()])


def _lone_wave(storages: h5py.Group, path: Path, role: Literal["probe", "object"]) -> Wave:
    """Beamlines hand out a probe without its object, and at times without its grid."""
    held = "probe" if storages.name.endswith("probe") else "object"
    if held != role:
        raise InputError(f"{path} holds no {role}, only the {held}. Give it as {flag(held)}.")
    storage = next(iter(storages.values()))
    values = storage["data"][()].astype(np.complex64)
    pixel_size = _square_pixel(storage, path) if "_psize" in storage else None
    if role == "probe":
        return Wave(values, pixel_size)
    origin = storage["_origin"][()] if pixel_size and "_origin" in storage else None
    return Wave(values.reshape(-1, *values.shape[-2:])[0], pixel_size, origin)


def _calibrated_tiff(path: Path) -> Wave | None:
    """An image with ImageJ's scale, as `output.tiff` writes it. It may lack an origin."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return None
    import tifffile

    from .images import imagej_unit

    with explained(str(path)), tifffile.TiffFile(path) as file:
        stated = file.imagej_metadata or {}
        kind, size = unit_of(imagej_unit(file)) or (None, 0)
        page, series = file.pages.first, file.series[0]
        if kind not in ("length", "pixel") or series.dtype.kind != "f":
            return None
        check_array(str(path), series.shape, series.dtype.itemsize)
        values, per_unit = series.asarray(), page.resolution
    if not (per_unit[0] > 0 and math.isclose(*per_unit, rel_tol=1e-3)):
        raise InputError(f"{path} has oblong pixels. Give an object with square ones.")
    if values.ndim == 3 and "spacing" in stated:
        values = values.sum(axis=0)
    pixel_size, origin, orientation = size / per_unit[0], None, None
    if "xorigin" in stated and "yorigin" in stated:
        origin = -pixel_size * np.array([stated["yorigin"], stated["xorigin"]], float)
    if "scan_rotation" in stated:
        orientation = float(stated["scan_rotation"]), bool(stated.get("scan_transpose"))
    return Wave(values, pixel_size, origin, orientation=orientation)


def _square_pixel(storage: h5py.Group, path: Path) -> float:
    sides = np.ravel(storage["_psize"][()])
    if not np.allclose(sides, sides[0], rtol=1e-5, atol=0):
        raise InputError(
            f"{path} has pixels of {sides[0]:.4g} by {sides[1]:.4g} m. Only square ones can be "
            "read here; open it with Ptypy."
        )
    return float(sides[0])


def _mean_frame(path: Path) -> NDArray | None:
    """The mean of a detector's file or a scan, which may have been recorded through vacuum."""
    with suppress(InputError), open_frames(path) as source:
        if source.scan_shape or _is_detectors(path):
            return source.mean(_MOST_FRAMES)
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
    _square_pixel(storage, path)
    probes = file["content/probe"]
    return storage, probes.get(name, next(iter(probes.values())))
