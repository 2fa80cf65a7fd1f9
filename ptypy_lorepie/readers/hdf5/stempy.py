"""stempy's files of the 4D Camera: counted electrons, and raw frames in the order of arrival."""

import math

import h5py
import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...findings import readers as found
from ...reading import truncated
from ..limits import show_shape
from ..source import FrameSource
from .datasets import Hdf5Array, member, value
from .generic import Hdf5File
from .metadata import stated_near

_EVENTS, _POSITIONS = "electron_events/frames", "electron_events/scan_positions"
_MOST_IN_A_PIXEL = np.iinfo(np.uint16).max


class StempyFile(Hdf5File):
    KIND = "stempy"

    @staticmethod
    def recognises(file: h5py.File) -> bool:
        events, raw = member(file, _EVENTS), member(file, "frames")
        has_raw = isinstance(raw, h5py.Dataset) and raw.ndim == 3 and "scan_dimensions" in raw.attrs
        return has_raw or isinstance(events, h5py.Dataset)

    def frames(self, dataset: str | None) -> FrameSource:
        chosen = (dataset or "").strip("/")
        if _EVENTS in self.file and chosen in ("", "electron_events", _EVENTS):
            source: FrameSource = _Counted(self.name, self.file)
            source.header = source.header.filled_from(stated_near(self.file, _EVENTS, True))
            return source
        source = super().frames(dataset)
        width_and_height = value(member(self.file, "frames"), "scan_dimensions")
        if source.name != f"{self.name}:frames" or np.shape(width_and_height) != (2,):
            return source
        scan, positions = width_and_height[::-1].tolist(), member(self.file, "scan_positions")
        if positions is None and source.count != math.prod(scan):
            return source
        return _Sorted(
            source, scan, np.arange(source.count) if positions is None else positions[()]
        )


class _Counted(FrameSource):
    """Each of the camera's frames is a list of the pixels that an electron struck.

    The frames of one position are summed. Since version 3 they follow one another. Before, each
    list had the number of its position.
    """

    def __init__(self, name: str, file: h5py.File) -> None:
        self._lists, positions = file[_EVENTS], member(file, _POSITIONS)
        # stempy's Nx is the scan's second axis, but the frame's first.
        shape = [value(positions, "Ny"), value(positions, "Nx")]
        shape += [value(self._lists, "Nx"), value(self._lists, "Ny")]
        if None in shape or h5py.check_vlen_dtype(self._lists.dtype) is None:
            raise InputError(
                f"{name} holds counted electrons, but not as lists with the sizes Nx and Ny of the "
                "scan and the detector. Save it again with stempy."
            )
        super().__init__(name, shape, np.uint16)
        self.description = f"{name} (stempy, counted electrons)"
        Hdf5Array(name, _EVENTS, self._lists).check()
        if (value(file, "version") or 1) < 3:
            owners = np.ravel(positions[()]).astype(np.intp)
        else:
            each = max(1, -(-len(self._lists) // self.count))
            owners = np.arange(self.count * each) // each
        if len(owners) != len(self._lists):
            raise truncated(name, len(owners), len(self._lists), "lists of electrons")
        if not 0 <= owners.min() <= owners.max() < self.count:
            raise _outside(name, f"positions outside its scan of {show_shape(shape[:2])}")
        self._order = np.argsort(owners, kind="stable")
        self._starts = np.searchsorted(owners[self._order], np.arange(self.count + 1))
        if (most := int(np.diff(self._starts).max())) > 1:
            self.header = self.header.noting(found.frames_summed(most))

    def _fill(self, frames: NDArray, indices: NDArray[np.intp]) -> None:
        frames[...] = 0
        for places in self._batches(indices):
            firsts, ends = self._starts[indices[places]], self._starts[indices[places] + 1]
            numbers = [self._order[first:end] for first, end in zip(firsts, ends, strict=True)]
            lists = self._read(np.unique(np.concatenate(numbers)))
            for place, own in zip(places, numbers, strict=True):
                if len(own):
                    self._count(frames[place].reshape(-1), [lists[k] for k in own.tolist()])

    def _read(self, numbers: NDArray[np.intp]) -> dict[int, NDArray]:
        """One request for each run of neighbours, since HDF5 is slow to begin."""
        runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if len(numbers) else []
        lists = (each for run in runs for each in self._lists[run[0] : run[-1] + 1])
        return dict(zip(numbers.tolist(), lists, strict=True))

    def _count(self, pixels: NDArray, lists: list[NDArray]) -> None:
        struck = np.concatenate(lists).astype(np.intp)
        if len(struck) and not 0 <= struck.min() <= struck.max() < len(pixels):
            raise _outside(
                self.name, f"electrons outside its {show_shape(self.frame_shape)} pixels"
            )
        if len(struck) > _MOST_IN_A_PIXEL and np.bincount(struck).max() > _MOST_IN_A_PIXEL:
            raise InputError(
                f"{self.name} has over {_MOST_IN_A_PIXEL:,} electrons in one pixel of a frame. "
                "Bin it less, or save it as a dense array."
            )
        np.add.at(pixels, struck, np.uint16(1))


class _Sorted(FrameSource):
    """Raw frames, each put where the number of its position says."""

    def __init__(self, source: FrameSource, scan: list[int], positions: NDArray) -> None:
        super().__init__(source.name, (*scan, *source.frame_shape), source.dtype)
        self._source, self._order = source, np.argsort(positions)
        self.header, self.description = source.header, source.description
        is_whole = np.array_equal(positions[self._order], np.arange(self.count))
        if not is_whole or source.count != self.count:
            raise InputError(
                f"{self.name} does not hold one frame for each position of its scan of "
                f"{show_shape(scan)}. Count its electrons with stempy, and give that file."
            )

    def _fill(self, frames: NDArray, indices: NDArray[np.intp]) -> None:
        frames[...] = self._source.read(self._order[indices])


def _outside(name: str, what: str) -> InputError:
    return InputError(f"{name} lists {what}. It is damaged: copy it or count it again.")
