"""An HDF5 file of any layout."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import h5py

from ...errors import InputError
from ...findings import flag
from ...findings import readers as found
from ...units import unit_of
from .. import records
from ..container import Container, listing
from ..cubes import frames_of
from ..header import Header
from ..joined import JoinedFrames, name_pattern, natural_key, numbering
from ..matlab import MatlabFile
from ..scales import Axis, axis_along
from ..source import FrameSource
from ..stored import Stored
from .channels import Channel, channels_of
from .datasets import Hdf5Array, axis_names, linked, member, scaled, unit_text, value, walk, watched
from .metadata import stated_near

_READERS: Counter[object] = Counter()
"""How often each file is open. HDF5 corrupts a dataset that is refreshed while it is open twice."""


class Hdf5File(Container):
    KIND = "HDF5"

    def __init__(self, name: str, file: h5py.File, resources: ExitStack) -> None:
        self.file = file
        self.resources = resources
        items = [(path, watched(item, file, resources)) for path, item in walk(file)]
        self._dead_links = [path for path, item in items if isinstance(item, h5py.ExternalLink)]
        arrays = [
            Hdf5Array(name, path, item, self.is_column_major(item))
            for path, item in items
            if isinstance(item, h5py.Dataset) and item.shape and _is_numeric(item)
        ]
        super().__init__(name, self.KIND, [one for a in arrays for one in self.channels(a)])

    def channels(self, array: Hdf5Array) -> list[Hdf5Array]:
        if len(array.shape) < 4:
            return [array]
        group = member(self.file, array.name.rpartition("/")[0] or "/")
        return channels_of(array, group, self.axis_names(array.dataset, group))

    def axis_names(self, dataset: h5py.Dataset, group: h5py.Group) -> list[str]:
        return axis_names(dataset, group)

    def cubes(self) -> list[Stored]:
        """A dataset with channels counts once, as its default channel."""
        cubes = super().cubes()
        return [
            a for a in cubes if not (isinstance(a, Channel) and a.name.endswith(f"/{a.channel}"))
        ]

    def is_column_major(self, dataset: h5py.Dataset) -> bool:
        return False

    def frames(self, dataset: str | None) -> FrameSource:
        is_mended = dataset is None and bool(self._dead_links) and not self.cubes()
        if is_mended:
            for path in self._dead_links:
                folder, _, key = path.rpartition("/")
                item = linked(self.name, self.file[folder or "/"], key, self.resources)
                if isinstance(item, h5py.Dataset):
                    self.arrays += self.channels(Hdf5Array(self.name, path, item))
        series = self._series(dataset)
        if series:
            source = self.joined(series)
            source.header = source.header.filled_from(self.header(series[0], source))
        else:
            source = super().frames(dataset)
        # What was chosen for want of a name may be the wrong array, or a part of the right one.
        for path in self._dead_links[:1] if dataset is None and not is_mended else ():
            file = self.file.get(path, getlink=True).filename
            source.header = source.header.noting(found.link_broken(path, file))
        return source

    def named(self, name: str) -> Stored:
        item = member(self.file, name.strip())  # It may be a second name of a listed dataset.
        for array in self.arrays:
            if isinstance(item, h5py.Dataset) and dataset_of(array) == item:
                return array
        return super().named(name)

    def axes(self, array: Stored) -> list[Axis]:
        axes = self.dataset_axes(array)
        if isinstance(array, Channel):
            del axes[array.axis]
        return axes

    def dataset_axes(self, array: Stored) -> list[Axis]:
        """Read Nion's record, the axes that a NeXus group names, or HDF5's dimension scales."""
        dataset = dataset_of(array)
        if recorded := records.axes_in(_record(array), dataset.ndim):
            return recorded
        scales = [
            key and member(dataset.parent, key) for key in axis_names(dataset, dataset.parent)
        ]
        if not any(scales) and "DIMENSION_LIST" in dataset.attrs:
            scales = [dimension[0] if len(dimension) else None for dimension in dataset.dims]
        return [axis_of(scale) for scale in scales]

    def holds_spectra(self, array: Stored, axes: Sequence[Axis]) -> bool:
        is_marked = value(dataset_of(array), "interpretation") == "spectrum"
        return is_marked or super().holds_spectra(array, axes)

    def stated_order(self, array: Stored, axes: Sequence[Axis]) -> bool | None:
        return False if isinstance(array, Channel) else super().stated_order(array, axes)

    def header(self, array: Stored, source: FrameSource) -> Header:
        stated = self.stated_by_names(array, source, with_camera=True)
        return stated.filled_from(records.beam_in(_record(array)))

    def stated_by_names(self, array: Stored, source: FrameSource, with_camera: bool) -> Header:
        header = stated_near(self.file, array.name, with_camera)
        if source.scan_shape:
            return header
        for table in self.arrays:
            if table.leaf == "positions" and table.shape == (source.count, 2):
                kind, metres = unit_of(table.unit) or (None, 0.0)
                if kind == "length":
                    return replace(header, positions=metres * table.load().astype(float))
        return header

    def joined(self, parts: Sequence[Stored]) -> FrameSource:
        """The frames of several datasets, one after another."""
        sources = [frames_of(part) for part in parts]
        counts = [source.count for source in sources]
        scan_shape, gaps = numbering([part.name for part in parts])

        key = self.file.id.fileno
        _READERS[key] += 1
        self.resources.callback(_READERS.subtract, [key])

        @contextmanager
        def open_part(number: int) -> Iterator[FrameSource]:
            yield sources[number]
            # Each dataset has a chunk cache of its own: together they would hold the whole file.
            if _READERS[key] == 1:
                dataset_of(parts[number]).refresh()

        raster = scan_shape if max(counts) == 1 else None
        source = JoinedFrames(self.name, sources[0], counts, open_part, raster)
        source.header = Header(findings=gaps)
        source.description = f"{self.name} ({self.kind})"
        return source

    def _series(self, group: str | None) -> list[Stored]:
        """Numbered datasets of one frame each, where there is no cube or `group` holds them."""
        if group is not None and not isinstance(member(self.file, group), h5py.Group):
            return []
        prefix = f"{(group or '').strip('/')}/".lstrip("/")
        if any(cube.name.startswith(prefix) for cube in self.cubes()):
            return []
        series = defaultdict(list)
        for array in self.arrays:
            if array.name.startswith(prefix) and len(array.sides) == 2 and min(array.sides) > 4:
                series[name_pattern(array.name), array.sides].append(array)
        longest = max(series.values(), key=len, default=[])
        rivals = [one[0] for one in series.values() if 2 * len(one) > len(longest) > 1]
        if len(rivals) > 1:
            raise InputError(
                f"{self.name} holds {len(rivals)} series of frames. Give the group of one with "
                f"{flag('dataset')}. They begin with:{listing(rivals)}"
            )
        return sorted(longest, key=lambda array: natural_key(array.name)) if longest[1:] else []


class MatlabHdf5File(Hdf5File, MatlabFile):
    """A file of version 7.3, where HDF5 shows every shape reversed."""

    KIND = "MATLAB 7.3"

    def is_column_major(self, dataset: h5py.Dataset) -> bool:
        return True


def dataset_of(array: Stored) -> h5py.Dataset:
    assert isinstance(array, Hdf5Array)
    return array.dataset


def _record(array: Stored) -> Mapping[str, Any]:
    return records.parsed(value(dataset_of(array), "properties"))


def axis_of(coordinates: object) -> Axis:
    """The spacing of a dataset of evenly spaced coordinates."""
    if not isinstance(coordinates, h5py.Dataset) or coordinates.dtype.kind not in "uif":
        return Axis()
    if coordinates.ndim != 1 or not 2 <= coordinates.size <= 2**24:
        return Axis()
    return axis_along(scaled(coordinates, coordinates[()]), unit_text(coordinates))


def _is_numeric(dataset: h5py.Dataset) -> bool:
    try:
        dtype = dataset.dtype
    except TypeError:  # A type that NumPy does not have.
        return False
    is_text = value(dataset, "MATLAB_class") == "char"
    return (dtype.kind in "buifc" or dtype.names is not None) and not is_text
