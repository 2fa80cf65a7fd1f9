"""Walking a wave row by row, beside the probe and a patch.

The three do not fit in a core's cache together, and a row of a wave is scattered over its strips,
which no processor foresees. So each step along a row asks for the same place in the next row.
"""

from typing import Any

from .compiler import inlined, inner
from .memory import POINT, load_complex, load_point, pointer, prefetch_point, store, store_complex
from .transforms import Pointer, spread_complex
from .vectors import LANES, conj, power
from .workspace import Workspace


@inlined
def wave_row(space: Workspace, slots: Any, mode: int, row: int) -> tuple[Pointer, int]:
    """The row's point in the first strip, and how much further the next row's is."""
    start = pointer(space.waves) + (mode * space.wave_size + slots[row])
    return start, slots[min(row + 1, len(slots) - 1)] - slots[row]


@inlined
def probe_row(space: Workspace, mode: int, row: int) -> int:
    return 2 * (mode * space.y.length + row) * space.x.length


@inlined
def stream_complex(at: Pointer, to_next_row: int) -> Any:
    prefetch_point(at + to_next_row)
    return load_complex(at)


@inlined
def stream_point(at: Pointer, to_next_row: int) -> Any:
    prefetch_point(at + to_next_row)
    return load_point(at)


@inlined
def carrier_at(space: Workspace, row: int, strip: int) -> Any:
    by_column = load_complex(pointer(space.x.probe_carrier) + strip * POINT)
    return by_column * spread_complex(pointer(space.y.probe_carrier), row)


@inner
def take_probe(space: Workspace, probe: Pointer) -> None:
    """Copy it into the workspace, with its carrier, so that no frame has to apply that again."""
    for mode in range(space.modes):
        for row in range(space.y.length):
            for strip in range(space.x.length // LANES):
                at = probe_row(space, mode, row) + strip * POINT
                wave = load_complex(probe + at) * carrier_at(space, row, strip)
                store(pointer(space.incident) + at, wave)


@inner
def hand_back(space: Workspace, points: Pointer, out: Pointer, add: bool) -> None:
    """The inverse of `take_probe`, for the probe or its gradient."""
    for mode in range(space.modes):
        for row in range(space.y.length):
            for strip in range(space.x.length // LANES):
                at = probe_row(space, mode, row) + strip * POINT
                carrier = carrier_at(space, row, strip)
                # Its modulus is 1 only to rounding, which would add up from one call to the next.
                wave = load_point(points + at) * conj(carrier) * (1 / power(carrier))
                store_complex(out + at, wave + load_complex(out + at) if add else wave)
