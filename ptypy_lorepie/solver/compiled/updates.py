"""ePIE's updates of the probe and the patch, from the residuals in the waves.

Probe and residuals both hold the carrier, which cancels in the updates.
"""

from typing import Any

import numpy as np

from ...model.compiled.compiler import inlined, inner
from ...model.compiled.memory import (
    POINT,
    load,
    load_point,
    pointer,
    pointer_at,
    store,
    store_complex,
)
from ...model.compiled.rows import carrier_at, probe_row, stream_complex, stream_point, wave_row
from ...model.compiled.transforms import Pointer
from ...model.compiled.vectors import LANES, conj, lane_max, lane_sum, maximum, power, spread
from ...model.compiled.workspace import Workspace


@inner
def probe_peak(space: Workspace) -> float:
    brightest, probe = spread(0), pointer(space.incident)
    for row in range(space.y.length):
        for strip in range(space.x.length // LANES):
            total = spread(0)
            for mode in range(space.modes):
                total += power(load_point(probe + (probe_row(space, mode, row) + strip * POINT)))
            brightest = maximum(brightest, total)
    return lane_max(brightest)


@inlined
def _keep_exit(at: Pointer, to_next_row: int, wave: Any) -> Any:
    """Return the squared change."""
    change = power(wave - stream_complex(at, to_next_row))
    store_complex(at, wave)
    return change


@inner
def update_probe(
    space: Workspace, patch: Pointer, stride: int, gain: float, exits: Pointer
) -> tuple[float, float]:
    """Return the new probe's largest power, and the exit waves' summed squared change.

    The updated exit waves are at hand, so each is stored at its address in `exits`, unless zero.
    """
    brightest = change = spread(0)
    width, totals = 2 * space.x.length, pointer(space.x.spare_line)
    for row in range(space.y.length):
        for mode in range(space.modes):
            wave, ahead = wave_row(space, space.y.fft_slots, mode, row)
            beam, address = pointer(space.incident) + probe_row(space, mode, row), exits[mode]
            for strip in range(space.x.length // LANES):
                at = strip * POINT
                obj = stream_complex(patch + (row * stride + at), stride)
                old = stream_point(beam + at, width)
                residual = stream_point(wave + strip * space.strip_size, ahead)
                updated = old + conj(obj) * residual * gain
                store(beam + at, updated)
                total = power(updated) + load(totals + at) if mode else power(updated)
                store(totals + at, total)
                brightest = maximum(brightest, total)
                if address:
                    kept = pointer_at(address, np.float32) + (row * width + at)
                    exit_wave = (old * obj + residual) * conj(carrier_at(space, row, strip))
                    change += _keep_exit(kept, width, exit_wave)
    return lane_max(brightest), lane_sum(change)


@inner
def update_object(
    space: Workspace, patch: Pointer, stride: int, gain: float, first_mode: int
) -> float:
    """From `first_mode` and those after it. Return the new patch's largest power."""
    brightest, width = spread(0), 2 * space.x.length
    for row in range(space.y.length):
        for mode in range(first_mode, space.modes):
            wave, ahead = wave_row(space, space.y.fft_slots, mode, row)
            beam = pointer(space.incident) + probe_row(space, mode, row)
            for strip in range(space.x.length // LANES):
                at = patch + (row * stride + strip * POINT)
                falling = stream_point(beam + strip * POINT, width)
                residual = stream_point(wave + strip * space.strip_size, ahead)
                updated = stream_complex(at, stride) + conj(falling) * residual * gain
                store_complex(at, updated)
                if mode == space.modes - 1:
                    brightest = maximum(brightest, power(updated))
    return lane_max(brightest)
