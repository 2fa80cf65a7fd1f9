"""The checkpoint file: a run between two sweeps, and what it was a run of."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..atomic import write_all
from ..errors import DivergenceError, InputError
from ..readers.waves import opened
from ..reading import too_new
from . import tree

FORMAT_VERSION = 2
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


def write_checkpoint(path: Path, identity: dict[str, Any], snapshot: Snapshot) -> None:
    if not all(np.isfinite(array).all() for array in (snapshot.obj, snapshot.probe)):
        raise DivergenceError("The reconstruction diverged. Lower the steps.")
    state = {entry.name: getattr(snapshot, entry.name) for entry in fields(snapshot)}
    state["method"] = {name: np.asarray(value) for name, value in snapshot.method.items()}
    content = {"format_version": FORMAT_VERSION, "identity": identity, "state": state}
    write_all({path: tree.encode({_GROUP: content})})


def read_checkpoint(path: Path) -> tuple[dict[str, Any], Snapshot]:
    """The identity and the snapshot that `write_checkpoint` was given."""
    try:
        with opened(path) as file:
            version = tree.load(file[_GROUP]["format_version"])
            if version <= FORMAT_VERSION:
                content = tree.load(file[_GROUP])
                return content["identity"], Snapshot(**content["state"])
    except InputError as error:
        cause = "may not be read" if isinstance(error.__cause__, PermissionError) else "is damaged"
        raise InputError(
            f"The checkpoint {path} {cause}. To start again, give --overwrite without --resume."
        ) from error
    raise too_new(version, FORMAT_VERSION, path)
