"""ePIE's updates of the probe, the patch and the kept exit waves."""

import numpy as np

from .compiler import inner
from .detector import Frames, correction_at, probe_offset
from .memory import POINT, load_complex, pointer_at, store_complex
from .transforms import Pointer
from .vectors import LANES, conj, lane_max, lane_sum, maximum, pair, power, spread
from .workspace import Workspace


@inner
def keep_exits(
    space: Workspace, probe: Pointer, patch: Pointer, stride: int, frames: Frames, frame: int
) -> float:
    """Store the updated exit waves. Return their mean squared change."""
    change = spread(0)
    for mode in range(space.modes):
        kept = pointer_at(frames.exits[frame, mode], np.float32)
        for row in range(space.y.length):
            for strip in range(space.x.length // LANES):
                obj = load_complex(patch + row * stride + strip * POINT)
                wave = obj * load_complex(probe + probe_offset(space, mode, row, strip))
                wave += correction_at(space, mode, row, strip)
                at = kept + probe_offset(space, 0, row, strip)
                change += power(wave - load_complex(at))
                store_complex(at, wave)
    return lane_sum(change) / (space.y.length * space.x.length)


@inner
def probe_peak(space: Workspace, probe: Pointer) -> float:
    brightest = spread(0)
    for row in range(space.y.length):
        for strip in range(space.x.length // LANES):
            total = spread(0)
            for mode in range(space.modes):
                total += power(load_complex(probe + probe_offset(space, mode, row, strip)))
            brightest = maximum(brightest, total)
    return lane_max(brightest)


@inner
def update_probe(
    space: Workspace, probe: Pointer, patch: Pointer, stride: int, gain: float
) -> float:
    """Return the new probe's largest power."""
    brightest = spread(0)
    for row in range(space.y.length):
        for strip in range(space.x.length // LANES):
            weight = conj(load_complex(patch + row * stride + strip * POINT)) * gain
            total = spread(0)
            for mode in range(space.modes):
                at = probe + probe_offset(space, mode, row, strip)
                updated = load_complex(at) + weight * correction_at(space, mode, row, strip)
                store_complex(at, updated)
                total += power(updated)
            brightest = maximum(brightest, total)
    return lane_max(brightest)


@inner
def update_object(
    space: Workspace, probe: Pointer, patch: Pointer, stride: int, gain: float
) -> tuple[float, complex]:
    """Return the new patch's largest power and its sum."""
    brightest, total = spread(0), pair(0, 0)
    for row in range(space.y.length):
        for strip in range(space.x.length // LANES):
            at = patch + row * stride + strip * POINT
            updated = load_complex(at)
            for mode in range(space.modes):
                weight = conj(load_complex(probe + probe_offset(space, mode, row, strip))) * gain
                updated += weight * correction_at(space, mode, row, strip)
            store_complex(at, updated)
            brightest = maximum(brightest, power(updated))
            total += updated
    return lane_max(brightest), complex(lane_sum(total.real), lane_sum(total.imag))
