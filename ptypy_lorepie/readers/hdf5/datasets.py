"""Opening HDF5 files, and reading rows of their datasets a chunk at a time."""

import glob
import itertools
import math
import os
import re
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...findings import Finding
from ...findings import readers as found
from ...reading import import_extra, truncated
from ..cubes import frames_of
from ..limits import BLOCK_BYTES, show_shape
from ..stored import Stored
from ..writers import refuse_open_hdf5, stamp, unchanged
from .direct import read_directly

_PREFIXES = ("HDF5_EXT_PREFIX", "HDF5_VDS_PREFIX", "HDF5_EXTFILE_PREFIX")
_MASKS_SAMPLED = 16
_DEEPEST_VIRTUAL = 8


def open_h5py(name: str, path: Path, resources: ExitStack) -> h5py.File:
    """Reading takes no lock: many shares have none, and it would make a writer fail."""
    resources.enter_context(unchanged(name, lambda: stamp(path)))
    try:
        file = resources.enter_context(h5py.File(path, locking=_is_locking(path) and None))
    except OSError as error:
        refuse_open_hdf5(name, path)
        if "h5clear" in str(error):
            raise InputError(
                f"{name} is still being written, or its writer ended without closing it. Wait "
                f"until it is closed. If no program is writing it, run: h5clear -s {path}"
            ) from error
        if stored := re.search(r"truncated file.*stored_eof = (\d+)", str(error)):
            raise truncated(name, int(stored[1]), path.stat().st_size) from error
        raise
    _refuse_open(name, file)
    return file


def _is_locking(path: Path) -> bool:
    """Whether the calling program has this file, or one that it may link to, open with a lock.

    HDF5 refuses to have one file open both with and without.
    """
    return any(
        file.get_access_plist().get_file_locking()[0]
        and Path(os.fsdecode(file.name)).resolve().parent == path.resolve().parent
        for file in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE)
    )


def _refuse_open(name: str, file: h5py.File) -> None:
    if file.mode == "r":  # Else the calling program is itself the writer.
        refuse_open_hdf5(name, Path(file.filename))


def places_of(name: str, holder: Path) -> list[Path]:
    """The files that HDF5 may take for `name`, where the file `holder` refers to it."""
    prefixes = [part for key in _PREFIXES for part in os.environ.get(key, "").split(os.pathsep)]
    folders = [holder.parent, holder.resolve().parent, Path()]
    folders += [Path(part.replace("${ORIGIN}", str(holder.parent))) for part in prefixes if part]
    places = [folder / tail for folder in folders for tail in (name, Path(name).name)]
    if "%" in name:  # A virtual dataset's %b stands for a block's number.
        patterns = [glob.escape(str(p)).replace("%b", "[0-9]*").replace("%%", "%") for p in places]
        places += [Path(each) for pattern in patterns for each in glob.glob(pattern)]  # noqa: PTH207
    return [place for place in dict.fromkeys(places) if os.path.isfile(place)]  # noqa: PTH113


