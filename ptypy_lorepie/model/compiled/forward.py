"""The compiled form of `model.forward`, from probe and patch to the likelihood and back.

The rows' transforms, the likelihood and their adjoints are done a band at a time, in the cache,
unless a blur or jitter couples the bands.
"""

import math

from .blur import blur
from .compiler import inner
from .frames import Frames
from .likelihood import TINY_INTENSITY, Likelihood, compare_band, read_band, replace_modulus, steady
from .memory import POINT, load, load_complex, load_point, pointer, prefetch_point, store
from .propagation import from_detector, to_detector
from .rows import probe_row, stream_complex, stream_point, wave_row
from .transforms import Pointer, line_to_rows, rows_to_line, spread_complex
from .vectors import LANES, conj, lane_max, maximum, power, spread
from .workspace import COLUMN_GAP, HALO, Axis, Workspace


@inner
def _aim_axis(axis: Axis, shift: float) -> None:
    angle = 2 * math.pi * shift / axis.length
    ramp, turn = 1 + 0j, complex(math.cos(angle), math.sin(angle))
    for index in range(axis.length):
        axis.tilt[index] = axis.exit_carrier[index] * ramp
        ramp *= turn


@inner
def aim(space: Workspace, frames: Frames, frame: int) -> None:
    """Set the tilt for the way to the detector, with this frame's descan."""
    moved = len(frames.descan) > 0
    _aim_axis(space.y, frames.descan[frame, 0] if moved else 0.0)
    _aim_axis(space.x, frames.descan[frame, 1] if moved else 0.0)


@inner
def tilt_line(line: Pointer, y: Axis, across: Pointer, back: bool) -> None:
    by_column = load_complex(across)
    for row in range(y.length):
        at, factor = line + y.fft_slots[row], by_column * spread_complex(pointer(y.tilt), row)
        store(at, load_point(at) * (conj(factor) if back else factor))


@inner
def transform_columns(space: Workspace, tilted: bool, back: bool) -> None:
    """Between exit waves and what `form_residuals` takes. If `tilted`, `aim` comes first."""
    for mode in range(space.modes):
        for strip in range(space.x.length // LANES):
            line = pointer(space.waves) + (mode * space.wave_size + strip * space.strip_size)
            if back:
                from_detector(line, space.y)
            if tilted:
                tilt_line(line, space.y, pointer(space.x.tilt) + strip * POINT, back)
            if not back:
                to_detector(line, space.y)


@inner
def transmit(space: Workspace, beam: Pointer, patch: Pointer, stride: int) -> float:
    """Form the waves behind the patch. Return the patch's largest power."""
    brightest, width = spread(0), 2 * space.x.length
    for mode in range(space.modes):
        for row in range(space.y.length):
            wave, ahead = wave_row(space, space.y.fft_slots, mode, row)
            falling = beam + probe_row(space, mode, row)
            for strip in range(space.x.length // LANES):
                at = wave + strip * space.strip_size
                obj = stream_complex(patch + (row * stride + strip * POINT), stride)
                prefetch_point(at + ahead)
                store(at, obj * stream_point(falling + strip * POINT, width))
                brightest = maximum(brightest, power(obj))
    return lane_max(brightest)


@inner
def detect_band(space: Workspace, first_row: int, lines: Pointer, out: Pointer, step: int) -> None:
    """Put the fields of `LANES` detector rows in `lines`, and their intensity in `out`."""
    columns, per_pixel = space.x.length, 1 / (space.y.length * space.x.length)
    for mode in range(space.modes):
        line = lines + mode * columns * POINT
        rows = pointer(space.waves) + mode * space.wave_size + first_row * POINT
        rows_to_line(space, rows, line, pointer(space.x.fft_slots))
        to_detector(line, space.x)
        for column in range(columns):
            before = load(out + column * step) if mode else spread(TINY_INTENSITY)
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
def _project_band(
    space: Workspace, first_row: int, photon_error: bool
) -> tuple[float, float, float]:
    """Detect, compare and return a band at once, for ePIE with one mode."""
    rows, line = pointer(space.waves) + first_row * POINT, pointer(space.lines)
    rows_to_line(space, rows, line, pointer(space.x.fft_slots))
    to_detector(line, space.x)
    per_pixel = 1 / (space.y.length * space.x.length)
    sums = replace_modulus(line, pointer(space.measured), space.x.length, per_pixel, photon_error)
    from_detector(line, space.x)
    line_to_rows(space, line, pointer(space.x.fft_slots), rows)
    return sums


@inner
def form_residuals(
    space: Workspace, frames: Frames, frame: int, likelihood: Likelihood, errors: Pointer
) -> None:
    """Take the rows to the detector and back, times -dL/dI. Write the frame's three errors."""
    rows, columns = space.y.length, space.x.length
    blurs = len(space.taps) > 1
    whole = blurs or likelihood.jitter > 0
    plain = space.modes == 1 and not (whole or likelihood.offset or len(likelihood.background))
    step, per_row = (rows + COLUMN_GAP if whole else LANES), 2 * space.modes * columns
    lines, first = pointer(space.lines), pointer(space.intensities) + HALO
    second, third = first + columns * step, first + 2 * columns * step
    if whole:
        for row in range(0, rows, LANES):
            detect_band(space, row, lines + row * per_row, first + row, step)
    if blurs:
        blur(space, first, second, step)
        first, second = second, first
    moved = len(frames.descan) > 0
    descan = (frames.descan[frame, 0], frames.descan[frame, 1]) if moved else (0.0, 0.0)
    fourier = photon = misfit = valid = 0.0
    for row in range(0, rows, LANES):
        valid += read_band(space, frames, frame, row)
        if plain:
            sums = _project_band(space, row, likelihood.photon_error)
        elif whole:
            buffers = first + row, second + row, third + row
            sums = compare_band(space, likelihood, descan, row, buffers, step)
        else:
            detect_band(space, row, lines, first, step)
            sums = compare_band(space, likelihood, descan, row, (first, first, first), step)
            _return_band(space, row, lines, first, step)
        fourier, photon, misfit = fourier + sums[0], photon + sums[1], misfit + sums[2]
    if likelihood.jitter:
        misfit -= steady(space, (first, second, third), step, likelihood.jitter)
    if blurs:
        blur(space, second, first, step)
        first, second = second, first
    if whole:
        for row in range(0, rows, LANES):
            _return_band(space, row, lines + row * per_row, second + row, step)
    errors[0] = fourier / max(valid, 1)
    errors[1] = photon / (rows * columns)
    errors[2] = misfit / (rows * columns)
