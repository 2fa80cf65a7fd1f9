"""The separate scans among many files.

Names decide where they can. Only small files are opened, and each only when it has changed.
"""

import fnmatch
import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from .empad import raw_named_in
from .folder import is_pattern
from .formats import SUFFIXES, open_frames
from .joined import name_pattern, natural_key
from .merlin import header_of_part
from .mrc import MRC_SUFFIXES, sidecar_names
from .source import NoFrames
from .writers import stamp
from .zarr_stores import is_store, is_zipped_store

Answer = TypeVar("Answer")

_MARK_OF_A_BATCH = "microscope.json"
_FOLDERS_OF_A_BATCH = ("results", "micrographs", "denoised", "thumbnails", "records")
_PACKED = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
_ZARR = re.compile(r"\.(zarr|zspy)(\.zip)?$", re.IGNORECASE)
_TEMPORARY = re.compile(r"^[.~]|\.(tmp|temp|part|partial)(\.|$)", re.IGNORECASE)
_LARGEST_OPENED = 2**27
"""A larger file is no picture, and does not merely link to its frames."""
_LARGEST_UNPACKED = 2**20
_LINKING = (".h5", ".hdf5", ".hdf", ".nxs", ".cxi", ".ptyd", ".emd")
_FEWEST_FRAMES = 9
_REMEMBERED = 2**15

# The end of a companion's name, and that of the file which stands for it.
_LEADERS = [
    (re.compile(companion + "$", re.IGNORECASE), leader)
    for companion, leader in (
        (r"(_data_\d{6})?\.h5", "_master.h5"),
        (r"\.hdr", ".mib"),
        (r"\.raw", ".rpl"),
        (r"_\d+\.ser", ".emi"),
        (r"_\d{3}\.tvips", "_000.tvips"),
    )
]


def scans_in(folder: Path, dataset: str | None = None) -> list[Path]:
    """The scans in `folder` and below it, in natural order, each as `open_frames` takes it.

    Damaged and growing files are listed too. A `dataset` with a wildcard chooses files by name.
    """
    if is_store(folder):
        return [folder]
    scans = _scans(folder, dataset if is_pattern(dataset) else None, set())
    return sorted(scans, key=lambda path: ([*map(natural_key, path.parts)], path))


def leading(paths: Iterable[Path]) -> list[Path]:
    """These paths, without those that are companions of another among them."""
    paths = list(dict.fromkeys(paths))
    folders: dict[Path, set[str]] = defaultdict(set)
    for path in paths:
        folders[path.parent].add(path.name)
    led = {path for folder, names in folders.items() for path in _led(folder, names)}
    return _unlinked([path for path in paths if path not in led])


def _scans(folder: Path, pattern: str | None, seen: set[str]) -> list[Path]:
    names, subfolders = _listing(folder)
    is_top = not seen
    if (real := os.path.realpath(folder)) in seen or (_MARK_OF_A_BATCH in names and not is_top):
        return []
    seen.add(real)
    if _MARK_OF_A_BATCH in names:
        subfolders = [path for path in subfolders if path.name not in _FOLDERS_OF_A_BATCH]
    scans = _own_scans(folder, names, pattern)
    for path in subfolders:
        if not is_store(path):
            scans += _scans(path, pattern, seen)
        elif _matches(path.name, pattern):
            scans.append(path)
    return _unlinked(scans) if is_top else scans


def _listing(folder: Path) -> tuple[set[str], list[Path]]:
    names, subfolders = set(), []
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            with suppress(OSError):
                if _TEMPORARY.search(entry.name):
                    continue
                if entry.is_dir():
                    subfolders.append(folder / entry.name)
                elif entry.is_file():
                    names.add(entry.name)
    return names, sorted(subfolders)


def _own_scans(folder: Path, names: set[str], pattern: str | None) -> list[Path]:
    results = {name.removesuffix(".ptyr") for name in names if name.endswith(".ptyr")}
    names = {name for name in names if _matches(name, pattern) or name.endswith(".hdr")}
    # Without its master a data file would pass for a scan of its own.
    names |= {re.sub(r"_data_\d{6}\.h5$", "_master.h5", name) for name in names}
    led = {path.name for path in _led(folder, names)}
    scans = list({folder / header for _, header in _merlin_parts(names)})
    series: dict[str, list[str]] = defaultdict(list)
    for name in names - led:
        is_zarr = _ZARR.search(name) or (
            _suffix(name) == ".zip" and _is_zipped_store(folder / name)
        )
        if is_zarr or _may_hold_frames(name, results):
            series[name_pattern(name)].append(name)
    singles = 0
    for members in series.values():
        members.sort(key=natural_key)
        # The last may be half written.
        sample = members[:4] + members[-3:-1] if len(members) >= _FEWEST_FRAMES else []
        if sample and all(_frames_in(folder / name) == 1 for name in sample):
            singles = max(singles, len(members))
            continue
        counts = [_frames_in(folder / name) for name in members]
        singles = max(singles, counts.count(1))
        scans += [folder / name for name, n in zip(members, counts, strict=True) if n not in (0, 1)]
    # Beside single frames lie a few stacks of darks, and beside scans a few surveys for each.
    return [folder] if singles >= _FEWEST_FRAMES * max(1, len(scans)) else scans


