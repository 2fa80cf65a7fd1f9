"""The passage through the slices, compiled. Of the solver's kernels it borrows only the FFT."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model.compiled.compiler import entry, inner
from ..model.compiled.memory import (
    POINT,
    load_complex,
    load_point,
    pointer,
    store,
    store_complex,
    transpose,
)
from ..model.compiled.transforms import Pointer, convolve, plan_of
from ..model.compiled.vectors import LANES
from ..model.compiled.workspace import aligned_floats, fft_tables


class _Line(NamedTuple):
    length: int
    radices: NDArray
    twiddles: NDArray
    fft_slots: NDArray
    points: NDArray


def through_slices(waves: NDArray, slices: NDArray, corners: NDArray, onward: NDArray) -> NDArray:
    """Overwrite `waves` with the exit waves. `onward` is a spectrum's factor along y and x."""
    side = waves.shape[-1]
    line = _Line(side, *fft_tables(side), aligned_floats(side * POINT))
    wave, turned = (aligned_floats(side * (2 * side + POINT)) for _ in range(2))
    _through(waves, slices, corners, onward / np.float32(side), line, wave, turned)
    return waves


@inner
def _filter_columns(wave: Pointer, line: _Line, factors: Pointer, turned: Pointer) -> None:
    """`turned` gets the transpose. Rows have a spare point, lest they compete for cache sets."""
    points, slots, width = pointer(line.points), pointer(line.fft_slots), 2 * line.length + POINT
    for column in range(0, line.length, LANES):
        for row in range(line.length):
            store(points + slots[row], load_point(wave + (row * width + 2 * column)))
        convolve(points, plan_of(line), factors, points, 0)
        for row in range(0, line.length, LANES):
            block = turned + (column * width + 2 * row)
            transpose(points, slots + row, block, width)
            transpose(points + LANES, slots + row, block + LANES, width)


@entry
def _through(
    waves: NDArray,
    slices: NDArray,
    corners: NDArray,
    onward: NDArray,
    line: _Line,
    wave: NDArray,
    turned: NDArray,
) -> None:
    side, last = line.length, len(slices) - 1
    for frame in range(len(waves)):
        for depth in range(len(slices)):
            if depth:
                _filter_columns(pointer(wave), line, pointer(onward[0]), pointer(turned))
                _filter_columns(pointer(turned), line, pointer(onward[1]), pointer(wave))
            for row in range(side):
                patch = pointer(slices[depth, corners[frame, 0] + row]) + 2 * corners[frame, 1]
                outside, inside = (
                    pointer(waves[frame, row]),
                    pointer(wave) + row * (2 * side + POINT),
                )
                for at in range(0, 2 * side, POINT):
                    falling = load_point(inside + at) if depth else load_complex(outside + at)
                    if depth < last:
                        store(inside + at, falling * load_complex(patch + at))
                    else:
                        store_complex(outside + at, falling * load_complex(patch + at))
