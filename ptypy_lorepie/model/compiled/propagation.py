"""The linear steps of the compiled model. Each is done along one axis and then the other."""

from .compiler import inner
from .memory import POINT, load, load_point, pointer, store
from .transforms import Pointer, fft, inverse_fft, line_to_rows, rows_to_line, spread_complex
from .vectors import LANES, conj
from .workspace import HALO, Axis, Workspace


@inner
def _copy_line(source: Pointer, target: Pointer, length: int) -> None:
    for at in range(0, length * POINT, POINT):
        store(target + at, load_point(source + at))


@inner
def to_detector(line: Pointer, axis: Axis) -> None:
    """From samples at `axis.fft_slots` to the field in order, times the root of the length."""
    fft(line, axis)
    if len(axis.to_near_field):
        # The FFT of the reversed spectrum is the inverse one, with its samples in order.
        spare, factors = pointer(axis.spare_line), pointer(axis.to_near_field)
        _copy_line(line, spare, axis.length)
        for k in range(axis.length):
            term = load_point(spare + k * POINT) * spread_complex(factors, k)
            store(line + axis.fft_slots[-k], term)
        fft(line, axis)


@inner
def from_detector(line: Pointer, axis: Axis) -> None:
    """The adjoint of `to_detector`."""
    inverse_fft(line, axis)
    if len(axis.to_near_field):
        spare, factors = pointer(axis.spare_line), pointer(axis.to_near_field)
        _copy_line(line, spare, axis.length)
        for k in range(axis.length):
            term = load_point(spare + axis.fft_slots[-k])
            store(line + k * POINT, term * conj(spread_complex(factors, k)))
        inverse_fft(line, axis)


@inner
def _fresnel_line(line: Pointer, axis: Axis, back: bool) -> None:
    fft(line, axis)
    for k in range(axis.length):
        factor = spread_complex(pointer(axis.to_next_slice), k)
        store(line + k * POINT, load_point(line + k * POINT) * (conj(factor) if back else factor))
    inverse_fft(line, axis)


@inner
def to_next_slice(space: Workspace, mode: int, back: bool) -> None:
    """Propagate one mode's wave in place, or with `back` apply the adjoint."""
    wave, line = pointer(space.waves) + mode * space.wave_size, pointer(space.lines)
    for strip in range(space.x.length // LANES):
        _fresnel_line(wave + strip * space.strip_size, space.y, back)
    for row in range(0, space.y.length, LANES):
        rows_to_line(space, wave + row * POINT, line, pointer(space.x.fft_slots))
        _fresnel_line(line, space.x, back)
        line_to_rows(space, line, pointer(space.x.fft_slots), wave + row * POINT)


@inner
def blur(space: Workspace, source: Pointer, target: Pointer, step: int) -> None:
    """Of a transposed frame whose columns are `step` apart."""
    rows, columns, taps = space.y.length, space.x.length, space.taps
    line = pointer(space.y.spare_line) + HALO
    for column in range(columns):
        for row in range(0, rows, LANES):
            store(line + row, load(source + (column * step + row)) * taps[0])
        for tap in range(1, len(taps)):
            left = source + (column - tap + columns * (column < tap)) * step
            right = source + (column + tap - columns * (column + tap >= columns)) * step
            for row in range(0, rows, LANES):
                both = load(left + row) + load(right + row)
                store(line + row, both * taps[tap] + load(line + row))
        for row in range(0, HALO, LANES):
            store(line + (rows + row), load(line + row))
            store(line + (row - HALO), load(line + (rows - HALO + row)))
        for row in range(0, rows, LANES):
            total = load(line + row) * taps[0]
            for tap in range(1, len(taps)):
                total += (load(line + (row - tap)) + load(line + (row + tap))) * taps[tap]
            store(target + (column * step + row), total)
