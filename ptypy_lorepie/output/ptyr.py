"""Reading a result in Ptypy's .ptyr layout, without Ptypy."""

import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from . import tree
from .ptyr_writer import FORMAT_VERSION, RECORDED
from .result import HalfSets, Result


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a .ptyr file, written by this package or by Ptypy.

    Of several objects or object modes, the first is read. `positions` is empty if Ptypy was not
    asked to record them.
    """
    path = Path(path).expanduser()
    with tree.opened(path) as file:
        version = _format_version(file)
        if version > FORMAT_VERSION:
            raise tree.too_new(version, FORMAT_VERSION, path)
        if not file.get("content/obj") or not file.get("content/probe"):
            raise InputError(
                f"{path} holds no object and probe under content/. Give a .ptyr result; "
                "Ptypy's must be saved with a kind other than 'fullflat'."
            )
        name, storage = next(iter(file["content/obj"].items()))
        probes = file["content/probe"]
        positions = file.get(f"content/positions/{name}")
        errors, seconds = _history(file)
        return Result(
            obj=storage["data"][0].astype(np.complex64),
            probe=probes.get(name, next(iter(probes.values())))["data"][()].astype(np.complex64),
            positions=np.empty((0, 2)) if positions is None else positions[()].reshape(-1, 2),
            pixel_size=_square_pixel(storage["_psize"][()], path),
            origin=storage["_origin"][()],
            errors=errors,
            seconds=seconds,
            **_record(file),
        )


def _format_version(file: h5py.File) -> int:
    """Ptypy saves the engines' records with its runtime. A file of its own has none."""
    records = [file.get("lorepie"), *file.get("content/runtime/lorepie", {}).values()]
    return max((tree.load(record["format_version"]) for record in records if record), default=0)


def _square_pixel(sides: NDArray, path: Path) -> float:
    if not np.allclose(sides, sides[0], rtol=1e-5, atol=0):
        raise InputError(
            f"{path} has pixels of {sides[0]:.4g} by {sides[1]:.4g} m. Only square ones can be "
            "read here; open it with Ptypy."
        )
    return float(sides[0])


def _history(file: h5py.File) -> tuple[NDArray, float]:
    node = file.get("content/runtime/iter_info")
    sweeps = [entry for _, entry in sorted(node.items())] if isinstance(node, h5py.Group) else []
    errors = [np.resize(entry["error"][()], 3) for entry in sweeps]
    return np.reshape(errors, (-1, 3)), float(sum(entry["duration"][()] for entry in sweeps))


def _record(file: h5py.File) -> dict[str, Any]:
    stored = tree.load(file["lorepie"]) if "lorepie" in file else {}
    record = {name: stored[name] for name in RECORDED if name in stored}
    if "half_sets" in stored:
        record["half_sets"] = HalfSets(**stored["half_sets"])
    return record
