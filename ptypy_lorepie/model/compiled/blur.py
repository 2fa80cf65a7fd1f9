"""The detector's blur, on a transposed frame whose columns are `step` apart. It wraps around."""

from .compiler import inlined, inner
from .memory import load, pointer, store
from .transforms import Pointer
from .vectors import LANES, spread
from .workspace import HALO, Workspace


@inlined
def _convolve(
    space: Workspace, source: Pointer, target: Pointer, steps: tuple[int, int], pitch: int
) -> None:
    """For one vector of each column. The `steps` are between columns, and `pitch` between taps.

    Three taps on each side are summed at a time, which mostly is all of them.
    """
    taps, (step, target_step) = pointer(space.taps), steps
    start, start_step, weight = source, step, spread(taps[0])
    for tap in range(1, len(space.taps), 3):
        near, middle, far = spread(taps[tap]), spread(taps[tap + 1]), spread(taps[tap + 2])
        for column in range(space.x.length):
            after, before = (
                source + (column * step + tap * pitch),
                source + (column * step - tap * pitch),
            )
            total = load(start + column * start_step) * weight + (load(after) + load(before)) * near
            total += (load(after + pitch) + load(before + -pitch)) * middle
            total += (load(after + 2 * pitch) + load(before + -2 * pitch)) * far
            store(target + column * target_step, total)
        start, start_step, weight = target, target_step, spread(1)


@inlined
def _repeat_ends(at: Pointer, size: int, margin: int) -> None:
    for index in range(0, margin, LANES):
        store(at + (size + index), load(at + index))
        store(at + (index - margin), load(at + (size - margin + index)))


@inner
def blur(space: Workspace, source: Pointer, target: Pointer, step: int) -> None:
    rows, columns = space.y.length, space.x.length
    band, reach = pointer(space.x.spare_line) + HALO * LANES, len(space.taps) - 1
    for column in range(columns):
        _repeat_ends(source + column * step, rows, HALO)
    for row in range(0, rows, LANES):
        _convolve(space, source + row, band, (step, LANES), 1)
        _repeat_ends(band, columns * LANES, reach * LANES)
        _convolve(space, band, target + row, (LANES, step), LANES)
