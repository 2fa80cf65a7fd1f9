"""Zarr stores of format 2 or 3, as folders or zipped, and the scales that they keep.

The zarr package reads the values. The store's JSON is read here first, since a codec that it names
could unpickle, and since one array that zarr cannot open, such as HyperSpy's texts, would hide all.
"""

import json
import math
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..findings import Finding
from ..findings import readers as found
from ..reading import import_extra
from . import records
from .chunked import Chunked
from .container import Container
from .header import Header
from .scales import Axis, axis_along, electron_beam, positive
from .source import FrameSource
from .stored import Stored
from .writers import stamp, unchanged

_MARKS = (".zarray", ".zgroup", "zarr.json")
_NUMERIC = re.compile(r"[<>|][biufc]\d+|bool|(u?int|float|complex)\d+")


def is_store(path: Path) -> bool:
    """Whether this is a Zarr folder, which stands for one file."""
    return any(os.path.isfile(path / mark) for mark in _MARKS)  # noqa: PTH113


def is_zipped_store(path: Path) -> bool:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return any(name.rpartition("/")[2] in _MARKS for name in archive.namelist())
    return False


class ZarrStore(Container):
    def __init__(self, name: str, path: Path, resources: ExitStack) -> None:
        zarr = import_extra("zarr", f"The Zarr store {name}", extra="zarr")
        # A store of a named kind cannot take a path for an address.
        if path.is_dir():
            resources.enter_context(unchanged(name, lambda: _stamps(path)))
            local = getattr(zarr.storage, "LocalStore", None) or zarr.storage.DirectoryStore
            store, keys = local(str(path)), list(_keys_in_folder(path))
            root: Path | zipfile.Path = path
        else:
            store = resources.enter_context(zarr.storage.ZipStore(str(path), mode="r"))
            archive = resources.enter_context(zipfile.ZipFile(path))
            root, keys = zipfile.Path(archive), list(set(archive.namelist()))
        self._attributes: dict[str, dict[str, Any]] = {}
        self._dimensions: dict[str, Sequence[str | None]] = {}
        arrays = []
        for key in sorted(key for key in keys if key.rpartition("/")[2] in (*_MARKS, ".zattrs")):
            (node, _, file), document = key.rpartition("/"), json.loads((root / key).read_bytes())
            if file == "zarr.json" and zarr.__version__.startswith("2."):
                raise InputError(f"{name} is in Zarr's format 3. Run: pip install --upgrade zarr")
            stated = document if file == ".zattrs" else document.get("attributes") or {}
            self._attributes.setdefault(node, {}).update(stated)
            if names := stated.get("_ARRAY_DIMENSIONS") or document.get("dimension_names"):
                self._dimensions[node] = names
            if file != ".zattrs" and _holds_numbers(name, document):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # Of codecs that other languages lack.
                    array = zarr.open_array(store=store, path=node, mode="r")
                arrays.append(Chunked(name, node, array, resources))
                if array.ndim > 2:
                    arrays[-1].findings = _absent_chunks(node, document, keys)
        super().__init__(name, "Zarr", arrays)

    def cubes(self) -> list[Stored]:
        """HyperSpy's metadata may hold cubes too."""
        cubes = super().cubes()
        return [cube for cube in cubes if self._beside(cube, "axis-0")] or cubes

    def axes(self, array: Stored) -> list[Axis]:
        """HyperSpy's axes, abTEM's or Nion's record, or else coordinates as xarray names them."""
        count = len(array.shape)
        groups = [self._beside(array, f"axis-{number}") for number in range(count)]
        if all(groups):
            return [Axis(float(g.get("scale") or 0), str(g.get("units"))) for g in groups]
        names = self._dimensions.get(array.name) or [None] * count
        coordinates = [self._coordinates(_sibling(array, str(name))) for name in names]
        return records.axes_in(self._record(array), count) or coordinates

    def holds_spectra(self, array: Stored, axes: Sequence[Axis]) -> bool:
        flags = [self._beside(array, f"axis-{k}").get("navigate") for k in range(len(array.shape))]
        return flags.count(False) == 1 or super().holds_spectra(array, axes)

    def header(self, array: Stored, source: FrameSource) -> Header:
        instrument = "metadata/Acquisition_instrument/"
        beam = self._beside(array, instrument + "TEM") or self._beside(array, instrument + "SEM")
        stated = electron_beam(
            positive(beam.get("beam_energy"), 1e3), positive(beam.get("convergence_angle"), 1e-3)
        ).stating(camera_length=positive(beam.get("camera_length"), 1e-3))
        return stated.naming_unread(beam.items()).filled_from(records.beam_in(self._record(array)))

    def _beside(self, array: Stored, name: str) -> dict[str, Any]:
        """The attributes of a node in the array's group."""
        return self._attributes.get(_sibling(array, name), {})

    def _record(self, array: Stored) -> dict[str, Any]:
        """abTEM describes array0 in its group's metadata0."""
        record = self._beside(array, "").get("metadata" + array.leaf.removeprefix("array"))
        return record if isinstance(record, dict) else self._attributes[array.name]

    def _coordinates(self, node: str) -> Axis:
        for array in self.arrays:
            if array.name == node and len(array.shape) == 1 and array.dtype.kind in "uif":
                return axis_along(array.load(), str(self._attributes[node].get("units") or ""))
        return Axis()


def _sibling(array: Stored, name: str) -> str:
    return f"{array.name.rpartition('/')[0]}/{name}".strip("/")


def _holds_numbers(name: str, document: dict[str, Any]) -> bool:
    kind = document.get("dtype") or document.get("data_type")
    if not document.get("shape") or not _NUMERIC.fullmatch(str(kind)):
        return False
    codecs = [document.get(key) for key in ("compressor", "filters", "codecs")]
    if "pickle" in str(codecs).lower():
        raise InputError(
            f"{name} holds pickled Python objects, which are unsafe to load. "
            "Save it as a plain array of numbers."
        )
    return True


def _absent_chunks(node: str, document: dict[str, Any], keys: list[str]) -> tuple[Finding, ...]:
    chunk = document.get("chunks") or document["chunk_grid"]["configuration"]["chunk_shape"]
    due = math.prod(-(-side // size) for side, size in zip(document["shape"], chunk, strict=True))
    is_chunk = re.compile(re.escape(f"{node}/".lstrip("/")) + r"(c[./])?\d[\d./]*(?<!/)").fullmatch
    absent = due - sum(map(bool, map(is_chunk, keys)))
    return (found.chunks_absent(absent, due),) if absent > 0 else ()


def _keys_in_folder(root: Path) -> Iterator[str]:
    for folder, _, files in os.walk(root):
        prefix = "".join(f"{part}/" for part in Path(folder).relative_to(root).parts)
        yield from (prefix + file for file in files)


def _stamps(root: Path) -> dict[str, tuple[int, int]]:
    """A folder's time tells of every chunk that comes or goes."""
    return {folder: stamp(Path(folder)) for folder, _, _ in os.walk(root)}
