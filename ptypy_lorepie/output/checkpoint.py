"""The checkpoint file: a run between two sweeps, and what it was a run of."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..atomic import write_all
from ..errors import DivergenceError, InputError
from ..findings import Finding, from_json, to_json
from ..model.instrument import Instrument
from ..readers.waves import opened
from ..reading import too_new
from . import tree

FORMAT_VERSION = 3
_GROUP = "lorepie_checkpoint"


@dataclass(frozen=True, eq=False)
class Snapshot:
    obj: NDArray
    probe: NDArray
    centres_px: NDArray
    """Of all ranks' frames, in scan order."""
    errors: NDArray
    """One row for each sweep done."""
    seconds: float
    method: dict[str, NDArray]
    grid: NDArray | None = None
    """The object's origin and its pixel size. Before format 3 no run changed them."""
    nominal_px: NDArray | None = None


@dataclass(frozen=True, eq=False)
class Checkpoint:
    identity: dict[str, Any]
    """The version, and what the user gave."""
    snapshot: Snapshot
    reduction: dict[str, int] | None
    instrument: Instrument | None
    """All that was measured. The formats before 3 have none."""
    findings: tuple[Finding, ...]
    """Those of the preparation."""


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    snapshot = checkpoint.snapshot
    if not all(np.isfinite(array).all() for array in (snapshot.obj, snapshot.probe)):
        raise DivergenceError("The reconstruction diverged. Lower the steps.")
    state = {entry.name: getattr(snapshot, entry.name) for entry in fields(snapshot)}
    state["method"] = {name: np.asarray(value) for name, value in snapshot.method.items()}
    content = {
        "format_version": FORMAT_VERSION,
        "identity": checkpoint.identity | {"reduction": checkpoint.reduction},
        "state": state,
        "instrument": checkpoint.instrument and checkpoint.instrument.stored(),
        "findings": to_json(checkpoint.findings),
    }
    write_all({path: tree.encode({_GROUP: content})})


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with opened(path) as file:
            version = tree.load(file[_GROUP]["format_version"])
            if version <= FORMAT_VERSION:
                return _checkpoint(tree.load(file[_GROUP]))
    except InputError as error:
        cause = "may not be read" if isinstance(error.__cause__, PermissionError) else "is damaged"
        raise InputError(
            f"The checkpoint {path} {cause}. To start again, give --overwrite without --resume."
        ) from error
    raise too_new(version, FORMAT_VERSION, path)


def _checkpoint(content: dict[str, Any]) -> Checkpoint:
    identity, instrument = content["identity"], content.get("instrument")
    return Checkpoint(
        identity,
        Snapshot(**content["state"]),
        identity.pop("reduction", None),
        instrument and Instrument.from_stored(instrument),
        from_json(content.get("findings", "[]")),
    )