def walk(group: h5py.Group, prefix: str = "", seen: Any = None) -> Iterator[tuple[str, Any]]:
    """Each dataset once, with its path. A link to a file that will not open yields the link."""
    seen = {group.id} if seen is None else seen
    for key in group:
        item = member(group, key)
        if item is None:
            link = group.get(key, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                yield prefix + key, link
        elif item.id not in seen and not key.startswith("#"):
            seen.add(item.id)
            if isinstance(item, h5py.Group):
                yield from walk(item, f"{prefix}{key}/", seen)
            elif isinstance(item, h5py.Dataset):
                yield prefix + key, item


def member(group: h5py.Group, path: str) -> Any:
    """The group or dataset at `path`, or None."""
    try:
        return group[path]
    except (KeyError, OSError, RuntimeError, ValueError):
        return None


def value(group: h5py.Group | None, key: str) -> Any:
    """The attribute or small dataset `key`, as a number, text or array. None if there is none."""
    if group is None:
        return None
    stated = None
    with suppress(OSError, TypeError):  # Types that h5py cannot read.
        if key in group.attrs:
            stated = group.attrs[key]
        elif isinstance(group, h5py.Group):
            item = member(group, key)
            if isinstance(item, h5py.Dataset) and 0 < (item.size or 0) <= 64:
                stated = item[()]
    if isinstance(stated, np.ndarray | np.generic) and stated.size == 1:
        stated = stated.item()
    if isinstance(stated, bytes):
        try:
            return stated.decode()
        except UnicodeDecodeError:
            return stated.decode("latin-1")
    return stated


def scaling(dataset: h5py.Dataset, is_signal: bool = False) -> tuple[Any, Any]:
    """NXdata's offset and factor: the true values are (stored + offset) * factor."""
    path, _, name = dataset.name.rpartition("/")
    group = member(dataset.file, path or "/")

    def stated(key: str, default: float) -> Any:
        fields = [member(group, f"{name}_{key}"), member(group, key) if is_signal else None]
        numbers = [f[()] for f in fields if isinstance(f, h5py.Dataset) and f.dtype.kind in "uif"]
        return numbers[0] if numbers else default

    return stated("offset", 0.0), stated("scaling_factor", 1.0)


def scaled(dataset: h5py.Dataset, values: NDArray) -> NDArray:
    """The true values, in the dataset's unit, of those that it stores."""
    offset, factor = scaling(dataset)
    return np.reshape((values.astype(float) + offset) * factor, values.shape)


def unit_text(dataset: h5py.Dataset) -> str:
    return str(value(dataset, "units") or value(dataset, "unit") or "")


def texts(stored: Any) -> list[str]:
    """One text or several, however they are stored. Empty for anything else."""
    items = np.ravel(stored).tolist()
    items = [item.decode("latin-1") if isinstance(item, bytes) else item for item in items]
    return items if all(isinstance(item, str) for item in items) else []


def axis_names(dataset: h5py.Dataset, group: h5py.Group) -> list[str]:
    """The names that NeXus, CXI or HDF5's own labels give, with "" for an axis that has none."""
    for node, key in ((group, "axes"), (dataset, "axes"), (dataset, "DIMENSION_LABELS")):
        names = texts(node.attrs.get(key))
        if len(names) == 1:
            names = re.split(r"\s*[:,]\s*", names[0].strip("[] "))
        if len(names) == dataset.ndim:
            return ["" if name == "." else name for name in names]
    return [""] * dataset.ndim


def mostly(array: Stored, holds: Callable[[NDArray], NDArray]) -> NDArray[np.bool_]:
    """The pixels of a mask for which this holds. Of one mask a frame: in most of a sample."""
    with frames_of(array) as masks:
        sample = np.unique(np.linspace(0, masks.count - 1, _MASKS_SAMPLED).astype(int))
        return holds(masks.read(sample)).mean(0) > 0.5


def watched(item: Any, holder: h5py.File, resources: ExitStack) -> Any:
    """`item`, whose file, if HDF5 has followed a link to it, now ends with `resources` too.

    Left open, it would show later readers in this process what it held before it grew.
    """
    if isinstance(item, h5py.HLObject) and item.id.fileno != holder.id.fileno:
        path = Path(item.file.filename)
        resources.enter_context(unchanged(str(path), lambda: stamp(path)))
        # Weakly, since HDF5 fails to refresh a dataset that is open twice.
        handle = weakref.ref(item.id)
        resources.callback(lambda: (alive := handle()) is None or alive.close())
    return item


def linked(name: str, group: h5py.Group, key: str, resources: ExitStack) -> Any:
    """`group[key]`, with a message of its own for a linked file that is missing or damaged."""
    if (item := member(group, key)) is not None:
        return watched(item, group.file, resources)
    link = group.get(key, getlink=True)
    if not isinstance(link, h5py.ExternalLink):
        raise InputError(f"{name} is damaged: its {key} cannot be opened. Copy it again.")
    path = Path(group.file.filename).with_name(Path(link.filename).name)
    if not path.is_file():
        raise InputError(
            f"{name} keeps its frames in {path.name}, which is not beside it. "
            "Copy all the files of the scan into one folder, or wait until it has been written."
        )
    return open_h5py(str(path), path, resources)[link.path]


class Hdf5Array(Stored):
    suits_threads = True

    def __init__(
        self, file: str, name: str, dataset: h5py.Dataset, column_major: bool = False
    ) -> None:
        dtype = dataset.dtype
        if dtype.names == ("real", "imag"):  # MATLAB's complex numbers.
            dtype = np.result_type(dtype["real"], np.complex64)
        super().__init__(file, name, dataset.shape, dtype, column_major)
        self.dataset = dataset
        self.can_grow = dataset.maxshape[:1] != dataset.shape[:1]

    @property
    def unit(self) -> str:
        return unit_text(self.dataset)

    def check(self) -> None:
        dataset = self.dataset
        _refuse_open(dataset.file.filename, dataset.file)  # It may be a linked file.
        self.findings += tuple(each for each in self._gaps if each not in self.findings)
        if dataset.is_virtual:
            with suppress(InputError):  # The other files' filters do not show from here.
                import_extra("hdf5plugin", self.label)
        settings = dataset.id.get_create_plist()
        for number in range(settings.get_nfilters()):
            code = settings.get_filter(number)[0]
            if not h5py.h5z.filter_avail(code):
                import_extra("hdf5plugin", f"The compression of {self.label}")
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{self.label} is compressed with HDF5 filter {code}, which is not installed. "
                    "Export it with gzip or without compression."
                )

    @cached_property
    def _gaps(self) -> list[Finding]:
        return _missing(self.label, self.dataset, _DEEPEST_VIRTUAL)

    def chunk_numbers(self, split: int, indices: NDArray[np.intp]) -> NDArray[np.intp]:
        if self.dataset.chunks is None or split == 0:
            return indices
        leading = self.layout[:split]
        places = np.array(np.unravel_index(indices, leading)).T // self.dataset.chunks[:split]
        return np.ravel_multi_index(tuple(places.T), leading)

    def rows(self, split: int, indices: NDArray[np.intp]) -> NDArray:
        if split == 0:
            values = np.asarray(self.dataset[()])
            if values.dtype.names == ("real", "imag"):
                values = values["real"] + 1j * values["imag"]
            return values.astype(self.dtype.newbyteorder("="), copy=False).reshape(1, -1)
        rows = self._empty_rows(split, len(indices))
        if read_directly(self.dataset, split, indices, rows):
            return rows
        planes = rows.reshape(-1, *self.layout[split:])
        places = np.array(np.unravel_index(indices, self.layout[:split])).T
        if math.prod((self.dataset.chunks or ())[:split]) == 1:
            for plane, place in zip(planes, places.tolist(), strict=True):
                plane[...] = self.dataset[tuple(place)]
            return rows
        numbers = self.chunk_numbers(split, indices)
        for number in np.unique(numbers):
            sharing = np.flatnonzero(numbers == number)
            self._read_box(planes, sharing, places[sharing])
        return rows

    def _read_box(self, planes: NDArray, sharing: NDArray, places: NDArray) -> None:
        """Read planes that share their chunks through the box around them.

        h5py's own lists of indices are slower by far. A box that is too large is read in tiles
        of whole chunks, so that none is unpacked twice.
        """
        low, high = places.min(0), places.max(0) + 1
        box = tuple(map(slice, low.tolist(), high.tolist()))
        box_bytes = math.prod((high - low).tolist()) * self.dtype.itemsize
        sides, tile = planes.shape[1:], list(planes.shape[1:])
        for axis, chunk in enumerate(self.dataset.chunks[len(box) :]):
            room = BLOCK_BYTES * tile[axis] // (box_bytes * math.prod(tile))
            tile[axis] = min(tile[axis], max(chunk, room - room % chunk))
        starts = (range(0, side, size) for side, size in zip(sides, tile, strict=True))
        for corner in itertools.product(*starts):
            part: Any = tuple(slice(at, at + size) for at, size in zip(corner, tile, strict=True))
            planes[(sharing, *part)] = self.dataset[box + part][tuple((places - low).T)]


