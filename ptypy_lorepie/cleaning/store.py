"""The frames in memory: in the narrowest type that holds them, and packed where that pays."""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..model.packed import PackedFrames, Stack, inside, stretch_starts

_COUNT_TYPES = tuple(np.dtype(name) for name in ("uint8", "uint16", "uint32"))
_MOVE_BYTES = 2**24
LEAST_SAVED_BYTES, _LEAST_SAVED_SHARE = 2**27, 1 / 3
"""Packing takes time, so frames stay an array unless it saves both."""
_MARGIN_STEP = 8
"""The kernels read the middle of a frame in runs of twice as many pixels."""
_GROWTH = 1.1
_ONE_BYTE, _TWO_BYTES = np.dtype(np.uint8), np.dtype(np.uint16)
_EDGE_BYTES, _LEAST_LIT_FOR_BYTES = 4, 1 / 32
"""With this share of a frame's pixels as events, short stretches save twice their edges."""


def stored_type(dtype: np.dtype, largest: float = 0) -> np.dtype:
    """The solver's type for a file of `dtype` in which no binned pixel exceeds `largest`."""
    if dtype.kind != "f":
        for counts in _COUNT_TYPES:
            if counts.itemsize >= min(dtype.itemsize, 4) and largest <= np.iinfo(counts).max:
                return counts
    return np.dtype(np.float32)


