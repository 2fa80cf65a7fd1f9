"""To the detector and back, along one axis."""

from .compiler import inlined, inner
from .memory import POINT, load_point, pointer, store
from .transforms import Pointer, fft, inverse_fft, spread_complex
from .vectors import conj
from .workspace import Axis


@inner
def _copy_line(source: Pointer, target: Pointer, length: int) -> None:
    for at in range(0, length * POINT, POINT):
        store(target + at, load_point(source + at))


@inlined
def to_detector(line: Pointer, axis: Axis) -> None:
    """From samples at `axis.fft_slots` to the field in order, times the root of the length."""
    fft(line, axis)
    if len(axis.to_near_field):
        _on_to_near_field(line, axis)


@inlined
def from_detector(line: Pointer, axis: Axis) -> None:
    """The adjoint of `to_detector`."""
    if len(axis.to_near_field):
        _back_from_near_field(line, axis)
    inverse_fft(line, axis)


@inner
def _on_to_near_field(line: Pointer, axis: Axis) -> None:
    """The FFT of the reversed spectrum is the inverse one, with its samples in order."""
    spare, factors = pointer(axis.spare_line), pointer(axis.to_near_field)
    _copy_line(line, spare, axis.length)
    for k in range(axis.length):
        store(line + axis.fft_slots[-k], load_point(spare + k * POINT) * spread_complex(factors, k))
    fft(line, axis)


@inner
def _back_from_near_field(line: Pointer, axis: Axis) -> None:
    spare, factors = pointer(axis.spare_line), pointer(axis.to_near_field)
    inverse_fft(line, axis)
    _copy_line(line, spare, axis.length)
    for k in range(axis.length):
        term = load_point(spare + axis.fft_slots[-k])
        store(line + k * POINT, term * conj(spread_complex(factors, k)))