def _matches(name: str, pattern: str | None) -> bool:
    return pattern is None or fnmatch.fnmatch(name.lower(), pattern.lower())


def _suffix(name: str) -> str:
    return "." + name.rpartition(".")[2].lower()


def _may_hold_frames(name: str, results: set[str]) -> bool:
    suffix = _suffix(_PACKED.sub("", name))
    is_ours = suffix in (".png", ".tif") and not results.isdisjoint(
        (name.rpartition(".")[0], name.rpartition("_")[0])
    )
    return suffix in SUFFIXES and not is_ours


def _merlin_parts(names: set[str]) -> Iterator[tuple[str, str]]:
    for name in names:
        if name.endswith(".mib") and (header := header_of_part(name, names.__contains__)):
            yield name, header


def _led(folder: Path, names: set[str]) -> Iterator[Path]:
    """The files for which another of these stands."""
    yield from (folder / name for name, _ in _merlin_parts(names))
    spelt = {name.lower(): name for name in names}
    suffixes = set(map(_suffix, names))
    rules = [(end, leader) for end, leader in _LEADERS if _suffix(leader) in suffixes]
    for name in names:
        if any(spelt.get(end.sub(to, name, count=1).lower(), name) != name for end, to in rules):
            if not _is_scan_of_its_own(folder / name):
                yield folder / name
        elif _suffix(name) == ".xml" and (raw := _raw_named_in(folder / name)):
            yield folder / raw if raw in names else (folder / name).with_suffix(".raw")
        elif _suffix(name) in MRC_SUFFIXES:
            yield from (folder / each for group in sidecar_names(folder / name) for each in group)


def _is_scan_of_its_own(path: Path) -> bool:
    """NAME.h5 beside NAME_master.h5 is the scan generator's, unless it holds frames."""
    if path.suffix != ".h5" or re.search(r"_data_\d{6}$", path.stem) or not path.is_file():
        return False
    return path.stat().st_size > _LARGEST_OPENED or bool(_has_frames(path))


def _unlinked(paths: list[Path]) -> list[Path]:
    """Without the HDF5 files in which another of them keeps its frames."""
    targets = {target for path in paths for target in _links_of(path) or ()}
    return [path for path in paths if not targets or os.path.realpath(path) not in targets]


def _remembered(
    ask: Callable[[Path], Answer], largest: float = _LARGEST_OPENED
) -> Callable[[Path], Answer | None]:
    """Ask once for each state of a file. The answer is None for a large or an unreadable one."""

    @lru_cache(_REMEMBERED)
    def answer(path: Path, state: tuple[int, int]) -> Answer | None:
        try:
            return ask(path) if state[0] <= largest else None
        except Exception:  # Its reader will say what is wrong.
            return None

    def asked(path: Path) -> Answer | None:
        try:
            return answer(path.absolute(), stamp(path))
        except OSError:
            return None

    return asked


_raw_named_in = _remembered(raw_named_in)
_is_zipped_store = _remembered(is_zipped_store, largest=math.inf)


@_remembered
def _frames_in(path: Path) -> int | None:
    """0 for a file that is sound but holds no frames, and 1 for a picture. Else it is a scan."""
    if path.suffix.lower() == ".png":
        return 1
    if path.suffix.lower() == ".xml":
        return None if raw_named_in(path) else 0
    if path.suffix.lower() == ".mib" and path.with_suffix(".hdr").exists():
        return None
    if _PACKED.search(path.name) and path.stat().st_size > _LARGEST_UNPACKED:
        return None
    try:
        with open_frames(path) as source:
            return source.count
    except NoFrames:
        return 0


@_remembered
def _has_frames(path: Path) -> bool:
    from .hdf5.dectris import has_frames

    return has_frames(path)


@_remembered
def _links_of(path: Path) -> set[str]:
    """An index of the night's scans is itself no scan, and so stands for none of them."""
    if path.suffix.lower() not in _LINKING or path.name.endswith("_master.h5"):
        return set()
    from .hdf5.links import linked_files

    targets = set(map(os.path.realpath, linked_files(path))) - {os.path.realpath(path)}
    return targets if targets and _frames_in(path) else set()
