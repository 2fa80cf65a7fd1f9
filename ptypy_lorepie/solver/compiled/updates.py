"""ePIE's updates of the probe and the patch.

Whichever comes first has the updated exit waves at hand, so it also stores them if they are wanted:
`exits` then points to their addresses, by mode, and otherwise to zeros.
"""

from typing import Any

import numpy as np

from ...model.compiled.compiler import inlined, inner
from ...model.compiled.forward import probe_offset, residual_at
from ...model.compiled.memory import POINT, load_complex, pointer_at, store_complex
from ...model.compiled.transforms import Pointer
from ...model.compiled.vectors import LANES, conj, lane_max, lane_sum, maximum, pair, power, spread
from ...model.compiled.workspace import Workspace


@inlined
def _keep_exit(address: int, offset: int, wave: Any) -> Any:
    """Return the squared change."""
    at = pointer_at(address, np.float32) + offset
    change = power(wave - load_complex(at))
    store_complex(at, wave)
    return change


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
    space: Workspace, probe: Pointer, patch: Pointer, stride: int, gain: float, exits: Pointer
) -> tuple[float, float]:
    """Return the new probe's largest power, and the exit waves' summed squared change."""
    brightest = change = spread(0)
    for row in range(space.y.length):
        for strip in range(space.x.length // LANES):
            obj, total = load_complex(patch + row * stride + strip * POINT), spread(0)
            for mode in range(space.modes):
                at = probe + probe_offset(space, mode, row, strip)
                old, correction = load_complex(at), residual_at(space, mode, row, strip)
                updated = old + conj(obj) * gain * correction
                store_complex(at, updated)
                total += power(updated)
                if exits[mode]:
                    offset = probe_offset(space, 0, row, strip)
                    change += _keep_exit(exits[mode], offset, old * obj + correction)
            brightest = maximum(brightest, total)
    return lane_max(brightest), lane_sum(change)


@inner
def update_object(
    space: Workspace, probe: Pointer, patch: Pointer, stride: int, gain: float, exits: Pointer
) -> tuple[float, complex, float]:
    """Return the new patch's largest power, its sum, and the exit waves' summed squared change."""
    brightest, total, change = spread(0), pair(0, 0), spread(0)
    for row in range(space.y.length):
        for strip in range(space.x.length // LANES):
            at = patch + row * stride + strip * POINT
            old = updated = load_complex(at)
            for mode in range(space.modes):
                beam = load_complex(probe + probe_offset(space, mode, row, strip))
                correction = residual_at(space, mode, row, strip)
                updated += conj(beam) * gain * correction
                if exits[mode]:
                    offset = probe_offset(space, 0, row, strip)
                    change += _keep_exit(exits[mode], offset, old * beam + correction)
            store_complex(at, updated)
            brightest = maximum(brightest, power(updated))
            total += updated
    patch_sum = complex(lane_sum(total.real), lane_sum(total.imag))
    return lane_max(brightest), patch_sum, lane_sum(change)
