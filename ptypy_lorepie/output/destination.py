"""The files of one run: checked before the work starts, and written all or none."""

import os
import shutil
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from ..atomic import check_writable, remove_stale_scratch, write_all
from ..errors import DivergenceError, InputError, NoRoom
from ..paths import user_path
from .lock import locked

if TYPE_CHECKING:
    from .reconstruction import Reconstruction

_Contents = Mapping[Path, bytes | Future[bytes]]
_FURTHER = {"slice_phases": "slices", "unfiltered_phase": "unfiltered", "half_phases": "halves"}


@dataclass(frozen=True)
class Destination:
    ptyr: Path
    overwrite: bool = False
    resume: bool = False
    settings_file: Path | None = None
    only_new: frozenset[Path] = frozenset()
    """Files that `write` may not replace, should they appear during the run."""

    @classmethod
    def at(
        cls,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        resume: bool = False,
        settings_file: Path | None = None,
    ) -> "Destination":
        ptyr = user_path(path)
        if os.path.isdir(ptyr) or os.fspath(path).endswith(("/", os.sep)):  # noqa: PTH112 (never raises)
            raise InputError(f"The output {path} is a folder. Name a file: {ptyr / 'out.ptyr'}")
        if not ptyr.suffix:
            ptyr = ptyr.with_suffix(".ptyr")
        if ptyr.suffix.lower() != ".ptyr":
            raise InputError(f"The output {path} must end in .ptyr, which Ptypy goes by.")
        return cls(ptyr, overwrite, resume, settings_file and user_path(settings_file))

    @property
    def png(self) -> Path:
        return self.ptyr.with_suffix(".png")

    @property
    def tiff(self) -> Path:
        return self.ptyr.with_name(f"{self.ptyr.stem}_phase.tif")

    @property
    def further_tiffs(self) -> dict[str, Path]:
        """Those of the images that only some results have, by the image's name."""
        stem = self.ptyr.stem
        return {name: self.ptyr.with_name(f"{stem}_{end}.tif") for name, end in _FURTHER.items()}

    @property
    def checkpoint(self) -> Path:
        return self.ptyr.with_suffix(".checkpoint")

    @property
    def files(self) -> list[Path]:
        """The further TIFFs count once they exist."""
        further = filter(os.path.lexists, self.further_tiffs.values())
        return [self.ptyr, self.png, self.tiff, *further, *filter(None, [self.settings_file])]

    @property
    def targets(self) -> list[Path]:
        """All that the run may write or remove."""
        usual = [self.ptyr, self.png, self.tiff, *self.further_tiffs.values(), self.checkpoint]
        return [*usual, *filter(None, [self.settings_file])]

    def check(self) -> None:
        """Refuse now what `write` would fail at."""
        for path in self.targets:
            check_writable(path)
        # On many disks, names that differ only in case are one file.
        *results, last = (os.path.realpath(path).casefold() for path in self.targets)
        if self.settings_file and last in results:
            raise InputError(f"{self.settings_file} is one of the result's files. Name it .toml.")

    def locked(self) -> AbstractContextManager[None]:
        return locked(self.ptyr.with_name(f".{self.ptyr.stem}.lock"), self.ptyr)

    def guarded(self) -> "Destination":
        """Refuse to lose earlier work. What this returns will also spare files that come later."""
        for path in self.targets:
            remove_stale_scratch(path)
        self._refuse_existing()
        absent = {path for path in self.targets if not os.path.lexists(path)}
        return self if self.overwrite else replace(self, only_new=frozenset(absent))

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

    def write(
        self,
        result: "Reconstruction",
        settings_text: str = "",
        on_kept: Callable[[], object] = lambda: None,
    ) -> None:
        """If a file has appeared that may not be replaced, the result goes under another name.

        `on_kept` is called once a .ptyr holds the result, though an error may yet follow.
        """
        try:
            self._write(result, settings_text, on_kept)
        except FileExistsError as error:
            aside = next(each for each in map(self._numbered, count(2)) if each._is_free())
            aside.write(result, settings_text, on_kept)
            raise InputError(
                f"{error.filename} appeared during this run, and is kept. This run's result is in "
                f"{aside.ptyr}."
            ) from None

    def _numbered(self, number: int) -> "Destination":
        ptyr, text = self.ptyr.with_stem(f"{self.ptyr.stem}-{number}"), self.settings_file
        other = Destination(ptyr, settings_file=text and text.with_stem(f"{text.stem}-{number}"))
        return replace(other, only_new=frozenset(other.targets))

    def _is_free(self) -> bool:
        return not any(map(os.path.lexists, self.targets))

    def _write(
        self, result: "Reconstruction", settings_text: str, on_kept: Callable[[], object]
    ) -> None:
        # Imported here, so that `lorepie --help` loads no NumPy.
        import numpy as np

        arrays = (result.obj, result.probe, result.positions, result.errors)
        optional = (each for each in (result.slices, result._half_offsets) if each is not None)
        if not all(np.isfinite(array).all() for array in (*arrays, *optional)):
            raise DivergenceError("The result holds NaN or infinite values, so it is not saved.")
        texts = {}
        if self.settings_file:
            texts[self.settings_file] = settings_text.encode(errors="surrogateescape")
        images: Collection[Path] = ()
        with suppress(MemoryError):
            images = self._write_with_images(result, texts)
        if not images:
            self._write_beside(texts, result)
        on_kept()
        for path in (self.png, self.tiff, *self.further_tiffs.values()):
            if path not in images:
                _remove_stale(path)
        if not images:
            raise NoRoom(
                f"The result is in {self.ptyr}, but the memory ran out for its pictures. With "
                "more, Python's load_result(...).save(..., overwrite=True) adds them."
            )

    def _write_with_images(self, result: "Reconstruction", texts: _Contents) -> Collection[Path]:
        from . import overview, tiff

        field, paths = result._field(), {"phase": self.tiff} | self.further_tiffs
        with ThreadPoolExecutor(1) as meanwhile:
            picture = meanwhile.submit(overview.encode, result, field)
            tiffs = {paths[name]: file for name, file in tiff.encode_all(result, field).items()}
            self._write_beside({self.png: picture, **tiffs, **texts}, result)
        return self.png, *tiffs

    def _write_beside(self, others: _Contents, result: "Reconstruction") -> None:
        from . import ptyr_writer

        # The .ptyr comes last: where it exists, the run is complete.
        contents = {**others, self.ptyr: ptyr_writer.encode(result)}
        write_all(contents, self.only_new - {self.checkpoint})

    def _refuse_existing(self) -> None:
        if self.overwrite:
            return
        # A run that was killed while it wrote may have left its own pictures.
        continuing = self.resume and self.checkpoint.exists()
        for path in [self.ptyr] if continuing else self.files:
            if path.exists():
                raise InputError(f"{path} exists. Add --overwrite to replace it, or name another.")


def _remove_stale(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"The result is written, but {path} is an earlier one's and cannot be removed "
            f"({error.strerror}). Remove it yourself."
        ) from error
