"""The files of one run: checked before the work starts, and written all or none."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

from ..atomic import replacing
from ..errors import DivergenceError, InputError

if TYPE_CHECKING:
    from .result import Result


@dataclass(frozen=True)
class Destination:
    ptyr: Path
    overwrite: bool = False
    resume: bool = False
    settings_file: Path | None = None

    @classmethod
    def at(
        cls,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        resume: bool = False,
        settings_file: Path | None = None,
    ) -> "Destination":
        ptyr = Path(path).expanduser()
        if os.path.isdir(ptyr) or os.fspath(path).endswith(("/", os.sep)):  # noqa: PTH112 (never raises)
            raise InputError(f"The output {path} is a folder. Name a file: {ptyr / 'out.ptyr'}")
        if not ptyr.suffix:
            ptyr = ptyr.with_suffix(".ptyr")
        if ptyr.suffix.lower() != ".ptyr":
            raise InputError(f"The output {path} must end in .ptyr, which Ptypy goes by.")
        return cls(ptyr, overwrite, resume, settings_file and settings_file.expanduser())

    @property
    def png(self) -> Path:
        return self.ptyr.with_suffix(".png")

    @property
    def tiff(self) -> Path:
        return self.ptyr.with_name(f"{self.ptyr.stem}_phase.tif")

    @property
    def checkpoint(self) -> Path:
        return self.ptyr.with_suffix(".checkpoint")

    @property
    def files(self) -> list[Path]:
        return [self.ptyr, self.png, self.tiff, *filter(None, [self.settings_file])]

    def check(self, inputs: Iterable[Path] = ()) -> None:
        """Refuse now what `write` would fail at, and anything that would lose earlier work."""
        targets = [*self.files, self.checkpoint]
        for path in targets:
            _check_writable(path)
            _remove_stale_scratch(path)
        if len({path.resolve() for path in targets}) < len(targets):
            raise InputError(f"{self.settings_file} is one of the result's files. Name it .toml.")
        for source, target in product(inputs, targets):
            if _same_file(source, target):
                raise InputError(f"The output would replace the input {source}. Name it otherwise.")
        self._refuse_existing()

    def check_for_checkpoint(self) -> None:
        if self.checkpoint.exists() and not (self.resume or self.overwrite):
            raise InputError(
                f"{self.checkpoint} holds an unfinished run. "
                "Add --resume to continue it, or --overwrite to start again."
            )

    def check_room(self, needed_bytes: int) -> None:
        disk = shutil.disk_usage(self.ptyr.parent)
        # Some network file systems report no size at all.
        if disk.total > 0 and disk.free < needed_bytes:
            raise InputError(
                f"The disk that holds {self.ptyr} has {disk.free / 1e6:.1f} MB free, and the "
                f"result needs about {needed_bytes / 1e6:.1f} MB. Free some, or write elsewhere."
            )

    def write(self, result: "Result", settings_text: str = "") -> None:
        import numpy as np

        from . import overview, ptyr, tiff

        arrays = (result.obj, result.probe, result.positions, result.errors)
        if not all(np.isfinite(array).all() for array in arrays):
            raise DivergenceError("The result holds NaN or infinite values, so it is not saved.")
        contents = {self.png: overview.encode(result), self.tiff: tiff.encode(result)}
        if self.settings_file:
            contents[self.settings_file] = settings_text.encode(errors="surrogateescape")
        # The .ptyr comes last: where it exists, the run is complete.
        write_all(contents | {self.ptyr: ptyr.encode(result)})

    def _refuse_existing(self) -> None:
        if self.overwrite:
            return
        # A run that was killed while it wrote may have left its own pictures.
        continuing = self.resume and self.checkpoint.exists()
        for path in [self.ptyr] if continuing else self.files:
            if path.exists():
                raise InputError(f"{path} exists. Add --overwrite to replace it, or name another.")


def write_all(contents: Mapping[Path, bytes]) -> None:
    """Put each file in place, in this order, once all of them are safely on disk."""
    path = None
    try:
        with ExitStack() as stack:
            for path, content in reversed(list(contents.items())):
                with stack.enter_context(replacing(path)).open("wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
    except OSError as error:
        raise _unwritable(path, error) from error


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return False


def _unwritable(path: Path | None, error: OSError) -> InputError:
    return InputError(
        f"{path} cannot be written ({error.strerror or error}). "
        "Check the folder's permissions and free space, or write elsewhere."
    )


def _check_writable(path: Path) -> None:
    try:
        if not path.parent.exists():
            raise InputError(f"The folder {path.parent} does not exist. Create it first.")
        if path.is_dir():
            raise InputError(f"{path} is a folder, so it cannot be written. Choose another name.")
        # As long as the name of the scratch file that the real write goes through.
        with tempfile.NamedTemporaryFile(dir=path.parent, prefix=f".{path.name}.check") as file:
            file.write(b"\0")
            file.flush()
    except OSError as error:
        raise _unwritable(path, error) from error


def _remove_stale_scratch(path: Path) -> None:
    """Clear away what `replacing` leaves when its process is killed outright."""
    import psutil

    scratch = re.compile(rf"\.{re.escape(path.stem)}\.(\d{{1,9}})\.part{re.escape(path.suffix)}")
    for other in path.parent.glob(".*.part*"):
        match = scratch.fullmatch(other.name)
        if match and not psutil.pid_exists(int(match[1])):
            other.unlink(missing_ok=True)
