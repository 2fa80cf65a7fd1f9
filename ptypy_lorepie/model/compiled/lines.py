"""Between an image in NumPy's layout and its lines, whose samples lie where the FFT takes them.

A line runs down a strip of `LANES` columns, or `across` the band of rows that the strips keep
side by side. Lines of either kind are numbered from 0.
"""

from typing import Any

from .compiler import inlined, inner
from .memory import (
    POINT,
    add_complex,
    load,
    load_complex,
    load_point,
    pointer,
    prefetch,
    prefetch_point,
    store,
)
from .transforms import Pointer, blocks_to_line, line_to_blocks
from .vectors import LANES
from .workspace import Workspace

BLOCK = LANES * POINT


@inlined
def _place(space: Workspace, across: bool, number: int, point: int) -> tuple[int, int, int]:
    """The row and the first column of a line's upright point, and where that point is kept."""
    if across:
        lane = point % LANES
        return space.y.fft_samples[number * LANES + lane], point - lane, point * POINT
    return point, number * LANES, space.y.fft_slots[point]


@inlined
def _upright(space: Workspace, across: bool, line: Pointer) -> Pointer:
    """The line as points whose lanes lie along a row."""
    if not across:
        return line
    band = pointer(space.x.spare_line)
    line_to_blocks(line, pointer(space.x.fft_slots), space.x.length, band, BLOCK)
    return band


@inlined
def line_length(space: Workspace, across: bool) -> Any:
    return space.x.length if across else space.y.length


@inner
def take_line(
    space: Workspace, across: bool, number: int, image: Pointer, width: int, line: Pointer
) -> None:
    """The complex `image` is `width` pixels wide."""
    band, slots = pointer(space.x.spare_line) if across else line, pointer(space.x.fft_slots)
    for point in range(line_length(space, across)):
        row, column, at = _place(space, across, number, point)
        pixel = image + 2 * (row * width + column)
        prefetch_point(pixel + 2 * POINT)
        store(band + at, load_complex(pixel))
    if across:
        blocks_to_line(band, BLOCK, space.x.length, line, slots)


@inner
def add_line(
    space: Workspace, across: bool, number: int, line: Pointer, image: Pointer, width: int
) -> None:
    """The adjoint of `take_line`."""
    band = _upright(space, across, line)
    for point in range(line_length(space, across)):
        row, column, at = _place(space, across, number, point)
        pixel = image + 2 * (row * width + column)
        prefetch_point(pixel + 2 * POINT)
        add_complex(pixel, load_point(band + at))


@inner
def add_parts(
    space: Workspace,
    across: bool,
    number: int,
    line: Pointer,
    images: tuple[Pointer, Pointer],
    width: int,
) -> None:
    """Add the real parts to one image of that `width`, and the others to one as wide as a wave."""
    band, (first, second) = _upright(space, across, line), images
    for point in range(line_length(space, across)):
        row, column, at = _place(space, across, number, point)
        one, other = first + (row * width + column), second + (row * space.x.length + column)
        prefetch(one + 2 * POINT)
        prefetch(other + 2 * POINT)
        parts = load_point(band + at)
        store(one, load(one) + parts.real)
        store(other, load(other) + parts.imag)
