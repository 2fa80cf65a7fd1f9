"""Finished work on disk, filed under a digest of what was asked for.

The version is not in the digest, so a study outlives an upgrade. Each file says what made it.
"""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import __version__
from ..atomic import check_writable, make_folder, write_all
from ..errors import InputError
from ..model.packed import PackedFrames
from ..reading import too_new
from .trial import Trial

FORMAT_VERSION = 2
_MARKER = "study.json"
_ROUNDING = 1e-5
"""The share of an array's largest value by which two processors may differ on it."""
OUTPUTS = (
    "results.csv",
    "trials.csv",
    "ablations.csv",
    "report.html",
    "reference.ptyr",
    "figures",
)
_CODE_OF_A_RUN = ("metrics", "model", "preparation", "priors", "solver", "study")

Found = tuple[str, dict[str, Any]]
"""The name that some work is stored under, and arrays of it."""


def digest(*parts: Any) -> str:
    """A short hash of arrays and plain values."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray | PackedFrames):
            total.update(f"{part.dtype}{part.shape}".encode())
            for piece in part if isinstance(part, PackedFrames) else [part]:
                total.update(np.ascontiguousarray(piece).data)
        else:
            total.update(json.dumps(part, sort_keys=True).encode())
        total.update(b"\0")
    return total.hexdigest()[:24]


@cache
def _code_digest() -> str:
    package = Path(__file__).parents[1]
    files = sorted(path for name in _CODE_OF_A_RUN for path in (package / name).rglob("*.py"))
    return digest(*(path.read_text(encoding="utf-8") for path in files))


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.runs, self.inputs = folder / "runs", folder / "inputs"
        self.first_format = FORMAT_VERSION
        """The format in which the folder was begun."""
        self.other_versions: set[str] = set()
        """The versions that made work which `find` has found."""
        self.outdated: set[str] = set()
        """Work that `find` passed over, because this version's code has changed since."""
        self.pending: dict[Path, bytes] = {}
        """The files that `create` will write."""

    def name_of(self, exact: str, *computed: ArrayLike) -> str:
        """A name for inputs, which stays when only the rounding of the `computed` ones changes.

        Rounding them before a digest would not do: some value always lies on a boundary.
        """
        arrays = _numbered(computed)
        family = digest(exact, [each.shape for each in arrays.values()])
        for path in sorted(self.inputs.glob(f"{family}-*.npz")):
            if self.has_inputs(path.stem, *computed):
                return path.stem
        name = f"{family}-{digest(*arrays.values())}"
        self.pending[self.inputs / f"{name}.npz"] = _encoded(arrays)
        return name

    def has_inputs(self, name: str, *computed: ArrayLike) -> bool:
        """Whether the inputs of that name begin with these, but for rounding."""
        arrays = _numbered(computed)
        known = load_arrays(self.inputs / f"{name}.npz", arrays)
        return known is not None and all(
            known[key].shape == each.shape
            and np.abs(known[key] - each).max() <= _ROUNDING * np.abs(each).max()
            for key, each in arrays.items()
        )

    def name_work(self, *parts: Any) -> str:
        """A name for work, from arrays, plain values and the name of what it builds on."""
        return digest(*parts)

    def record(self, request: str, name: str, geometry: dict[str, Any], version: str = "") -> None:
        """Note the name and the geometry that a version, by default this one, gave a request."""
        content = {"version": version or __version__, "name": name, "geometry": geometry}
        self.pending[self.inputs / f"{request}.json"] = json.dumps(content).encode()

    def recall(self, request: str) -> dict[str, Any] | None:
        """The record of `request`, if another version made it."""
        found = _read_record(self.inputs / f"{request}.json")
        return found if found and found["version"] != __version__ else None

    def recorded_names(self) -> set[str]:
        return {found["name"] for found in map(_read_record, self.inputs.glob("*.json")) if found}

    def check(self) -> None:
        """Refuse a folder that cannot be written, or whose files are not a study's to replace."""
        marker = self.folder / _MARKER
        check_writable(marker, new_folders=True)
        if marker.exists():
            self.first_format = _first_format(marker)
        elif taken := [name for name in OUTPUTS if (self.folder / name).exists()]:
            raise InputError(
                f"{self.folder} holds a {taken[0]} that no study wrote. Name another folder."
            )

    def files(self) -> list[Path]:
        """The marker, and a name like those of the stored runs and inputs."""
        example = f"{digest()}.npz"
        return [self.folder / _MARKER, self.runs / example, self.inputs / example]

    def create(self) -> None:
        make_folder(self.runs)
        make_folder(self.inputs)
        write_all(self.pending)
        marker = {
            "format_version": FORMAT_VERSION,
            "first_format_version": self.first_format,
            "ptypy-lorepie": __version__,
        }
        write_all({self.folder / _MARKER: json.dumps(marker).encode()})
        make_folder(self.folder / "figures")

    def holds(self, name: str) -> bool:
        return (self.runs / f"{name}.npz").exists()

    def find_trial(self, name: str, trial: Trial) -> Found | None:
        """The rows of `trial`, whose name is `name`."""
        return self.find(name, "rows")

    def find(self, name: str, *arrays: str) -> Found | None:
        """These arrays of finished work, unless it is missing or outdated."""
        found = self.load(name, "version", "code", *arrays)
        if found is None:
            return None
        version, code = str(found.pop("version")), str(found.pop("code"))
        if version != __version__:
            self.other_versions.add(version)
        elif code != _code_digest():
            self.outdated.add(name)
            return None
        return name, found

    def load(self, name: str, *arrays: str) -> dict[str, Any] | None:
        """These arrays, or None if they were never stored or are damaged."""
        return load_arrays(self.runs / f"{name}.npz", arrays)

    def save(self, name: str, arrays: dict[str, Any]) -> None:
        maker = {"version": __version__, "code": _code_digest()}
        write_all({self.runs / f"{name}.npz": _encoded(maker | arrays)})


def _numbered(inputs: Iterable[ArrayLike]) -> dict[str, np.ndarray]:
    return {f"input_{n}": np.asarray(each) for n, each in enumerate(inputs)}


def _read_record(path: Path) -> dict[str, Any] | None:
    try:
        content = json.loads(path.read_bytes())
        return {key: content[key] for key in ("version", "name", "geometry")}
    except (OSError, ValueError, KeyError, TypeError):
        return None


def load_arrays(path: Path, names: Iterable[str] = ()) -> dict[str, Any] | None:
    """The arrays of these names, or all. None if the file lacks one, or is damaged."""
    try:
        with path.open("rb") as raw, np.load(raw) as file:
            return {name: file[name] for name in names or file}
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
