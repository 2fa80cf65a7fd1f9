"""The files that Ptypy's parameters name, checked and held as `reconstruct` holds its own."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from ptypy import utils as u
from ptypy.engines import ENGINES

from ..atomic import check_writable
from ..errors import InputError
from ..output.destination import Destination

_FIELDS = "%(run)s, %(engine)s and %(iterations)04d"


class Ptyr(Destination):
    """Ptypy writes no pictures beside its file."""

    @property
    def files(self) -> list[Path]:
        return [self.ptyr]

    @property
    def targets(self) -> list[Path]:
        return [self.ptyr]


class Outputs:
    """The names are those of engines that use all their sweeps. Ptypy makes them only to save."""

    def __init__(self, p: u.Param, paths: Any) -> None:
        run, ends = paths.run(p.run), [[end] for end in _ends(p.engines)]
        self.results: list[Path] = []
        self.dumps: list[Path] = []
        if p.io.rfile:
            self.results = _names("io.rfile", paths.recon, paths, run, ends)
        if p.io.autosave.active and p.io.autosave.interval > 0:
            self.dumps = _names("io.autosave.rfile", paths.autosave, paths, run, [[], *ends])

    def hold(self, held: ExitStack) -> None:
        for path in (*self.results, *self.dumps):
            check_writable(path, new_folders=True)
        for path in self.results:
            held.enter_context(Ptyr(path).locked())


def _ends(engines: u.Param) -> list[dict[str, Any]]:
    """Each engine's last entry in `runtime.iter_info`."""
    ends, total = [], 0
    for _, given in sorted(engines.items()):
        if (name := given.get("name")) in ENGINES:
            sweeps = given.get("numiter") or ENGINES[name].DEFAULT.numiter
            total += sweeps
            counts = {"iteration": sweeps, "iterations": total, "numiter": sweeps}
            ends.append({"engine": name, "duration": 0.0, "error": np.zeros(3), **counts})
    return ends


def _names(name: str, pattern: str, paths: Any, run: str, histories: list[Any]) -> list[Path]:
    # Python would put the whole of the runtime in the place of a bare "%s".
    if not re.search(r"%(?!\()", pattern.replace("%%", "")):
        try:
            names = [paths.get_path(pattern, u.Param(run=run, iter_info=h)) for h in histories]
            return [Path(each) for each in dict.fromkeys(names)]
        except (KeyError, TypeError, ValueError):
            pass
    raise InputError(
        f"Ptypy cannot make a file's name from '{pattern}', which is io.home and {name}. Write %% "
        f"for a per cent sign. The fields are {_FIELDS}."
    )
