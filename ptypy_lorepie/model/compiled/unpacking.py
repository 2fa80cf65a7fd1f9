"""A band of `LANES` rows of a frame, from the way it is held to floats."""

import numpy as np

from .compiler import inlined, inner
from .frames import Frames
from .memory import load, pointer_at, prefetch, store
from .transforms import Pointer
from .vectors import LANES, spread


@inlined
def _pixel(frames: Frames, event: int) -> np.int64:
    if frames.pixel_bits == 8:
        return np.int64(pointer_at(frames.pixels, np.uint8)[event])
    return np.int64(pointer_at(frames.pixels, np.uint16)[event])


@inner
def _first_event(frames: Frames, low: int, high: int, pixel: int) -> int:
    """Among those of one stretch, the first at or after `pixel`."""
    while low < high:
        middle = (low + high) // 2
        if _pixel(frames, middle) < pixel:
            low = middle + 1
        else:
            high = middle
    return int(low)


@inlined
def _unpack(
    frames: Frames, frame: int, first_row: int, shape: tuple[int, int], band: Pointer, kind: type
) -> None:
    (rows, columns), margin = shape, frames.margin
    start, size, width = first_row * columns, LANES * columns, columns - 2 * margin
    if margin:
        for at in range(0, size, LANES):
            store(band + at, spread(0))
        values, bits = pointer_at(frames.values, kind), frames.pixel_bits
        first, edges = frames.events[frame, 0], pointer_at(frames.events[frame, 1], np.uint32)
        for stretch in range(start >> bits, ((start + size - 1) >> bits) + 1):
            low, high = first + edges[stretch], first + edges[stretch + 1]
            before = start - (stretch << bits)
            for event in range(
                _first_event(frames, low, high, before) if before > 0 else low, high
            ):
                at = _pixel(frames, event) - before
                if at >= size:
                    break
                band[at] = abs(np.float32(values[event]))
    for row in range(max(first_row, margin), min(first_row + LANES, rows - margin)):
        counts = pointer_at(frames.counts[frame], kind) + (row - margin) * width
        out = band + ((row - first_row) * columns + margin)
        for at in range(0, width, LANES):
            # Frames come from main memory, which takes as long as a band's transform.
            prefetch(counts + (at + LANES * width))
            store(out + at, abs(load(counts + at)))


@inlined
def unpack_band(
    frames: Frames, frame: int, first_row: int, shape: tuple[int, int], band: Pointer
) -> None:
    if frames.type_index == 0:
        _unpack(frames, frame, first_row, shape, band, np.uint8)
    elif frames.type_index == 1:
        _unpack(frames, frame, first_row, shape, band, np.uint16)
    elif frames.type_index == 2:
        _unpack(frames, frame, first_row, shape, band, np.uint32)
    else:
        _unpack(frames, frame, first_row, shape, band, np.float32)