def _missing(label: str, dataset: h5py.Dataset, depth: int) -> list[Finding]:
    """HDF5 reads a fill value wherever nothing is stored, and says nothing.

    What another file should hold and does not is refused. What was never written is a finding,
    since the rest of the scan may be of use.
    """
    if not dataset.size:
        return []
    if dataset.is_virtual:
        return _missing_from_sources(label, dataset, depth)
    left = dataset.nbytes
    for file, offset, size in dataset.external or ():
        needed, left = min(size, left), left - min(size, left)
        held = _part(label, file, dataset).stat().st_size if needed else offset
        if held < offset + needed:
            raise truncated(file, offset + needed, held)
    share = float(bool(dataset.external or dataset.id.get_storage_size()))
    if not share:
        raise InputError(
            f"{label} claims {show_shape(dataset.shape)} values and holds 0: they were "
            "never written. Copy or export the file again, or wait until they are."
        )
    if dataset.chunks and dataset.ndim > 2:
        due = np.ceil(np.divide(dataset.shape, dataset.chunks)).prod()
        share = dataset.id.get_num_chunks() / due
    return [found.frames_never_written(label, 1 - share)] if share < 1 else []


def _missing_from_sources(label: str, dataset: h5py.Dataset, depth: int) -> list[Finding]:
    settings = dataset.id.get_create_plist()
    is_mapped = np.zeros(dataset.shape[:-2], bool)
    mappings: dict[tuple[str, str], list[int]] = defaultdict(list)
    for number in range(settings.get_virtual_count()):
        is_mapped[_selected(settings.get_virtual_vspace(number), is_mapped.shape)] = True
        key = settings.get_virtual_filename(number), settings.get_virtual_dsetname(number)
        mappings[key].append(number)
    findings = [] if is_mapped.all() else [found.frames_never_written(label, 1 - is_mapped.mean())]
    for (file, path), numbers in mappings.items():
        if "%" in file + path:
            continue
        with ExitStack() as resources:
            opened = dataset.file
            if file != ".":
                part = _part(label, file, dataset)
                opened = open_h5py(str(part), part, resources)
            source, name = member(opened, path), f"{opened.filename}:{path}"
            if not isinstance(source, h5py.Dataset):
                raise InputError(
                    f"{label} keeps frames in {opened.filename}, which has no {path} that can be "
                    "opened. Copy all the files of the scan again."
                )
            used = sum(_values_taken(settings, number, name, source) for number in numbers)
            gaps = _missing(name, source, depth - 1) if depth else []
            # A source may have room to spare, of which the scan needs nothing.
            findings += gaps if used >= source.size or source.is_virtual else []
    return findings


