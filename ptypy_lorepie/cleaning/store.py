"""The frames in memory: in the narrowest type that holds them, and packed where that pays."""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..model.packed import PackedFrames, Stack, inside, pixel_type

_COUNT_TYPES = tuple(np.dtype(name) for name in ("uint8", "uint16", "uint32"))
_MOVE_BYTES = 2**24
LEAST_SAVED_BYTES, _LEAST_SAVED_SHARE = 2**27, 1 / 3
"""Packing takes time, so frames stay an array unless it saves both."""
_MARGIN_STEP = 8
"""The kernels read the middle of a frame in runs of twice as many pixels."""
_GROWTH = 1.1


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

    @classmethod
    def smallest(cls, lit: NDArray, dtype: np.dtype, count: int) -> "Packing":
        """For `count` frames, of which the share `lit` is not zero in each pixel."""
        margins = range(0, min(lit.shape) // 2 + 1, _MARGIN_STEP)
        choices = [cls(lit.shape, each, lit.sum() - inside(lit, each).sum()) for each in margins]
        dense, best = choices[0], min(choices, key=lambda each: each.pixel_bytes(dtype))
        saved = dtype.itemsize - best.pixel_bytes(dtype)
        pays = saved * lit.size * count >= LEAST_SAVED_BYTES
        return best if pays and saved >= _LEAST_SAVED_SHARE * dtype.itemsize else dense

    @property
    def middle_shape(self) -> tuple[int, ...]:
        return tuple(side - 2 * self.margin for side in self.frame_shape)

    def pixel_bytes(self, dtype: np.dtype) -> float:
        event_bytes = pixel_type(self.frame_shape).itemsize + dtype.itemsize
        frame_bytes = math.prod(self.middle_shape) * dtype.itemsize + self.events * event_bytes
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
        self._spans, self._events = np.zeros((count, 2), np.int64), 0
        room = math.ceil(_GROWTH * packing.events * count)
        self._pixels = np.empty(room, pixel_type(packing.frame_shape))
        self._values = np.empty(room, dtype)

    @property
    def frames(self) -> Stack:
        """A view, which is void after the next `put`."""
        if not (margin := self._packing.margin):
            return self._middles
        events = self._pixels[: self._events], self._values[: self._events]
        return PackedFrames(self._middles, margin, self._spans, *events, np.arange(self._shape[0]))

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
            self._append(places, *_events_in(frames, margin))

    def keep(self, wanted: NDArray[np.bool_]) -> None:
        middles = self._middles
        kept = np.flatnonzero(wanted)
        for place in np.flatnonzero(kept != np.arange(len(kept))):
            middles[place] = middles[kept[place]]
        self._shape, self._spans = (len(kept), *self._shape[1:]), self._spans[kept]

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
            self._spans[places] = first + np.column_stack([edges[:-1], edges[1:]])
            self._events = end

    def _require(self, events: int, dtype: np.dtype) -> None:
        shape, margin = self._packing.frame_shape, self._packing.margin
        self._reserve(Packing(shape, margin, events / self._shape[0]).pixel_bytes(dtype))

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
            yield from some.events()


def _events_in(frames: NDArray, margin: int) -> tuple[NDArray, NDArray, NDArray]:
    """The edges between the frames' events, and the pixels and the values of those."""
    # Eight bytes at a time, since most are zero. The margin ends between two such words.
    words, per_word = np.ascontiguousarray(frames).view(np.uint64), 8 // frames.itemsize
    lit = words != 0
    lit[:, margin:-margin, margin // per_word : -margin // per_word] = False
    lit_words = np.flatnonzero(lit)
    readings = words.reshape(-1)[lit_words].view(frames.dtype)
    found = np.flatnonzero(readings != 0)
    places = lit_words[found // per_word] * per_word + (found & (per_word - 1))
    starts = np.arange(len(frames) + 1) * math.prod(frames.shape[1:])
    edges = np.searchsorted(places, starts)
    places -= np.repeat(starts[:-1], np.diff(edges))
    return edges, places, readings[found]
