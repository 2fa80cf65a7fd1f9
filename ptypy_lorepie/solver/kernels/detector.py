"""From probe and patch to the detector, and back with what the measured modulus adds."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .compiler import inlined, inner
from .memory import (
    POINT,
    load,
    load_complex,
    load_point,
    pointer,
    pointer_at,
    prefetch,
    store,
    transpose,
)
from .transforms import Pointer, fft, inverse_fft, line_to_rows, rows_to_line, spread_complex
from .vectors import LANES, conj, lane_max, lane_sum, maximum, power, spread, sqrt, where
from .workspace import Workspace

FRAME_TYPES = tuple(map(np.dtype, (np.uint8, np.uint16, np.uint32, np.float32)))
MASKED = -(2.0**127)
"""Stands for the counts of a pixel that is masked."""
_TINY_INTENSITY = 1e-18


class Frames(NamedTuple):
    """The addresses of a scan's arrays, by frame. Zero stands for none."""

    counts: NDArray
    type_index: int
    masks: NDArray
    exits: NDArray


@inlined
def carrier_at(space: Workspace, row: int, strip: int) -> Any:
    by_column = load_complex(pointer(space.x.carrier) + strip * POINT)
    return by_column * spread_complex(pointer(space.y.carrier), row)


@inlined
def wave_at(space: Workspace, mode: int, row: int, strip: int) -> Pointer:
    offset = mode * space.wave_size + strip * space.strip_size + space.y.fft_slots[row]
    return pointer(space.waves) + offset


@inlined
def probe_offset(space: Workspace, mode: int, row: int, strip: int) -> int:
    return 2 * (mode * space.y.length + row) * space.x.length + strip * POINT


@inlined
def correction_at(space: Workspace, mode: int, row: int, strip: int) -> Any:
    """After `backpropagate`, the updated exit wave less the estimated one."""
    return load_point(wave_at(space, mode, row, strip)) * conj(carrier_at(space, row, strip))


@inner
def expose(space: Workspace, probe: Pointer, patch: Pointer, stride: int) -> float:
    """Form the exit waves and transform their columns. Return the patch's largest power."""
    brightest = spread(0)
    for mode in range(space.modes):
        for row in range(space.y.length):
            for strip in range(space.x.length // LANES):
                obj = load_complex(patch + row * stride + strip * POINT)
                wave = obj * load_complex(probe + probe_offset(space, mode, row, strip))
                store(wave_at(space, mode, row, strip), wave * carrier_at(space, row, strip))
                brightest = maximum(brightest, power(obj))
        for strip in range(space.x.length // LANES):
            fft(pointer(space.waves) + mode * space.wave_size + strip * space.strip_size, space.y)
    return lane_max(brightest)


@inlined
def _counts_at(frames: Frames, frame: int, pixel: int) -> Any:
    address, mask = frames.counts[frame], frames.masks[frame]
    if frames.type_index == 0:
        counts = load(pointer_at(address, np.uint8) + pixel)
    elif frames.type_index == 1:
        counts = load(pointer_at(address, np.uint16) + pixel)
    elif frames.type_index == 2:
        counts = load(pointer_at(address, np.uint32) + pixel)
    else:
        counts = load(pointer_at(address, np.float32) + pixel)
    if mask:
        counts = where(load(pointer_at(mask, np.uint8) + pixel) == 0, MASKED, counts)
    return counts


@inlined
def _prefetch_counts(frames: Frames, frame: int, pixel: int) -> None:
    """Frames come from main memory, which takes as long as a band's transform."""
    prefetch(pointer_at(frames.counts[frame], np.uint8) + (pixel << min(frames.type_index, 2)))
    if frames.masks[frame]:
        prefetch(pointer_at(frames.masks[frame], np.uint8) + pixel)


@inner
def open_band(space: Workspace, frames: Frames, frame: int, first_row: int) -> None:
    """Put `LANES` detector rows in `space.lines`, and their counts in `space.measured`."""
    columns = space.x.length
    block = pointer(space.measured) + columns * LANES
    for column in range(0, columns, LANES):
        for row in range(LANES):
            counts = _counts_at(frames, frame, (first_row + row) * columns + column)
            store(block + row * LANES, counts)
        transpose(block, LANES, pointer(space.measured) + column * LANES, LANES)
    for mode in range(space.modes):
        line = pointer(space.lines) + mode * columns * POINT
        rows = pointer(space.waves) + mode * space.wave_size + first_row * POINT
        rows_to_line(space, rows, line, pointer(space.x.fft_slots))
        fft(line, space.x)


@inner
def close_band(space: Workspace, first_row: int) -> None:
    for mode in range(space.modes):
        line = pointer(space.lines) + mode * space.x.length * POINT
        rows = pointer(space.waves) + mode * space.wave_size + first_row * POINT
        inverse_fft(line, space.x)
        line_to_rows(space, line, pointer(space.x.fft_slots), rows)


@inner
def backpropagate(space: Workspace) -> None:
    for strip in range(space.modes * space.x.length // LANES):
        inverse_fft(pointer(space.waves) + strip * space.strip_size, space.y)


@inner
def constrain(
    space: Workspace, frames: Frames, frame: int, photon_error: bool
) -> tuple[float, float]:
    """Replace the waves by what the modulus adds to them. Return the Fourier and photon errors."""
    columns, lines = space.x.length, pointer(space.lines)
    per_pixel = 1 / (space.y.length * columns)
    fourier = photon = valid = spread(0)
    for first_row in range(0, space.y.length, LANES):
        open_band(space, frames, frame, first_row)
        for column in range(columns):
            _prefetch_counts(frames, frame, (first_row + LANES) * columns + column * LANES)
            model = spread(0)
            for mode in range(space.modes):
                model += power(load_point(lines + (mode * columns + column) * POINT))
            model = model * per_pixel + _TINY_INTENSITY
            counts = load(pointer(space.measured) + column * LANES)
            masked = counts == MASKED
            excess = where(masked, 0, sqrt(abs(counts) / model) - 1)
            fourier += model * excess * excess
            valid += where(masked, 0, 1)
            if photon_error:
                photon += where(masked, 0, (model - counts) * (model - counts) / (counts + 1))
            for mode in range(space.modes):
                at = lines + (mode * columns + column) * POINT
                store(at, load_point(at) * (excess * per_pixel))
        close_band(space, first_row)
    backpropagate(space)
    return lane_sum(fourier) / max(lane_sum(valid), 1), lane_sum(photon) * per_pixel
