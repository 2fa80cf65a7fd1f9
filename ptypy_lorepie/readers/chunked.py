"""Arrays that decode or compute a whole chunk for any part of it, as Zarr's and Dask's do."""

import itertools
import math
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .binary import Scratch
from .limits import BLOCK_BYTES
from .stored import Stored

_FEWEST_PIECES = 64
"""Joining chunks must leave so many pieces, so that a part of a small scan costs only a part."""
_SHARE_OF_SCRATCH = 0.25


class Chunked(Stored):
    """Anything with `chunks` that can be sliced. It is read in pieces of whole chunks.

    A run goes over its frames several times. So a piece that had to be computed is kept in scratch
    space while there is room. One that is merely decoded is kept only if it outlasts a batch.
    """

    def __init__(self, file: str, name: str, array: Any, resources: ExitStack) -> None:
        super().__init__(file, name, array.shape, array.dtype, column_major=False)
        self._array = array
        self._edges = _edges_of_pieces(self.layout, array.chunks, self.dtype.itemsize)
        self._scratch = Scratch(self.label, resources)
        self._offsets: dict[tuple[int, ...], int] = {}
        self._room = 0
        if hasattr(array, "compute"):
            self._room = int(_SHARE_OF_SCRATCH * shutil.disk_usage(tempfile.gettempdir()).free)

    def check(self) -> None:
        """A chunk that is absent stands for its fill value, so nothing shows beforehand."""

    def chunk_numbers(self, split: int, indices: NDArray[np.intp]) -> NDArray[np.intp]:
        if split == 0:
            return indices
        places = np.unravel_index(indices, self.layout[:split])
        cells = [np.searchsorted(self._edges[k], at, "right") - 1 for k, at in enumerate(places)]
        return np.ravel_multi_index(cells, self.layout[:split])

    def rows(self, split: int, indices: NDArray[np.intp]) -> NDArray:
        rows = self._empty_rows(split, len(indices))
        planes = rows.reshape(-1, *self.layout[split:])
        if split == 0:
            planes[...] = self._values([slice(None)] * len(self.layout))
            return rows
        slab_bytes = rows[0].nbytes * math.prod(int(np.diff(e).max()) for e in self._edges[:split])
        places = np.array(np.unravel_index(indices, self.layout[:split])).T
        numbers = self.chunk_numbers(split, indices)
        for number in np.unique(numbers):
            sharing = np.flatnonzero(numbers == number)
            own = places[sharing]
            if self._room or slab_bytes > 4 * BLOCK_BYTES:
                cell = tuple(map(int, np.unravel_index(number, self.layout[:split])))
                for tile in itertools.product(*(range(len(e) - 1) for e in self._edges[split:])):
                    part: Any = self._box(cell + tile)[split:]
                    planes[(sharing, *part)] = self._kept(cell + tile, own, 2 * slab_bytes)
            else:
                low, high = own.min(0), own.max(0) + 1
                values = self._values(list(map(slice, low.tolist(), high.tolist())))
                planes[sharing] = values[tuple((own - low).T)]
        return rows

    def _box(self, piece: Sequence[int]) -> list[slice]:
        return [slice(*e[k : k + 2].tolist()) for e, k in zip(self._edges, piece, strict=True)]

    def _kept(self, piece: tuple[int, ...], places: NDArray, least_room: int) -> NDArray:
        """What a piece holds at these places along the array's first axes."""
        box, split = self._box(piece), places.shape[1]
        shape = [side.stop - side.start for side in box]
        size = math.prod(shape[split:]) * self.dtype.itemsize
        if piece not in self._offsets:
            values = np.ascontiguousarray(self._values(box), self.dtype)
            if self._scratch.size + values.nbytes > max(self._room, least_room):
                self._scratch.clear()
                self._offsets.clear()
            offset = self._scratch.size
            self._scratch.append(values.data)
            self._offsets[piece] = offset
        corner = [side.start for side in box[:split]]
        within = np.ravel_multi_index(tuple((places - corner).T), shape[:split])
        first, span = int(within.min()), int(np.ptp(within)) + 1
        content = self._scratch.read(self._offsets[piece] + first * size, span * size)
        return np.frombuffer(content, self.dtype).reshape(span, *shape[split:])[within - first]

    def _values(self, box: Sequence[slice]) -> NDArray:
        part = self._array[tuple(box)]
        values = np.asanyarray(part.compute() if hasattr(part, "compute") else part)
        if np.ma.is_masked(values):
            raise InputError(
                f"The chunks of {self.label} are masked arrays. Fill what they hide with NaN."
            )
        return values


def _edges_of_pieces(shape: Sequence[int], chunks: Sequence[Any], itemsize: int) -> list[NDArray]:
    """Where the pieces begin along each axis, and where the last one ends.

    Dask lists the length of every chunk, and Zarr gives one for all. Small chunks are joined, since
    each request has a cost of its own.
    """
    edges = [
        np.unique(np.cumsum([0, *chunk]) if np.ndim(chunk) else [*range(0, side, chunk), side])
        for side, chunk in zip(shape, chunks, strict=True)
    ]
    most = min(BLOCK_BYTES // 4, math.prod(shape) * itemsize // _FEWEST_PIECES)
    for axis in reversed(range(len(shape))):
        size = itemsize * math.prod(int(np.diff(each).max(initial=1)) for each in edges)
        edges[axis] = np.union1d(edges[axis][:: max(1, most // size)], [shape[axis]])
    return edges
