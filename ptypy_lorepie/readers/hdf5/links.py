"""The other files in which an HDF5 file keeps its values."""

import glob
import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import h5py

from .datasets import open_h5py

_PREFIXES = ("HDF5_EXT_PREFIX", "HDF5_VDS_PREFIX", "HDF5_EXTFILE_PREFIX")


def linked_files(path: Path) -> list[Path]:
    """The targets of its external links, virtual datasets and external raw storage."""
    names: set[str] = set()
    with ExitStack() as resources:
        file = open_h5py(str(path), path, resources)
        links: list[tuple[bytes, int]] = []
        with suppress(Exception):  # The links before a damaged one still count.
            file.id.links.visit(lambda key, link: links.append((key, link.type)), info=True)
        for key, kind in links:
            with suppress(Exception):
                names.update(_targets(file, key, kind))
    return [place for name in sorted(names - {"."}) for place in places_of(name, path)]


def _targets(file: h5py.File, key: bytes, kind: int) -> Iterator[str]:
    if kind == h5py.h5l.TYPE_EXTERNAL:
        yield os.fsdecode(file.id.links.get_val(key)[0])
    elif kind == h5py.h5l.TYPE_HARD:
        item = h5py.h5o.open(file.id, key)
        if isinstance(item, h5py.h5d.DatasetID) and item.get_offset() is None:
            settings = item.get_create_plist()
            for number in range(settings.get_external_count()):
                yield os.fsdecode(settings.get_external(number)[0])
            if settings.get_layout() == h5py.h5d.VIRTUAL:
                yield from map(settings.get_virtual_filename, range(settings.get_virtual_count()))


def places_of(name: str, holder: Path) -> list[Path]:
    """The files that HDF5 may take for `name`, where the file `holder` refers to it."""
    prefixes = [part for key in _PREFIXES for part in os.environ.get(key, "").split(os.pathsep)]
    folders = [holder.parent, holder.resolve().parent, Path()]
    folders += [Path(part.replace("${ORIGIN}", str(holder.parent))) for part in prefixes if part]
    places = [folder / tail for folder in folders for tail in (name, Path(name).name)]
    if "%" in name:  # A virtual dataset's %b stands for a block's number.
        patterns = [glob.escape(str(p)).replace("%b", "[0-9]*").replace("%%", "%") for p in places]
        places += [Path(found) for pattern in patterns for found in glob.glob(pattern)]  # noqa: PTH207
    return [place for place in dict.fromkeys(places) if os.path.isfile(place)]  # noqa: PTH113
