"""Finished work on disk, filed under a digest of what was asked for.

The version is not in the digest, so a study outlives an upgrade. Each file says what made it.
"""

import csv
import hashlib
import io
import json
import shutil
import zipfile
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import __version__
from ..atomic import check_writable, make_folder, write_all
from ..errors import InputError
from ..reading import too_new

FORMAT_VERSION = 2
FORMAT_ONE_RELEASE = "0.1.0"
_MARKER = "study.json"
_ROUNDING = 1e-5
"""The share of an array's largest value by which two processors may differ on it."""
_OUTPUTS = (
    "results.csv",
    "trials.csv",
    "ablations.csv",
    "report.html",
    "reference.ptyr",
    "figures",
)
_CODE_OF_A_RUN = ("metrics", "model", "preparation", "priors", "solver", "study")


def digest(*parts: Any) -> str:
    """Of arrays and plain values."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(f"{part.dtype}{part.shape}".encode())
            total.update(np.ascontiguousarray(part).data)
        else:
            total.update(json.dumps(part, sort_keys=True).encode())
        total.update(b"\0")
    return total.hexdigest()[:24]


def format_one_digest(*parts: Any) -> str:
    return digest(1, FORMAT_ONE_RELEASE, *parts)


@dataclass(frozen=True)
class Key:
    """The name that a piece of work is saved under, and those that it may have had in format 1."""

    name: str
    former_names: tuple[str, ...] = ()


def key_of(*parts: Any) -> Key:
    """Of arrays and plain values, and of one `Key` among them."""
    (parent,) = (part for part in parts if isinstance(part, Key))

    def under(name: str) -> list[Any]:
        return [name if part is parent else part for part in parts]

    former = tuple(format_one_digest(*under(name)) for name in parent.former_names)
    return Key(digest(*under(parent.name)), former)


@cache
def _code_digest() -> str:
    package = Path(__file__).parents[1]
    files = sorted(path for name in _CODE_OF_A_RUN for path in (package / name).rglob("*.py"))
    return digest(*(path.read_text(encoding="utf-8") for path in files))


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._runs = folder / "runs"
        self._first_table = self._runs / f"trials-{FORMAT_ONE_RELEASE}.csv"
        self.first_format = FORMAT_VERSION
        """That in which the folder was begun."""
        self.other_versions: set[str] = set()
        """Those that made work which `find` has found."""
        self.outdated: set[str] = set()
        """Work that `find` passed over, because this version's code has changed since."""
        self._new_inputs: dict[Path, bytes] = {}

    def name_of(self, exact: str, *computed: ArrayLike) -> str:
        """A name for inputs, which stays when only the rounding of the `computed` ones changes.

        Rounding them before a digest would not do: some value always lies on a boundary.
        """
        arrays = {f"input_{n}": np.asarray(each) for n, each in enumerate(computed)}
        family = digest(exact, [each.shape for each in arrays.values()])
        for path in sorted((self.folder / "inputs").glob(f"{family}-*.npz")):
            known = _load(path, arrays)
            if known and all(
                np.abs(known[name] - each).max() <= _ROUNDING * np.abs(each).max()
                for name, each in arrays.items()
            ):
                return path.stem
        name = f"{family}-{digest(*arrays.values())}"
        self._new_inputs[self.folder / "inputs" / f"{name}.npz"] = _encoded(arrays)
        return name

    def check(self) -> None:
        """Refuse a folder that cannot be written, or whose files are not a study's to replace."""
        marker = self.folder / _MARKER
        check_writable(marker, new_folders=True)
        if marker.exists():
            self.first_format = _first_format(marker)
        elif taken := [name for name in _OUTPUTS if (self.folder / name).exists()]:
            raise InputError(
                f"{self.folder} holds a {taken[0]} that no study wrote. Name another folder."
            )

    def files(self) -> list[Path]:
        """The marker, and a name like those of the stored runs and inputs."""
        example = f"{digest()}.npz"
        return [self.folder / _MARKER, self._runs / example, self.folder / "inputs" / example]

    def create(self) -> None:
        make_folder(self._runs)
        make_folder(self.folder / "inputs")
        write_all(self._new_inputs)
        if self.first_format == 1 and not self._first_table.exists():
            write_all({self._first_table: self._format_one_table()})
        marker = {
            "format_version": FORMAT_VERSION,
            "first_format_version": self.first_format,
            "ptypy-lorepie": __version__,
        }
        write_all({self.folder / _MARKER: json.dumps(marker).encode()})
        make_folder(self.folder / "figures")

    def set_aside(self) -> Path | None:
        """Copy a format 1 study's tables, figures and report, once, and tell where to."""
        copy = self.folder / f"version-{FORMAT_ONE_RELEASE}"
        present = [self.folder / name for name in _OUTPUTS if (self.folder / name).exists()]
        if self.first_format != 1 or copy.exists():
            return None
        scratch = copy.with_name(f".{copy.name}.part")
        make_folder(scratch)
        try:
            for path in present:
                if path.is_dir():
                    shutil.copytree(path, scratch / path.name, dirs_exist_ok=True)
                else:
                    shutil.copy(path, scratch)
            scratch.rename(copy)
        except OSError as error:
            raise InputError(f"{copy} cannot be written ({error}). Name another folder.") from None
        return copy

    def _format_one_table(self) -> bytes:
        """The trials of the release's last study here. Empty if it left none."""
        for path in (self._first_table, self.folder / "trials.csv"):
            with suppress(OSError):
                return path.read_bytes()
        return b""

    def format_one_seconds(self) -> set[str]:
        """The times in that table, which tell its runs from others."""
        lines = self._format_one_table().decode(errors="replace").splitlines()
        return {row.get("seconds", "") for row in csv.DictReader(lines)}

    def format_one_names(self) -> list[str]:
        names = sorted(path.stem for path in self._runs.glob("*.npz"))
        return [name for name in names if self.load(name, "version") is None]

    def holds(self, names: Iterable[str]) -> bool:
        return any((self._runs / f"{name}.npz").exists() for name in names)

    def find(self, key: Key, *arrays: str) -> tuple[str, dict[str, Any]] | None:
        """The name that the work is stored under, and these arrays of it."""
        for name in key.former_names:
            if found := self.load(name, *arrays):
                self.other_versions.add(FORMAT_ONE_RELEASE)
                return name, found
        found = self.load(key.name, "version", "code", *arrays)
        if found is None:
            return None
        version, code = str(found.pop("version")), str(found.pop("code"))
        if version != __version__:
            self.other_versions.add(version)
        elif code != _code_digest():
            self.outdated.add(key.name)
            return None
        return key.name, found

    def load(self, name: str, *arrays: str) -> dict[str, Any] | None:
        """These arrays, or None if they were never stored or are damaged."""
        return _load(self._runs / f"{name}.npz", arrays)

    def save(self, key: Key, arrays: dict[str, Any]) -> None:
        maker = {"version": __version__, "code": _code_digest()}
        write_all({self._runs / f"{key.name}.npz": _encoded(maker | arrays)})


def _load(path: Path, names: Iterable[str]) -> dict[str, Any] | None:
    try:
        with path.open("rb") as raw, np.load(raw) as file:
            return {name: file[name] for name in names}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        return None


def _encoded(arrays: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _first_format(marker: Path) -> int:
    try:
        content = json.loads(marker.read_bytes())
        version = int(content["format_version"])
        first = int(content.get("first_format_version", version))
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{marker} was not written by a study. Name another folder.") from None
    if version > FORMAT_VERSION:
        raise too_new(version, FORMAT_VERSION, marker)
    return first
