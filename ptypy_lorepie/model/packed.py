"""Frames in fewer bytes than they have pixels, with nothing lost.

The middle of a frame, where the bright field lies, is kept as it is. Of the margin around it only
the events are kept: the pixels that are not zero. A dense frame has no margin, and a sparse one
nothing else.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

_PIXELS_AT_ONCE, _READINGS_AT_ONCE = 2**20, 2**19
_MOST_IN_A_BATCH = 256
"""So many bytes add up in 16 bits."""


def pixel_type(frame_shape: tuple[int, ...]) -> np.dtype:
    """That of an event's place in its flattened frame."""
    return np.dtype(np.uint16 if math.prod(frame_shape) <= 2**16 else np.uint32)


def inside(images: NDArray, margin: int) -> NDArray:
    """A view without the margin."""
    return images[..., margin : -margin or None, margin : -margin or None]


@dataclass(frozen=True, eq=False)
class PackedFrames:
    """It is read like an array (frame, row, column), and unpacks only the frames asked for."""

    middles: NDArray
    """(stored frame, row, column)."""
    margin: int
    spans: NDArray[np.int64]
    """(stored frame, 2): where its events begin and end in `pixels` and `values`."""
    pixels: NDArray
    """They ascend within each frame."""
    values: NDArray
    rows: NDArray[np.intp]
    """The stored frames that these are. A subset differs in nothing else."""

    ndim = 3

    @classmethod
    def of(cls, frames: "Stack") -> "PackedFrames":
        """An array is wrapped, and not copied."""
        if isinstance(frames, PackedFrames):
            return frames
        spans = np.broadcast_to(np.int64(0), (len(frames), 2))
        events = np.zeros(0, pixel_type(frames.shape[1:])), np.zeros(0, frames.dtype)
        return cls(frames, 0, spans, *events, np.arange(len(frames)))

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
        return self.middles.nbytes + self.pixels.nbytes + self.values.nbytes

    def subset(self, chosen: NDArray | slice) -> "PackedFrames":
        return replace(self, rows=self.rows[chosen])

    def events(self) -> tuple[NDArray[np.int64], NDArray, NDArray]:
        """How many each frame has, and the pixels and the values of all in turn."""
        spans = self.spans[self.rows]
        parts = [slice(0), *starmap(slice, spans.tolist())]
        pixels, values = (
            np.concatenate([each[part] for part in parts]) for each in (self.pixels, self.values)
        )
        return spans[:, 1] - spans[:, 0], pixels, values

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
            _, pixels, values = some.events()
            for power, image in enumerate(sums, 1):
                np.add.at(image.reshape(-1), pixels, values.astype(float) ** power)
        return sums

    def blank(self, pixels: NDArray[np.bool_]) -> None:
        """Set these pixels to zero, in all stored frames."""
        if not pixels.any():
            return
        self.middles[:, inside(pixels, self.margin)] = 0
        for first in range(0, len(self.values), _PIXELS_AT_ONCE):
            part = slice(first, first + _PIXELS_AT_ONCE)
            self.values[part][pixels.ravel()[self.pixels[part]]] = 0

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
        counts, pixels, values = self.events()
        starts = np.arange(len(self)) * math.prod(self.shape[1:])
        frames.reshape(-1)[np.repeat(starts, counts) + pixels] = values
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
