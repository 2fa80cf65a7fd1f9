"""Frames in fewer bytes than they have pixels, with nothing lost.

The middle of a frame, where the bright field lies, is kept as it is. Of the margin around it only
the events are kept: the pixels that are not zero. A dense frame has no margin, and a sparse one
nothing else. An event's pixel is counted from the start of its stretch: the flattened frame is cut
into stretches as long as one or two bytes can count.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

_PIXELS_AT_ONCE, _READINGS_AT_ONCE = 2**20, 2**19
_MOST_IN_A_BATCH = 256
"""So many bytes add up in 16 bits."""


def stretch_starts(frame_shape: tuple[int, ...], pixel_type: np.dtype) -> NDArray[np.intp]:
    return np.arange(0, math.prod(frame_shape), 256**pixel_type.itemsize)


def inside(images: NDArray, margin: int) -> NDArray:
    """A view without the margin."""
    return images[..., margin : -margin or None, margin : -margin or None]


@dataclass(frozen=True, eq=False)
class PackedFrames:
    """It is read like an array (frame, row, column), and unpacks only the frames asked for."""

    middles: NDArray
    """(stored frame, row, column)."""
    margin: int
    firsts: NDArray[np.int64]
    """Where each stored frame's events begin in `pixels` and `values`."""
    edges: NDArray[np.uint32]
    """(stored frame, stretch + 1): how many of its events lie before each stretch, and in all."""
    pixels: NDArray
    """They ascend within each stretch."""
    values: NDArray
    rows: NDArray[np.intp]
    """The stored frames that these are. A subset differs in nothing else."""

    ndim = 3

    @classmethod
    def of(cls, frames: "Stack") -> "PackedFrames":
        """An array is wrapped, and not copied."""
        if isinstance(frames, PackedFrames):
            return frames
        count, pixels, values = len(frames), np.zeros(0, np.uint32), np.zeros(0, frames.dtype)
        firsts, edges = np.zeros(count, np.int64), np.zeros((count, 2), np.uint32)
        return cls(frames, 0, firsts, edges, pixels, values, np.arange(count))

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *(side + 2 * self.margin for side in self.middles.shape[1:]))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.middles.dtype

    @property
    def itemsize(self) -> int:
        return self.middles.itemsize

    @property
    def nbytes(self) -> int:
        """What is held, which subsets share."""
        inner_edges = self.edges[:, 1:-1]
        return sum(each.nbytes for each in (self.middles, inner_edges, self.pixels, self.values))

    def subset(self, chosen: NDArray | slice) -> "PackedFrames":
        return replace(self, rows=self.rows[chosen])

    def held_events(self) -> tuple[NDArray[np.uint32], NDArray, NDArray]:
        """How many each stretch has, and the `pixels` and the `values` of all in turn."""
        firsts, edges = self.firsts[self.rows], self.edges[self.rows]
        parts = [slice(0), *map(slice, firsts.tolist(), (firsts + edges[:, -1]).tolist())]
        pixels, values = (
            np.concatenate([each[part] for part in parts]) for each in (self.pixels, self.values)
        )
        return np.diff(edges), pixels, values

    def events(self, stride: int = 0) -> tuple[NDArray[np.intp], NDArray]:
        """Their places in a flat array whose frames begin `stride` apart, and their values."""
        counts, pixels, values = self.held_events()
        starts = stretch_starts(self.shape[1:], pixels.dtype)
        places = np.repeat(np.add.outer(stride * np.arange(len(self)), starts), counts.ravel())
        places += pixels
        return places, values

    def batches(self) -> Iterator["PackedFrames"]:
        """Subsets that each hold few enough readings to stay in the processor's cache."""
        readings = (self.middles.size + self.values.size) / max(len(self.middles), 1)
        step = max(1, min(_MOST_IN_A_BATCH, int(_READINGS_AT_ONCE / max(readings, 1))))
        return (self.subset(slice(first, first + step)) for first in range(0, len(self), step))

    def moments(self) -> NDArray[np.float64]:
        """For each pixel, the sum of its readings and that of their squares."""
        sums = np.zeros((2, *self.shape[1:]))
        for some in self.batches():
            block = some.middles[some.rows].astype(float)
            inside(sums, self.margin)[:] += block.sum(0), np.einsum("fyx,fyx->yx", block, block)
            pixels, values = some.events()
            for power, image in enumerate(sums, 1):
                np.add.at(image.reshape(-1), pixels, values.astype(float) ** power)
        return sums

    def blank(self, pixels: NDArray[np.bool_]) -> None:
        """Set these pixels to zero, in all stored frames."""
        if not pixels.any():
            return
        self.middles[:, inside(pixels, self.margin)] = 0
        for some in replace(self, rows=np.arange(len(self.firsts))).batches():
            places, counts = some.events()[0], self.edges[some.rows, -1].astype(np.intp)
            offsets = np.repeat(self.firsts[some.rows] + counts - counts.cumsum(), counts)
            hit = np.flatnonzero(pixels.ravel()[places])
            self.values[offsets[hit] + hit] = 0

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: Any) -> NDArray:
        """Frames by number, slice, numbers or flags. Slices of rows and columns may follow."""
        chosen, *crop = key if isinstance(key, tuple) else (key,)
        rows = self.rows[chosen]
        if not self.margin:
            return self.middles[(rows, *crop)]
        frames = replace(self, rows=rows.ravel())._unpacked()
        return frames.reshape(*rows.shape, *self.shape[1:])[(slice(None),) * rows.ndim + (*crop,)]

    def __iter__(self) -> Iterator[NDArray]:
        if not self.margin:
            return (self.middles[row] for row in self.rows)
        step = max(1, _PIXELS_AT_ONCE // math.prod(self.shape[1:]))
        return (frame for at in range(0, len(self), step) for frame in self[at : at + step])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        return np.asarray(self[:], dtype)

    def _unpacked(self) -> NDArray:
        frames = np.zeros(self.shape, self.dtype)
        inside(frames, self.margin)[:] = self.middles[self.rows]
        places, values = self.events(math.prod(self.shape[1:]))
        frames.reshape(-1)[places] = values
        return frames


Stack = NDArray | PackedFrames
"""Frames in memory. Only what both kinds offer may be asked of them."""


def joined(
    first: Stack | Sequence[NDArray], second: Stack | Sequence[NDArray]
) -> Stack | Sequence[NDArray]:
    """The frames of both, none of them copied if they are arrays or subsets of one scan's."""
    if (
        isinstance(first, PackedFrames)
        and isinstance(second, PackedFrames)
        and first.middles is second.middles
    ):
        return replace(first, rows=np.r_[first.rows, second.rows])
    return [*first, *second]