@dataclass(frozen=True)
class Packing:
    """The margin of `PackedFrames`, and the events that a frame is expected to have in it."""

    frame_shape: tuple[int, ...]
    margin: int = 0
    events: float = 0.0
    pixel_type: np.dtype = _TWO_BYTES

    @classmethod
    def smallest(cls, lit: NDArray, dtype: np.dtype, count: int) -> "Packing":
        """For `count` frames, of which the share `lit` is not zero in each pixel."""
        choices = []
        for margin in range(0, min(lit.shape) // 2 + 1, _MARGIN_STEP):
            events = lit.sum() - inside(lit, margin).sum()
            kind = _ONE_BYTE if events >= _LEAST_LIT_FOR_BYTES * lit.size else _TWO_BYTES
            choices.append(cls(lit.shape, margin, events, kind))
        dense, best = choices[0], min(choices, key=lambda each: each.pixel_bytes(dtype))
        saved = dtype.itemsize - best.pixel_bytes(dtype)
        pays = saved * lit.size * count >= LEAST_SAVED_BYTES
        return best if pays and saved >= _LEAST_SAVED_SHARE * dtype.itemsize else dense

    @property
    def middle_shape(self) -> tuple[int, ...]:
        return tuple(side - 2 * self.margin for side in self.frame_shape)

    @property
    def stretches(self) -> NDArray[np.intp]:
        """The pixels at which they start."""
        return stretch_starts(self.frame_shape, self.pixel_type)

    def pixel_bytes(self, dtype: np.dtype) -> float:
        frame_bytes: float = math.prod(self.middle_shape) * dtype.itemsize
        if self.margin:
            frame_bytes += self.events * (self.pixel_type.itemsize + dtype.itemsize)
            frame_bytes += _EDGE_BYTES * (len(self.stretches) - 1)
        return float(frame_bytes / math.prod(self.frame_shape))


def lit_count(frames: NDArray) -> NDArray[np.float64]:
    """For each pixel, the number of frames in which it is not zero."""
    return (frames != 0).sum(axis=0, dtype=np.min_scalar_type(len(frames))).astype(float)


def pixel_bytes(sample: NDArray, count: int) -> float:
    """What a pixel takes on average, when `count` frames like the few in `sample` are held."""
    dtype = stored_type(sample.dtype)
    if not sample.any():  # It then tells nothing.
        return dtype.itemsize
    return Packing.smallest(lit_count(sample) / len(sample), dtype, count).pixel_bytes(dtype)


class FrameStore:
    """Frames as they arrive. It widens and grows in place, so that they never exist twice."""

    def __init__(
        self,
        count: int,
        packing: Packing,
        dtype: np.dtype,
        reserve: Callable[[float], object] = lambda pixel_bytes: None,
    ) -> None:
        """`reserve` is told beforehand what a pixel will take on average, and may refuse it."""
        reserve(packing.pixel_bytes(dtype))
        self.dtype = self._first_type = dtype
        self._packing, self._reserve = packing, reserve
        self._shape = (count, *packing.middle_shape)
        self._changing = threading.Lock()
        self._bytes = np.zeros(math.prod(self._shape) * dtype.itemsize, np.uint8)
        self._firsts, self._events = np.zeros(count, np.int64), 0
        self._edges = np.zeros((count, len(packing.stretches) + 1), np.uint32)
        room = math.ceil(_GROWTH * packing.events * count)
        self._pixels = np.empty(room, packing.pixel_type)
        self._values = np.empty(room, dtype)

    @property
    def frames(self) -> Stack:
        """A view, which is void after the next `put`."""
        if not (margin := self._packing.margin):
            return self._middles
        pixels, values = self._pixels[: self._events], self._values[: self._events]
        rows = np.arange(self._shape[0])
        return PackedFrames(self._middles, margin, self._firsts, self._edges, pixels, values, rows)

    def holds(self, largest: NDArray) -> NDArray[np.bool_]:
        return largest <= (np.inf if self.dtype.kind == "f" else np.iinfo(self.dtype).max)

    def put(self, places: NDArray[np.intp], frames: NDArray) -> None:
        """Threads may call this at once, if their `frames` are all of one type."""
        margin = self._packing.margin
        if frames.dtype == self._first_type:
            self._middles[places] = inside(frames, margin)
        else:
            largest = float(frames.max(initial=0))
            with self._changing:
                if (needed := stored_type(self.dtype, largest)) != self.dtype:
                    self._widen(needed)
                self._middles[places] = inside(frames, margin)
        if margin:
            self._append(places, *_events_in(frames, self._packing))

    def keep(self, wanted: NDArray[np.bool_]) -> None:
        middles = self._middles
        kept = np.flatnonzero(wanted)
        for place in np.flatnonzero(kept != np.arange(len(kept))):
            middles[place] = middles[kept[place]]
        self._shape = (len(kept), *self._shape[1:])
        self._firsts, self._edges = self._firsts[kept], self._edges[kept]

    @property
    def _middles(self) -> NDArray:
        return self._view(self.dtype).reshape(self._shape)

    def _view(self, dtype: np.dtype) -> NDArray:
        return self._bytes[: math.prod(self._shape) * dtype.itemsize].view(dtype)

    def _append(self, places: NDArray, edges: NDArray, pixels: NDArray, values: NDArray) -> None:
        with self._changing:
            first, end = self._events, self._events + len(pixels)
            if end > len(self._pixels):
                room = math.ceil(_GROWTH * end)
                self._require(room, self.dtype)
                for each in (self._pixels, self._values):
                    each.resize(room, refcheck=False)
            self._pixels[first:end], self._values[first:end] = pixels, values
            self._firsts[places], self._edges[places] = first + edges[:, 0], edges - edges[:, :1]
            self._events = end

    def _require(self, events: int, dtype: np.dtype) -> None:
        self._reserve(replace(self._packing, events=events / self._shape[0]).pixel_bytes(dtype))

    def _widen(self, dtype: np.dtype) -> None:
        self._require(len(self._values), dtype)
        size = math.prod(self._shape)
        self._bytes.resize(size * dtype.itemsize, refcheck=False)
        narrow, wide = self._view(self.dtype), self._view(dtype)
        # From the end, so that no value is overwritten before it has moved.
        for first in reversed(range(0, size, _MOVE_BYTES)):
            part = slice(first, first + _MOVE_BYTES)
            wide[part] = narrow[part].copy()
        self._values, self.dtype = self._values.astype(dtype), dtype


def as_held(frames: Stack) -> Iterator[NDArray]:
    """Arrays that hold all of `frames`, for a checksum that need not unpack them."""
    for some in PackedFrames.of(frames).batches():
        yield some.middles[some.rows]
        if some.margin:
            yield from some.held_events()


def _events_in(frames: NDArray, packing: Packing) -> tuple[NDArray, NDArray, NDArray]:
    """The edges of each frame's stretches among all events, and their pixels and values."""
    margin, size = packing.margin, math.prod(packing.frame_shape)
    # Eight bytes at a time, since most are zero. The margin ends between two such words.
    words, per_word = np.ascontiguousarray(frames).view(np.uint64), 8 // frames.itemsize
    lit = words != 0
    lit[:, margin:-margin, margin // per_word : -margin // per_word] = False
    lit_words = np.flatnonzero(lit)
    readings = words.reshape(-1)[lit_words].view(frames.dtype)
    found = np.flatnonzero(readings != 0)
    places = lit_words[found // per_word] * per_word + (found & (per_word - 1))
    starts = np.arange(len(frames)) * size
    edges = np.searchsorted(places, np.add.outer(starts, [*packing.stretches.tolist(), size]))
    places -= np.repeat(starts, edges[:, -1] - edges[:, 0])
    # The cast drops the whole stretches.
    return edges, places.astype(packing.pixel_type), readings[found]
