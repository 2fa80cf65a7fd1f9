"""Every file that reading an input touches, so that no output replaces one of them."""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from .empad import empad_files
from .folder import chosen_files
from .formats import SUFFIXES, is_hdf5, series_of_header, split_name
from .mrc import MRC_SUFFIXES, sidecars
from .writers import START_BYTES
from .zarr_stores import is_store

# By a file's suffix, what follows its stem in the names of the files that belong to it.
_SIDECARS = {
    ".rpl": r"\.raw",
    ".raw": r"\.rpl",
    ".emi": r"_\d+\.ser",
    ".ser": r"\.emi",
    ".tvips": r"_\d+\.tvips",
    ".npy": r"\.json",
}
_COUNTER = re.compile(r"_\d+(?=\.(ser|tvips)$)", re.IGNORECASE)
_SINGLE_FRAMES = (".png", ".tif", ".tiff", ".npy")


def files_read(path: str | os.PathLike[str], dataset: str | None = None) -> list[Path]:
    """The existing files behind frames, a mask, a probe or a table, as absolute paths.

    `path` may end in ":name". A bad file raises nothing: its reader will say what is wrong.
    """
    found: dict[str, Path] = {}
    waiting: list[Path] = []
    with suppress(Exception):
        start, _ = split_name(path)
        waiting = [start]
        if is_store(start):
            return sorted(file.absolute() for file in start.rglob("*") if file.is_file())
        if start.is_dir():
            waiting = _members(start, dataset)
        elif pattern := series_of_header(start):
            waiting += _members(start.parent, pattern)
    # Opening thousands of single frames would be slow, and they refer to nothing.
    plain = {file for file in waiting[1:] if file.suffix.lower() in _SINGLE_FRAMES}
    for file in waiting:
        if os.path.isfile(file) and (key := os.path.realpath(file)) not in found:  # noqa: PTH113
            found[key] = file.absolute()
            if file not in plain:
                with suppress(Exception):
                    waiting.extend(_companions(file))
    return list(found.values())


def would_disturb(
    path: str | os.PathLike[str], dataset: str | None, new_files: Collection[Path]
) -> bool:
    """Whether a folder or series would be read otherwise, or refused, once these files exist."""
    try:
        folder, _ = split_name(path)
        if is_store(folder):  # What is written into it would pass for a change of its frames.
            return any(file.resolve().is_relative_to(folder.resolve()) for file in new_files)
        if pattern := series_of_header(folder):
            folder, dataset = folder.parent, pattern
        added = [file.name for file in new_files if file.parent.resolve() == folder.resolve()]
        before = chosen_files(folder, dataset, SUFFIXES)[0] if added else None
    except (InputError, OSError, ValueError):
        return False
    try:
        return before is not None and chosen_files(folder, dataset, SUFFIXES, added)[0] != before
    except InputError:
        return True


def _members(folder: Path, dataset: str | None) -> list[Path]:
    try:
        return chosen_files(folder, dataset, SUFFIXES)[0]
    except Exception:
        return [path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES]


def _companions(path: Path) -> Iterator[Path]:
    suffix = path.suffix.lower()
    if suffix in (".mib", ".hdr"):  # Of which a folder may hold thousands.
        yield from (path.with_suffix(other) for other in (".mib", ".hdr", ".HDR"))
    elif suffix in _SIDECARS:
        name = re.escape(Path(_COUNTER.sub("", path.name)).stem) + _SIDECARS[suffix]
        yield from (file for file in path.parent.iterdir() if re.fullmatch(name, file.name, re.I))
    if suffix in MRC_SUFFIXES:
        yield from filter(None, sidecars(path))
    if suffix in (".xml", ".raw"):
        yield from empad_files(path)
    with path.open("rb") as file:
        start = file.read(START_BYTES)
    if is_hdf5(start):
        from .hdf5.dectris import files_beside
        from .hdf5.links import linked_files

        yield from files_beside(path)
        yield from linked_files(path)
    elif start.startswith((b"II", b"MM")):
        from .images import ome_files

        yield from ome_files(path)
