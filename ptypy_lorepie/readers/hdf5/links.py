"""The other files in which an HDF5 file keeps its values."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import h5py

from .datasets import open_h5py, places_of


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