def _part(label: str, file: str, dataset: h5py.Dataset) -> Path:
    if places := places_of(file, Path(dataset.file.filename)):
        return places[0]
    raise InputError(
        f"{label} keeps frames in {file}, which is missing. "
        "Copy all the files of the scan into one folder, or wait until it has been written."
    )


def _selected(space: Any, sides: tuple[int, ...]) -> tuple[Any, ...]:
    """The index of all that a selection touches along the first axes, which have these sides."""
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return ()
    if not space.is_regular_hyperslab():
        low, high = space.get_select_bounds()
        return tuple(slice(low[axis], high[axis] + 1) for axis in range(len(sides)))
    indices = []
    for side, start, stride, count, block in zip(
        sides, *space.get_regular_hyperslab(), strict=False
    ):
        # A count or a block without end is the largest number.
        firsts = start + min(stride, side) * np.arange(min(count, side))
        along = np.add.outer(firsts[firsts < side], np.arange(min(block, side))).ravel()
        indices.append(along[along < side])
    return np.ix_(*indices)


def _values_taken(settings: Any, number: int, name: str, source: h5py.Dataset) -> int:
    """How many values this mapping takes from its source, which is refused if it lacks any."""
    taken = settings.get_virtual_srcspace(number)
    is_part = taken.get_select_type() == h5py.h5s.SEL_HYPERSLABS
    is_regular = is_part and taken.is_regular_hyperslab()
    if is_regular and h5py.h5s.UNLIMITED in itertools.chain(*taken.get_regular_hyperslab()):
        return source.size
    size = settings.get_virtual_vspace(number).get_select_npoints()
    if source.size < size:
        raise truncated(name, size, source.size, "values")
    ends = np.add(taken.get_select_bounds()[1], 1) if is_part else source.shape
    if len(ends) != source.ndim or np.greater(ends, source.shape).any():
        raise InputError(
            f"{name} is truncated: it should hold at least {show_shape(ends)} values and holds "
            f"{show_shape(source.shape)}. Copy it again, or wait until it has been written."
        )
    return size
