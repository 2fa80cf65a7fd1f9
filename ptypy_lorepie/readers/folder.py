"""A folder with one file a frame, or a file for each run of frames."""

import fnmatch
from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from ..findings import Finding
from ..findings import readers as found
from .container import dataset_flag
from .joined import JoinedFrames, name_pattern, natural_key, numbering
from .merlin import as_its_header_says
from .rosetta import ROSETTA_SUFFIXES
from .source import FrameSource
from .writers import unchanged

Opener = Callable[[Path, str | None], FrameSource]
CAMERA_SUFFIXES = (".de5", ".mrc", ".mrcs", *ROSETTA_SUFFIXES)
# The file that stands for a whole set.
_LEADERS = (("_master.h5", ".xml"), ("_movie.mrc", "_000.tvips", ".emi", ".rpl"))


def open_folder(
    folder: Path, dataset: str | None, suffixes: Collection[str], open_file: Opener
) -> FrameSource:
    """`dataset` is a pattern of file names if it has a wildcard, else an array in each file."""
    chosen, findings = chosen_files(folder, dataset, suffixes)
    array = None if is_pattern(dataset) else dataset

    def files_now() -> list[Path]:
        try:
            return chosen_files(folder, dataset, suffixes)[0]
        except InputError:
            return chosen

    with ExitStack() as resources:
        resources.enter_context(unchanged(str(folder), files_now))
        if len(chosen) == 1:
            source = open_file(chosen[0], array)
            resources.enter_context(source.resources.pop_all())
        else:
            source = _joined(folder, chosen, lambda path: open_file(path, array))
        if chosen[0].suffix == ".mib":
            source = as_its_header_says(source, chosen)
        source.resources.enter_context(resources.pop_all())
    source.header = source.header.noting(*findings)
    return source


def chosen_files(
    folder: Path, dataset: str | None, suffixes: Collection[str], added: Collection[str] = ()
) -> tuple[list[Path], tuple[Finding, ...]]:
    """The files of the scan in their order, and a finding if others are left out.

    `added` names files that are taken to be there too.
    """
    names = {path.name for path in folder.iterdir() if path.is_file()}.union(added)
    files = [folder / name for name in sorted(sorted(names), key=natural_key) if name[0] != "."]
    if dataset and is_pattern(dataset):
        # A series that was listed is meant exactly: scan_*.npy is not also scan_dark_1.npy.
        chosen = [path for path in files if name_pattern(path.name) == dataset.casefold()] or [
            path for path in files if fnmatch.fnmatch(path.name.lower(), dataset.lower())
        ]
        if not chosen:
            raise InputError(
                f"None of the {len(files):,} files in {folder} matches '{dataset}'. Check the "
                "names, or wait until they have been written."
            )
        return chosen, ()
    known = _without_by_products([path for path in files if path.suffix.lower() in suffixes])
    if not known:
        raise InputError(
            f"{folder} holds no frames: none of its {len(files):,} files ends in "
            f"{', '.join(sorted(suffixes))}. Give the folder that holds the frames themselves."
        )
    return _one_series(folder, known)


def _without_by_products(files: list[Path]) -> list[Path]:
    """A camera leaves small files of its own format, such as a gain, beside an exported scan."""
    own = [path for path in files if path.suffix.lower() in CAMERA_SUFFIXES]
    rest = [path for path in files if path.suffix.lower() not in CAMERA_SUFFIXES]
    if not own or not rest or any(path.suffix.lower() == ".rpl" for path in own):
        return files
    sizes = [sum(path.stat().st_size for path in group if path.exists()) for group in (own, rest)]
    return own if sizes[0] > sizes[1] else rest


def is_pattern(dataset: str | None) -> bool:
    return any(wildcard in (dataset or "") for wildcard in "*?[")


def _one_series(folder: Path, files: list[Path]) -> tuple[list[Path], tuple[Finding, ...]]:
    """The files of the scan, without the masks, darks and pictures that lie among them."""
    for ends in _LEADERS:
        leaders = [path for path in files if path.name.lower().endswith(ends)]
        if len(leaders) == 1 and (leaders[0].suffix.lower() != ".xml" or any(folder.glob("*.raw"))):
            return leaders, ()
    series: dict[str, list[Path]] = defaultdict(list)
    for path in files:
        series[name_pattern(path.name)].append(path)
    if len(series) > 4 and 2 * len(series) > len(files):  # Names that are not merely numbered.
        series.clear()
        for path in files:
            series["*" + path.suffix.lower()].append(path)
    largest, *others = sorted(series, key=lambda pattern: -len(series[pattern]))
    if others and 2 * len(series[others[0]]) > len(series[largest]):
        lines = [
            f"\n  {pattern} ({len(paths):,} files)" if len(paths) > 1 else f"\n  {paths[0].name}"
            for pattern, paths in list(series.items())[:12]
        ]
        raise InputError(
            f"{folder} holds several sets of files. If they are separate scans, run lorepie batch. "
            f"Else give one file, or choose a series as in {dataset_flag(largest)}:{''.join(lines)}"
        )
    if not others:
        return series[largest], ()
    left = [path.name for pattern in others for path in series[pattern]]
    return series[largest], (found.series_chosen(largest, left[:3], len(left[3:])),)


def _joined(
    folder: Path, files: list[Path], open_file: Callable[[Path], FrameSource]
) -> FrameSource:
    with open_file(files[0]) as first:
        pass
    counts, parts = [first.count] * len(files), []
    scan_shape, findings = numbering([path.stem for path in files])
    if first.count > 1:  # Opening thousands of single frames just to count them would be slow.
        for number, path in enumerate(files):
            with open_file(path) as part:
                counts[number] = part.count
                parts.append(part.shape[:-2])
        scan_shape = None
    source = JoinedFrames(str(folder), first, counts, lambda k: open_file(files[k]), scan_shape)
    source.can_grow, source.parts = True, tuple(parts)
    source.header = replace(first.header, positions=None, sites=None).noting(*findings)
    source.description = f"{folder} ({len(files):,} files, {files[0].name} to {files[-1].name})"
    return source
