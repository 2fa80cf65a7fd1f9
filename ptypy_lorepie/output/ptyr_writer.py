"""Writing a result in Ptypy's .ptyr layout, without Ptypy."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import physics
from ..findings import to_json
from ..model.instrument import Instrument
from ..readers.waves import NEWEST_RESULT_FORMAT
from ..solver.misfit import Misfit
from ..solver.validation import Validation
from . import tree
from .methods import paragraph
from .reconstruction import HalfSets, Reconstruction
from .tree import Param

FORMAT_VERSION = NEWEST_RESULT_FORMAT
NO_FRAMES = "placeholder: a result holds no frames"
"""The `experimentID` of a Ptypy scan that only keeps `Ptycho.load_run` from waiting for frames."""
NOMINAL_WAVELENGTH = 1e-10
"""Ptypy needs one, also for data with no physical scale."""
_SCAN = "scan00"
_STORAGE = f"S{_SCAN}G00"
RECORDED = ("settings", "geometry", "origins", "report", "provenance")


def encode(result: Reconstruction) -> bytes:
    probe_origin = -(np.array(result.probe.shape[-2:]) // 2) * result.pixel_size
    record = {name: getattr(result, name) for name in RECORDED}
    record |= outcome_record(result, result.validation, result._instrument, result._misfit)
    if result._half_offsets is not None and result._rings is not None:
        record["halves"] = halves_record({_STORAGE: (result._half_offsets, result._rings)})
    # For those who open the file by other means.
    record["methods"] = paragraph(result)
    if result.half_sets is not None:
        record["half_sets"] = asdict(result.half_sets)
    if result.slices is not None:
        slices = result.slices.astype(np.complex64, copy=False)
        record |= {"slices": slices, "slice_thickness": result.slice_thickness}
    return tree.encode(
        {
            "header": {"kind": "minimal", "description": "Written by ptypy-lorepie"},
            "content": Param(
                obj={_STORAGE: _storage(result, result.obj[None], result.origin)},
                probe={_STORAGE: _storage(result, result.probe, probe_origin)},
                positions={_STORAGE: np.asarray(result.positions, float)},
                pars=_ptypy_parameters(result),
                runtime=_runtime(result),
            ),
            "lorepie": {"format_version": FORMAT_VERSION, **record},
        }
    )


def outcome_record(
    concluded: Any,
    validation: Validation | None,
    instrument: Instrument | None,
    misfit: Misfit | None,
) -> dict[str, Any]:
    """What both hosts store of a result or a conclusion, for `load_result`."""
    record = {
        "notes": concluded.notes,
        "findings": to_json(concluded.findings),
        "sound": concluded.sound,
    }
    if validation is not None:
        # Only the sums are read back. The rest is for those who open the file by other means.
        names = "score", "standard_error", "frames", "sums"
        record["validation"] = {name: getattr(validation, name) for name in names}
    if instrument is not None:
        record["instrument"] = instrument.stored()
    if misfit is not None:
        record["misfit"] = asdict(misfit)
    return record


def halves_record(halves: Mapping[str, tuple[NDArray, HalfSets]]) -> dict[str, Any]:
    """For each object's storage, what its half phases add to its phase, and what they show."""
    return {
        name: {"offsets": offsets, "rings": asdict(rings)}
        for name, (offsets, rings) in halves.items()
    }


def _storage(result: Reconstruction, data: NDArray, origin: NDArray) -> dict[str, Any]:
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
        # Otherwise Ptypy would crop the object to the placeholder's one view.
        "padonly": True,
    }


def _ptypy_parameters(result: Reconstruction) -> Param:
    """Enough for `Ptycho.load_run`, which then starts no server and opens no window."""
    switched_off = {name: Param(active=False) for name in ("interaction", "autoplot", "autosave")}
    scans = Param({_SCAN: _placeholder_scan(result)})
    return Param(scans=scans, engines=Param(), io=Param(switched_off))


def _placeholder_scan(result: Reconstruction) -> Param:
    """One empty frame in the object's middle, from the loader that every Ptypy has.

    `load_run` does not return until some scan has sent a frame.
    """
    wavelength = result.geometry.get("wavelength") or NOMINAL_WAVELENGTH
    side, distance = result.probe.shape[-1], 1.0
    middle = result.origin + np.array(result.obj.shape) // 2 * result.pixel_size
    data = Param(
        name="PtyScan",
        experimentID=NO_FRAMES,
        positions_theory=middle[None],
        shape=side,
        auto_center=False,
        energy=physics.photon_energy_ev(wavelength) / 1e3,
        distance=distance,
        psize=float(distance * wavelength / (side * result.pixel_size)),
    )
    return Param(name="Full", data=data, coherence=Param(num_probe_modes=len(result.probe)))


def _runtime(result: Reconstruction) -> Param:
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
