"""The compiled form of `model.forward`, from probe and patch to the likelihood and back.

The rows' transforms, the likelihood and their adjoints are done a band at a time, in the cache,
unless a blur or jitter couples the bands.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..forward import MOST_POISSON_FACTOR, Detector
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
from .propagation import blur, from_detector, to_detector
from .transforms import Pointer, line_to_rows, rows_to_line, spread_complex
from .vectors import LANES, conj, lane_max, lane_sum, maximum, minimum, power, spread, sqrt, where
from .workspace import HALO, Axis, Workspace

MASKED = -(2.0**127)
"""Stands for the counts of a pixel that is masked."""
_TINY_INTENSITY = 1e-18


class Likelihood(NamedTuple):
    offset: float
    background: NDArray
    """In the order in which the bands hold a frame's pixels. Empty for none."""
    jitter: float
    photon_error: bool

    @classmethod
    def of(cls, detector: Detector, photon_error: bool = True) -> "Likelihood":
        frame = np.zeros((0, 1)) if detector.background is None else detector.background
        bands = frame.reshape(-1, LANES, frame.shape[1]).transpose(0, 2, 1)
        background = np.array(bands.ravel(), np.float32)
        return cls(float(detector.offset), background, float(detector.jitter), bool(photon_error))


@inlined
def _carrier_at(space: Workspace, row: int, strip: int) -> Any:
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
def residual_at(space: Workspace, mode: int, row: int, strip: int) -> Any:
    """After `form_residuals`. In ePIE it is the updated exit wave less the estimated one."""
    return load_point(wave_at(space, mode, row, strip)) * conj(_carrier_at(space, row, strip))


@inner
def _tilt_carrier(axis: Axis, shift: float) -> None:
    angle = 2 * math.pi * shift / axis.length
    ramp, turn = 1 + 0j, complex(math.cos(angle), math.sin(angle))
    for index in range(axis.length):
        axis.carrier[index] = axis.far_carrier[index] * ramp
        ramp *= turn


@inner
def aim(space: Workspace, frames: Frames, frame: int) -> None:
    """Set the carrier for the way to the detector, with this frame's descan."""
    moved = len(frames.descan) > 0
    _tilt_carrier(space.y, frames.descan[frame, 0] if moved else 0.0)
    _tilt_carrier(space.x, frames.descan[frame, 1] if moved else 0.0)


