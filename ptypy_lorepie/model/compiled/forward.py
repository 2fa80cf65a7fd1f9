"""The compiled form of `model.forward`, from probe and patch to the likelihood and back.

The rows' transforms, the likelihood and their adjoints are done a band at a time, in the cache.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..forward import MOST_POISSON_FACTOR
from .compiler import inlined, inner
from .frames import Frames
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
from .vectors import LANES, conj, lane_max, lane_sum, maximum, minimum, power, spread, sqrt, where
from .workspace import Workspace

MASKED = -(2.0**127)
"""Stands for the counts of a pixel that is masked."""
_TINY_INTENSITY = 1e-18


class Likelihood(NamedTuple):
    offset: float
    background: NDArray
    """In the order in which the bands hold a frame's pixels. Empty for none."""
    photon_error: bool

    @classmethod
    def of(
        cls, offset: float = 0.0, background: NDArray | None = None, photon_error: bool = True
    ) -> "Likelihood":
        frame = np.zeros((0, 1)) if background is None else background
        bands = frame.reshape(-1, LANES, frame.shape[1]).transpose(0, 2, 1)
        return cls(float(offset), np.array(bands.ravel(), np.float32), bool(photon_error))


@inlined
def _carrier_at(space: Workspace, row: int, strip: int) -> Any:
    by_column = load_complex(pointer(space.x.carrier) + strip * POINT)
    return by_column * spread_complex(pointer(space.y.carrier), row)


@inlined
def _wave_at(space: Workspace, mode: int, row: int, strip: int) -> Pointer:
    offset = mode * space.wave_size + strip * space.strip_size + space.y.fft_slots[row]
    return pointer(space.waves) + offset


@inlined
def probe_offset(space: Workspace, mode: int, row: int, strip: int) -> int:
    return 2 * (mode * space.y.length + row) * space.x.length + strip * POINT


@inlined
def residual_at(space: Workspace, mode: int, row: int, strip: int) -> Any:
    """After `form_residuals`. In ePIE it is the updated exit wave less the estimated one."""
    return load_point(_wave_at(space, mode, row, strip)) * conj(_carrier_at(space, row, strip))


@inner
def expose(space: Workspace, probe: Pointer, patch: Pointer, stride: int) -> float:
    """Form the exit waves and transform their columns. Return the patch's largest power."""
    brightest = spread(0)
    for mode in range(space.modes):
        for row in range(space.y.length):
            for strip in range(space.x.length // LANES):
                obj = load_complex(patch + row * stride + strip * POINT)
                wave = obj * load_complex(probe + probe_offset(space, mode, row, strip))
                store(_wave_at(space, mode, row, strip), wave * _carrier_at(space, row, strip))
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
def _open_band(space: Workspace, frames: Frames, frame: int, first_row: int) -> None:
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
def _close_band(space: Workspace, first_row: int) -> None:
    for mode in range(space.modes):
        line = pointer(space.lines) + mode * space.x.length * POINT
        rows = pointer(space.waves) + mode * space.wave_size + first_row * POINT
        inverse_fft(line, space.x)
        line_to_rows(space, line, pointer(space.x.fft_slots), rows)


@inner
def form_residuals(
    space: Workspace, frames: Frames, frame: int, likelihood: Likelihood, errors: Pointer
) -> None:
    """After `expose`, replace the waves by P^H (-dL/dI Psi), and write the frame's three errors."""
    columns, lines, offset = space.x.length, pointer(space.lines), likelihood.offset
    background, has_background = pointer(likelihood.background), len(likelihood.background) > 0
    per_pixel = 1 / (space.y.length * columns)
    fourier = photon = misfit = valid = spread(0)
    for first_row in range(0, space.y.length, LANES):
        _open_band(space, frames, frame, first_row)
        for column in range(columns):
            _prefetch_counts(frames, frame, (first_row + LANES) * columns + column * LANES)
            expected = spread(0)
            for mode in range(space.modes):
                expected += power(load_point(lines + (mode * columns + column) * POINT))
            expected = expected * per_pixel + _TINY_INTENSITY
            if has_background:
                expected += load(background + (first_row * columns + column * LANES))
            counts = load(pointer(space.measured) + column * LANES)
            masked = counts == MASKED
            counts = where(masked, expected, abs(counts))
            weight = sqrt((counts + offset) / (expected + offset)) - 1
            if offset:  # Without one, the Fourier error is the misfit.
                weight *= minimum(weight * 0.5 + 1, MOST_POISSON_FACTOR)
                gap = sqrt(expected) - sqrt(counts)
                fourier += gap * gap
            misfit += (expected + offset) * weight * weight
            valid += where(masked, 0, 1)
            if likelihood.photon_error:
                photon += (expected - counts) * (expected - counts) / (counts + 1)
            for mode in range(space.modes):
                at = lines + (mode * columns + column) * POINT
                store(at, load_point(at) * (weight * per_pixel))
        _close_band(space, first_row)
    for strip in range(space.modes * columns // LANES):
        inverse_fft(pointer(space.waves) + strip * space.strip_size, space.y)
    errors[0] = lane_sum(fourier if offset else misfit) / max(lane_sum(valid), 1)
    errors[1] = lane_sum(photon) * per_pixel
    errors[2] = lane_sum(misfit) * per_pixel
