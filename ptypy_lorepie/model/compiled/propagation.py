"""From slice to slice and to the detector, along one axis and then the other."""

from .compiler import inner
from .memory import POINT, load_point, pointer, store
from .transforms import (
    Pointer,
    convolve,
    fft,
    inverse_fft,
    line_to_rows,
    rows_to_line,
    spread_complex,
)
from .vectors import LANES, conj
from .workspace import Axis, Workspace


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
def to_next_slice(space: Workspace, back: bool) -> None:
    """Propagate the waves in place, or with `back` apply the adjoint."""
    down = pointer(space.y.to_previous_slice if back else space.y.to_next_slice)
    across = pointer(space.x.to_previous_slice if back else space.x.to_next_slice)
    for mode in range(space.modes):
        wave, line = pointer(space.waves) + mode * space.wave_size, pointer(space.lines)
        for strip in range(space.x.length // LANES):
            convolve(wave + strip * space.strip_size, space.y, down)
        for row in range(0, space.y.length, LANES):
            rows_to_line(space, wave + row * POINT, line, pointer(space.x.fft_slots))
            convolve(line, space.x, across)
            line_to_rows(space, line, pointer(space.x.fft_slots), wave + row * POINT)
