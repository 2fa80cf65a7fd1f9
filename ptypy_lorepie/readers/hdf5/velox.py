"""Thermo Fisher's Velox .emd files, which keep a stack as (row, column, frame)."""

import json
import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...findings import readers as found
from ..header import Header
from ..limits import BLOCK_BYTES
from ..scales import Axis, electron_beam, positive
from ..source import FrameSource
from ..stored import Stored
from .datasets import Hdf5Array, member, value
from .generic import Hdf5File, dataset_of


class _FramesLast(Hdf5Array):
    """A stack that is shown as (frame, row, column)."""

    def __init__(self, file: str, name: str, dataset: h5py.Dataset) -> None:
        super().__init__(file, name, dataset)
        rows, columns, count = self.layout
        self.layout = count, rows, columns
        room = BLOCK_BYTES // max(1, rows * columns * self.dtype.itemsize)
        self._together = max(1, min(dataset.chunks[2] if dataset.chunks else count, room))

    def chunk_numbers(self, split: int, indices: NDArray[np.intp]) -> NDArray[np.intp]:
        return indices // self._together

    def rows(self, split: int, indices: NDArray[np.intp]) -> NDArray:
        if split == 0:
            return self.rows(1, np.arange(self.layout[0])).reshape(1, -1)
        rows, numbers = self._empty_rows(1, len(indices)), self.chunk_numbers(1, indices)
        for number in np.unique(numbers):
            wanted = indices[numbers == number]
            block = self.dataset[:, :, wanted.min() : wanted.max() + 1]
            rows[numbers == number] = block.reshape(rows.shape[1], -1).T[wanted - wanted.min()]
        return rows


class VeloxFile(Hdf5File):
    KIND = "Velox"

    @staticmethod
    def recognises(file: h5py.File) -> bool:
        is_named = re.search("Velox|DevelopersKit", str(value(file, "Version")))
        return bool(is_named) or ("Version" in file and member(file, "Data/Image") is not None)

    def __init__(self, name: str, file: h5py.File, resources: ExitStack) -> None:
        super().__init__(name, file, resources)
        self.arrays = [
            _FramesLast(name, array.name, dataset_of(array))
            for array in self.arrays
            if re.fullmatch("Data/Image/[^/]+/Data", array.name) and len(array.shape) == 3
        ]
        if not self.arrays:
            raise InputError(f"{name} is a Velox file without images. Is it the right file?")

    def stated_order(self, array: Stored, axes: Sequence[Axis]) -> bool:
        return False

    def axes(self, array: Stored) -> list[Axis]:
        result = _metadata(array).get("BinaryResult", {})
        sizes = result.get("PixelSize", {})
        return [
            Axis(),
            Axis(positive(sizes.get("height")) or 0, str(result.get("PixelUnitY"))),
            Axis(positive(sizes.get("width")) or 0, str(result.get("PixelUnitX"))),
        ]

    def header(self, array: Stored, source: FrameSource) -> Header:
        optics = _metadata(array).get("Optics", {})
        header = electron_beam(positive(optics.get("AccelerationVoltage")))
        header = header.naming_unread(_metadata(array).get("Scan", {}).items())
        if self.axes(array)[-1].kind != "length":
            return header.stating(camera_length=positive(optics.get("CameraLength")))
        return header.noting(found.frames_are_images())


def _metadata(array: Stored) -> dict[str, Any]:
    """The first frame's: JSON in a column of bytes, padded with zeros."""
    with suppress(TypeError, ValueError):
        column = member(dataset_of(array).parent, "Metadata")[:, 0]
        return json.loads(column.tobytes().rstrip(b"\0"))
    return {}