@inner
def transmit(space: Workspace, probe: Pointer, patch: Pointer, stride: int, mode: int) -> float:
    """Form one mode's wave behind the patch, times the carrier. Return the patch's top power."""
    brightest = spread(0)
    for row in range(space.y.length):
        for strip in range(space.x.length // LANES):
            obj = load_complex(patch + row * stride + strip * POINT)
            wave = obj * load_complex(probe + probe_offset(space, mode, row, strip))
            store(wave_at(space, mode, row, strip), wave * _carrier_at(space, row, strip))
            brightest = maximum(brightest, power(obj))
    return lane_max(brightest)


@inner
def expose(space: Workspace, probe: Pointer, patch: Pointer, stride: int) -> float:
    """Form the exit waves and transform their columns. Return the patch's largest power."""
    brightest = 0.0
    for mode in range(space.modes):
        brightest = transmit(space, probe, patch, stride, mode)
        waves = pointer(space.waves) + mode * space.wave_size
        for strip in range(space.x.length // LANES):
            to_detector(waves + strip * space.strip_size, space.y)
    return brightest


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
def _detect_band(space: Workspace, first_row: int, lines: Pointer, out: Pointer, step: int) -> None:
    """Put the fields of `LANES` detector rows in `lines`, and their intensity in `out`."""
    columns, per_pixel = space.x.length, 1 / (space.y.length * space.x.length)
    for mode in range(space.modes):
        line = lines + mode * columns * POINT
        rows = pointer(space.waves) + mode * space.wave_size + first_row * POINT
        rows_to_line(space, rows, line, pointer(space.x.fft_slots))
        to_detector(line, space.x)
        for column in range(columns):
            before = load(out + column * step) if mode else spread(_TINY_INTENSITY)
            store(
                out + column * step, power(load_point(line + column * POINT)) * per_pixel + before
            )


@inner
def _return_band(
    space: Workspace, first_row: int, lines: Pointer, weights: Pointer, step: int
) -> None:
    columns, per_pixel = space.x.length, 1 / (space.y.length * space.x.length)
    for mode in range(space.modes):
        line = lines + mode * columns * POINT
        for column in range(columns):
            at = line + column * POINT
            store(at, load_point(at) * (load(weights + column * step) * per_pixel))
        from_detector(line, space.x)
        rows = pointer(space.waves) + mode * space.wave_size + first_row * POINT
        line_to_rows(space, line, pointer(space.x.fft_slots), rows)


@inner
def _compare_band(
    space: Workspace,
    frames: Frames,
    frame: int,
    likelihood: Likelihood,
    first_row: int,
    buffers: tuple[Pointer, Pointer, Pointer],
    step: int,
) -> tuple[float, float, float, float]:
    """Return the sums of the errors and of the valid pixels."""
    pixels, weights, precisions = buffers
    columns, offset = space.x.length, likelihood.offset
    block = pointer(space.measured) + columns * LANES
    for column in range(0, columns, LANES):
        for row in range(LANES):
            counts = _counts_at(frames, frame, (first_row + row) * columns + column)
            store(block + row * LANES, counts)
        transpose(block, LANES, pointer(space.measured) + column * LANES, LANES)
    background, has_background = pointer(likelihood.background), len(likelihood.background) > 0
    fourier = photon = misfit = valid = spread(0)
    for column in range(columns):
        _prefetch_counts(frames, frame, (first_row + LANES) * columns + column * LANES)
        expected = load(pixels + column * step)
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
        store(weights + column * step, weight)
        if likelihood.jitter:
            store(precisions + column * step, where(masked, 0, 1 / (expected + offset)))
    fourier = fourier if offset else misfit
    return lane_sum(fourier), lane_sum(photon), lane_sum(misfit), lane_sum(valid)


@inlined
def _slopes_at(pixels: Pointer, column: int, row: int, columns: int, step: int) -> tuple[Any, Any]:
    here = pixels + (column * step + row)
    right = here + (step if column + 1 < columns else step - columns * step)
    left = here + (-step if column else columns * step - step)
    return (load(here + 1) - load(here + -1)) * 0.5, (load(right) - load(left)) * 0.5


@inner
def _steady(
    space: Workspace, buffers: tuple[Pointer, Pointer, Pointer], step: int, jitter: float
) -> float:
    """`ForwardModel.steadied`, in place. Return by how much the summed misfit falls."""
    (pixels, weights, precisions), rows, columns = buffers, space.y.length, space.x.length
    down = across = down_norm = across_norm = spread(0)
    for column in range(columns):
        ends = pixels + column * step
        ends[-1], ends[rows] = ends[rows - 1], ends[0]
    for column in range(columns):
        for row in range(0, rows, LANES):
            y, x = _slopes_at(pixels, column, row, columns, step)
            at = column * step + row
            weight, precision = load(weights + at), load(precisions + at)
            down, across = down + weight * y, across + weight * x
            down_norm, across_norm = down_norm + y * y * precision, across_norm + x * x * precision
    shift_y = jitter * lane_sum(down) / (1 + jitter * lane_sum(down_norm))
    shift_x = jitter * lane_sum(across) / (1 + jitter * lane_sum(across_norm))
    for column in range(columns):
        for row in range(0, rows, LANES):
            y, x = _slopes_at(pixels, column, row, columns, step)
            at = column * step + row
            explained = (y * shift_y + x * shift_x) * load(precisions + at)
            store(weights + at, load(weights + at) - explained)
    return shift_y * lane_sum(down) + shift_x * lane_sum(across)


@inner
def form_residuals(
    space: Workspace, frames: Frames, frame: int, likelihood: Likelihood, errors: Pointer
) -> None:
    """After `expose`, replace the waves by P^H (-dL/dI Psi), and write the frame's three errors."""
    rows, columns = space.y.length, space.x.length
    whole = len(space.taps) > 1 or likelihood.jitter > 0
    step, per_row = (rows + HALO if whole else LANES), 2 * space.modes * columns
    lines, first = pointer(space.lines), pointer(space.intensities)
    second, third = first + columns * step, first + 2 * columns * step
    if whole:
        for row in range(0, rows, LANES):
            _detect_band(space, row, lines + row * per_row, first + row, step)
        blur(space, first, second, step)
    fourier = photon = misfit = valid = 0.0
    for row in range(0, rows, LANES):
        if not whole:
            _detect_band(space, row, lines, first, step)
        buffers = (second + row, first + row, third + row) if whole else (first, first, first)
        sums = _compare_band(space, frames, frame, likelihood, row, buffers, step)
        fourier, photon, misfit = fourier + sums[0], photon + sums[1], misfit + sums[2]
        valid += sums[3]
        if not whole:
            _return_band(space, row, lines, first, step)
    if likelihood.jitter:
        misfit -= _steady(space, (second, first, third), step, likelihood.jitter)
    if whole:
        blur(space, first, second, step)
        for row in range(0, rows, LANES):
            _return_band(space, row, lines + row * per_row, second + row, step)
    for strip in range(space.modes * columns // LANES):
        from_detector(pointer(space.waves) + strip * space.strip_size, space.y)
    errors[0] = fourier / max(valid, 1)
    errors[1] = photon / (rows * columns)
    errors[2] = misfit / (rows * columns)
