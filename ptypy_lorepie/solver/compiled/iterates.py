"""The passes over a whole object that every rank makes."""

from numpy.typing import NDArray

from ...model.compiled.compiler import entry
from ...model.compiled.memory import load, pointer, store_complex
from ...model.compiled.vectors import LANES
from .trigonometry import from_polar


@entry
def to_wave(amplitude: NDArray, phase: NDArray, wave: NDArray) -> None:
    """Of contiguous arrays, with at least `LANES` elements."""
    for start in range(0, wave.size, LANES):
        at = min(start, wave.size - LANES)
        value = from_polar(load(pointer(amplitude) + at), load(pointer(phase) + at))
        store_complex(pointer(wave) + 2 * at, value)
