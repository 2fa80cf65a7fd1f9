"""Results in Ptypy's .ptyr layout, written and read without Ptypy."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from .. import physics
from ..errors import InputError
from . import tree
from .result import HalfSets, Result
from .tree import Param

FORMAT_VERSION = 1
_STORAGE = "Sscan00G00"
_RECORDED = ("settings", "geometry", "origins", "report", "notes", "provenance")


def encode(result: Result) -> bytes:
    probe_origin = -(np.array(result.probe.shape[-2:]) // 2) * result.pixel_size
    record = {name: getattr(result, name) for name in _RECORDED}
    if result.half_sets is not None:
        record["half_sets"] = asdict(result.half_sets)
    return tree.encode(
        {
            "header": {"kind": "minimal", "description": "Written by ptypy-lorepie"},
            "content": Param(
                obj={_STORAGE: _storage(result, result.obj[None], result.origin)},
                probe={_STORAGE: _storage(result, result.probe, probe_origin)},
                positions={_STORAGE: np.asarray(result.positions, float)},
                pars=_ptypy_parameters(),
                runtime=_runtime(result),
            ),
            "lorepie": {"format_version": FORMAT_VERSION, **record},
        }
    )


def _storage(result: Result, data: NDArray, origin: NDArray) -> dict[str, Any]:
    """The attributes from which Ptypy rebuilds a Storage."""
    wavelength = result.geometry.get("wavelength")
    return {
        "ID": _STORAGE,
        "numID": 1,
        "data": data.astype(np.complex64, copy=False),
        "shape": data.shape,
        "nlayers": len(data),
        "layermap": list(range(len(data))),
        "_psize": np.full(2, result.pixel_size),
        "_origin": np.asarray(origin, float),
        "_center": -np.asarray(origin, float) / result.pixel_size,
        # Ptypy's energies are those of photons, in keV.
        "_energy": physics.photon_energy_ev(wavelength) / 1e3 if wavelength else None,
        "_pool": {},
        "_recs": {},
        "_is_scattered": False,
        "DataTooSmall": False,
        "fill_value": 0.0,
        "model_initialized": True,
        "padding": 0,
        "padonly": False,
    }


def _ptypy_parameters() -> Param:
    """Enough for `Ptycho.load_run`, which then starts no server and opens no window."""
    switched_off = {name: Param(active=False) for name in ("interaction", "autoplot", "autosave")}
    return Param(scans=Param(), engines=Param(), io=Param(switched_off))


def _runtime(result: Result) -> Param:
    sweeps = len(result.errors)
    return Param(
        run="lorepie",
        iter_info=[
            {
                "engine": result.settings.get("method", "unknown"),
                "iteration": number,
                "iterations": number,
                "numiter": sweeps,
                "duration": result.seconds / sweeps,
                "error": error,
            }
            for number, error in enumerate(result.errors, start=1)
        ],
    )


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
    record = {name: stored[name] for name in _RECORDED if name in stored}
    if "half_sets" in stored:
        record["half_sets"] = HalfSets(**stored["half_sets"])
    return record
