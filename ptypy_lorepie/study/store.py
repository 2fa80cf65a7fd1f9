"""Finished work on disk, filed under a digest of everything that it depends on."""

import hashlib
import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..atomic import check_writable, make_folder, write_all
from ..errors import InputError
from ..output.tree import too_new

FORMAT_VERSION = 1
_MARKER = "study.json"
_OUTPUTS = (
    "results.csv",
    "trials.csv",
    "ablations.csv",
    "report.html",
    "reference.ptyr",
    "figures",
)


def digest(*parts: Any) -> str:
    """Of arrays and plain values, and of this package's version."""
    total = hashlib.sha256()
    for part in (FORMAT_VERSION, __version__, *parts):
        if isinstance(part, np.ndarray):
            total.update(f"{part.dtype}{part.shape}".encode())
            total.update(np.ascontiguousarray(part).data)
        else:
            total.update(json.dumps(part, sort_keys=True).encode())
        total.update(b"\0")
    return total.hexdigest()[:24]


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._runs = folder / "runs"

    def check(self) -> None:
        """Refuse a folder that cannot be written, or whose files are not a study's to replace."""
        marker = self.folder / _MARKER
        check_writable(marker, new_folders=True)
        if marker.exists():
            _check_version(marker)
        elif taken := [name for name in _OUTPUTS if (self.folder / name).exists()]:
            raise InputError(
                f"{self.folder} holds a {taken[0]} that no study wrote. Name another folder."
            )

    def create(self) -> None:
        make_folder(self._runs)
        marker = {"format_version": FORMAT_VERSION, "ptypy-lorepie": __version__}
        write_all({self.folder / _MARKER: json.dumps(marker).encode()})
        make_folder(self.folder / "figures")

    def load(self, key: str, *names: str) -> dict[str, Any] | None:
        """These arrays, or None if they were never stored or are damaged."""
        try:
            with (self._runs / f"{key}.npz").open("rb") as raw, np.load(raw) as file:
                return {name: file[name] for name in names}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
            return None

    def save(self, key: str, arrays: dict[str, Any]) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        write_all({self._runs / f"{key}.npz": buffer.getvalue()})


def _check_version(marker: Path) -> None:
    try:
        version = int(json.loads(marker.read_bytes())["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{marker} was not written by a study. Name another folder.") from None
    if version > FORMAT_VERSION:
        raise too_new(version, FORMAT_VERSION, marker)
