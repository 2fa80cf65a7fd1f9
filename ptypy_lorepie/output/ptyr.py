"""Reading a result in Ptypy's .ptyr layout, without Ptypy."""

import os
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ..compat.results import findings_of
from ..findings import from_json
from ..model.instrument import Instrument
from ..paths import user_path
from ..readers.waves import opened, result_storages
from ..solver.misfit import Misfit
from ..solver.validation import Validation
from . import tree
from .ptyr_writer import RECORDED
from .result import HalfSets, Result

_OF_AN_ENGINE = ("notes", "findings", "sound", "validation", "instrument", "misfit", "halves")
_NOT_REPORTED = (
    "format_version",
    "random_seed",
    "ranks",
    "iterations",
    "sound",
    "slice_thickness",
    "wavelength",
)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a .ptyr file, written by this package or by Ptypy.

    Of Ptypy's objects or object modes the first is read, and its pixels must be square. What Ptypy
    did not record, such as `settings` or perhaps `positions`, is empty.
    """
    path = user_path(path)
    with opened(path) as file:
        storage, probe = result_storages(file, path)
        positions = _positions(file, storage)
        errors, seconds = _history(file)
        if "lorepie" in file:
            stored = tree.load(file["lorepie"])
        else:
            stored = _last_engine(file, storage) | {"provenance": _provenance(file)}
        return Result(
            obj=storage["data"][0].astype(np.complex64),
            probe=probe["data"][()].astype(np.complex64),
            positions=np.empty((0, 2)) if positions is None else positions[()].reshape(-1, 2),
            pixel_size=float(storage["_psize"][0]),
            origin=storage["_origin"][()],
            errors=errors,
            seconds=seconds,
            **_record(stored),
            **_halves(stored, storage),
        )


def _positions(file: h5py.File, storage: h5py.Group) -> h5py.Dataset | None:
    """Ptypy's "used_params" format lacks them, so our engines then put them in their record."""
    name = storage.name.rpartition("/")[2]
    records = reversed(list(file.get("content/runtime/lorepie", {}).values()))
    found = (group.get(f"positions/{name}") for group in (file["content"], *records))
    return next((node for node in found if node is not None), None)


def _sweeps(file: h5py.File) -> list[h5py.Group]:
    node = file.get("content/runtime/iter_info")
    return [entry for _, entry in sorted(node.items())] if isinstance(node, h5py.Group) else []


def _history(file: h5py.File) -> tuple[NDArray, float]:
    sweeps = _sweeps(file)
    errors = [np.resize(entry["error"][()], 3) for entry in sweeps]
    return np.reshape(errors, (-1, 3)), float(sum(entry["duration"][()] for entry in sweeps))


def _record(stored: dict[str, Any]) -> dict[str, Any]:
    names = (*RECORDED, "notes", "sound", "slices", "slice_thickness")
    record = {name: stored[name] for name in names if name in stored}
    if "findings" in stored:
        record["findings"] = from_json(stored["findings"])
    else:
        record |= findings_of(stored.get("notes", ()))
    if "instrument" in stored:
        record["_instrument"] = Instrument.from_stored(stored["instrument"])
    if "misfit" in stored:
        record["_misfit"] = Misfit(**stored["misfit"])
    if "half_sets" in stored:
        record["half_sets"] = HalfSets(**stored["half_sets"])
    if stored.get("validation"):
        record["validation"] = Validation(stored["validation"]["sums"])
    return record


def _halves(stored: dict[str, Any], storage: h5py.Group) -> dict[str, Any]:
    """Those of this object, unless a script has given it another grid since."""
    halves = stored.get("halves", {}).get(storage.name.rpartition("/")[2])
    if halves is None or halves["offsets"].shape[1:] != storage["data"].shape[1:]:
        return {}
    return {"_half_offsets": halves["offsets"], "_rings": HalfSets(**halves["rings"])}


def _last_engine(file: h5py.File, storage: h5py.Group) -> dict[str, Any]:
    """What one of our engines has found, unless another engine changed the object afterwards."""
    sweeps = _sweeps(file)
    for record in file.get("content/runtime/lorepie", {}).values():
        if (
            sweeps
            and "notes" in record
            and record["iterations"][()] == sweeps[-1]["iterations"][()]
        ):
            found = {name: tree.load(record[name]) for name in _OF_AN_ENGINE if name in record}
            found["report"] = {
                name: float(node[()])
                for name, node in record.items()
                if node.attrs.get("type") == "scalar" and name not in _NOT_REPORTED
            }
            return found | _slices(record, storage)
    return {}


def _provenance(file: h5py.File) -> dict[str, Any]:
    """Ptypy's engines in the order in which they ran, and what ours have recorded of themselves."""
    engines: list[dict[str, Any]] = []
    for entry in _sweeps(file):
        name, sweeps = tree.load(entry["engine"]), int(entry["iteration"][()])
        if engines and engines[-1]["name"] == name and engines[-1]["sweeps"] < sweeps:
            engines.pop()
        engines.append({"name": name, "sweeps": sweeps, "end": int(entry["iterations"][()])})
    provenance: dict[str, Any] = {"engines": engines}
    by_end = {engine.pop("end"): engine for engine in engines}
    for record in file.get("content/runtime/lorepie", {}).values():
        if "version" in record:
            provenance["versions"] = {"ptypy-lorepie": tree.load(record["version"])}
        if "settings" in record and "iterations" in record:
            by_end.get(record["iterations"][()], {}).update(tree.load(record["settings"]))
    return provenance


def _slices(record: h5py.Group, storage: h5py.Group) -> dict[str, Any]:
    """An engine's slices of this object, unless a script has changed their product since."""
    node = record.get(f"slices/{storage.name.rpartition('/')[2]}")
    if node is None:
        return {}
    slices, obj = node[()].astype(np.complex64), storage["data"][0]
    if slices.shape[1:] != obj.shape or not np.allclose(slices.prod(axis=0), obj, 1e-3, 1e-4):
        return {}
    return {
        "slices": slices,
        "slice_thickness": float(record["slice_thickness"][()]),
        "geometry": {"wavelength": float(record["wavelength"][()])},
    }
