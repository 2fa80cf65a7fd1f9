"""Ptypy's saving, for the command. A file is whole or absent, and no earlier one is lost."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from ptypy import utils as u
from ptypy.core import Ptycho

from ..atomic import check_writable, make_folder, remove_stale_scratch, scratch_for, write_all
from ..errors import DivergenceError, InputError
from ..findings.run import saved_aside
from ..parallel.collective import on_first_rank
from ..parallel.pool import WorkerPool
from .internals import replaced
from .outputs import Outputs, Ptyr
from .warn import warn

_ptypys_save = Ptycho.save_run


class Writer:
    """Every rank makes the same calls, and the first one writes."""

    def __init__(
        self, pool: WorkerPool, overwrite: bool, spare_inputs: Callable[[list[Path]], None]
    ) -> None:
        self._pool, self._overwrite, self._spare_inputs = pool, overwrite, spare_inputs
        self._own: dict[Path, Path] = {}
        """Where each file that Ptypy has asked for went. It may ask for one again."""
        self._planned: list[Path] = []
        self.results: dict[Path, None] = {}

    def claim(self, outputs: Outputs, held: ExitStack) -> None:
        """Refuse now what would be lost or fail later, and keep other runs away."""

        def claim() -> None:
            self._spare_inputs([*outputs.results, *outputs.dumps])
            outputs.hold(held)
            for path in outputs.results:
                Ptyr(path, self._overwrite).guarded()

        on_first_rank(self._pool, claim)
        self._planned = outputs.results

    def rehearse(self, ptycho: Any) -> None:
        """Only a real save shows that Ptypy can store all the parameters."""

        def rehearse() -> None:
            for path in self._planned[:1]:
                make_folder(path.parent)
                Ptyr(path).check_room(ptycho.obj.nbytes + ptycho.probe.nbytes)
                _encoded(ptycho, path, "minimal")

        on_first_rank(self._pool, rehearse)

    def save_run(self, ptycho: Any, alt_file: str | None = None, kind: str = "minimal") -> Path:
        """In the place of Ptypy's own, which names a file only for a dump."""

        def save() -> Path:
            wanted = Path(alt_file or ptycho.paths.recon_file(ptycho.runtime))
            path = self._write(ptycho, wanted, kind)
            if alt_file is None and path not in self.results:
                self.results[path] = None
                if path != wanted:
                    warn(saved_aside(str(wanted), str(path)))
            return path

        return on_first_rank(self._pool, save)

    def _write(self, ptycho: Any, wanted: Path, kind: str) -> Path:
        storages = (*ptycho.obj.storages.values(), *ptycho.probe.storages.values())
        if not all(np.isfinite(storage.data).all() for storage in storages):
            raise DivergenceError("The result holds NaN or infinite values, so it is not saved.")
        make_folder(wanted.parent)
        content = _encoded(ptycho, wanted, kind)
        for path in self._names(wanted):
            with suppress(FileExistsError):
                write_all({path: content}, () if self._may_replace(path, wanted) else {path})
                break
        self._own[wanted] = path
        return path

    def _names(self, wanted: Path) -> Iterator[Path]:
        yield self._own.get(wanted, wanted)
        yield from (wanted.with_stem(f"{wanted.stem}-{number}") for number in count(2))

    def _may_replace(self, path: Path, wanted: Path) -> bool:
        try:
            self._spare_inputs([path])
        except InputError:
            return False
        return wanted in self._own or (self._overwrite and path == wanted)


def _encoded(ptycho: Any, path: Path, kind: str) -> bytes:
    """What Ptypy would write to `path`. It can write only to a file."""
    check_writable(path)
    remove_stale_scratch(path)
    scratch, level = scratch_for(path), u.verbose.logger.level
    try:
        # It would wait for the other ranks, and log the scratch file's name.
        u.verbose.set_level("critical")
        with replaced(u.parallel, "barrier", lambda: None):
            _ptypys_save(ptycho, str(scratch), kind)
        return scratch.read_bytes()
    finally:
        u.verbose.logger.setLevel(level)
        scratch.unlink(missing_ok=True)
