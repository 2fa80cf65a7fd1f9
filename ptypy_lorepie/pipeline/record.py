"""What a result says about how it was made."""

import platform
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..parallel.pool import WorkerPool
from ..preparation import Experiment
from ..settings import Settings

_LIBRARIES = ("numpy", "scipy", "numba", "h5py", "mpi4py")


def keywords(settings: Settings, pool: WorkerPool) -> dict[str, Any]:
    """The settings as plain values that a file can hold."""
    given = settings.to_user() | {"workers": pool.workers}
    return {name: plain(value) for name, value in given.items()}


def plain(value: Any) -> Any:
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, np.ndarray):
        return f"<{' x '.join(map(str, value.shape))} array>"
    if callable(value):
        return f"<{getattr(value, '__qualname__', type(value).__qualname__)}>"
    return value


def geometry(experiment: Experiment) -> dict[str, Any]:
    values = asdict(experiment.geometry) | asdict(experiment.summary()) | experiment.detector
    values |= {
        "wavelength": experiment.geometry.wavelength,
        "step": experiment.geometry.step,
        "used_step": experiment.summary().step,
    }
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in values.items()
        if value is not None and name not in ("origins", "errors", "steps")
    }


def provenance(pool: WorkerPool) -> dict[str, Any]:
    versions = {"ptypy-lorepie": __version__, "python": platform.python_version()}
    versions |= {
        name: sys.modules[name].__version__ for name in _LIBRARIES if sys.modules.get(name)
    }
    return {"ranks": pool.size, "versions": versions}


def settings_file_text(
    settings: Settings, data: Path, experiment: Experiment, pool: WorkerPool, folder: Path
) -> str:
    """TOML that repeats the run. What the run found for itself, it will find again."""
    from ..settings.toml import settings_text

    ranks = f" on {pool.size} MPI ranks" if pool.size > 1 else ""
    given = {"data": data} | settings.to_user() | {"workers": pool.workers}
    text = f"# Written by lorepie {__version__}{ranks}. Repeat the run{ranks} with:\n"
    text += "#   lorepie reconstruct --settings THIS_FILE -o again.ptyr\n\n"
    text += settings_text(given, {}, folder)
    origins = experiment.geometry.origins
    found = {
        name: value
        for name, value in experiment.geometry.to_user(6).items()
        if origins[name] in ("file", "measured")
    }
    if found:
        text += "\n# The run found these itself. Remove a leading # to fix a value.\n"
        lines = settings_text(found, origins, folder).splitlines(keepends=True)
        text += "".join(f"# {line}" for line in lines)
    return text
