"""A patch as amplitude and phase, which take the place of the first wave, ready for the DCT."""

import math
from typing import Any

from ...model.compiled.compiler import inlined, inner
from ...model.compiled.memory import (
    POINT,
    load,
    load_complex,
    load_point,
    pointer,
    prefetch_point,
    store,
    store_complex,
)
from ...model.compiled.rows import probe_row, stream_point, wave_row
from ...model.compiled.transforms import Pointer
from ...model.compiled.vectors import (
    LANES,
    conj,
    lane_max,
    lane_sum,
    maximum,
    minimum,
    pair,
    rint,
    spread,
    where,
)
from ...model.compiled.workspace import Workspace
from ...priors.phase import JUMPS_PER_RESIDUE
from .trigonometry import SMALLEST_MODULUS, doubled_arctan, from_polar, half_angle_form


@inlined
def _sources(space: Workspace, patch: Pointer, stride: int, row: int) -> tuple[Pointer, ...]:
    residuals, _ = wave_row(space, space.y.fft_slots, 0, row)
    return pointer(space.incident) + probe_row(space, 0, row), residuals, patch + row * stride


@inner
def update_to_polar(
    space: Workspace, patch: Pointer, stride: int, gain: float
) -> tuple[complex, bool]:
    """The patch after the first mode's `update_object`, which is not stored in any other form.

    Return its sum, and whether all real parts are positive. If not, `turn_phase` must follow.
    """
    order, rows, strips = space.y.refill_order, space.y.length, space.x.length // LANES
    total, leftmost = pair(0, 0), spread(1)
    updated = pointer(space.x.spare_line)
    halved = updated + strips * POINT
    for place in range(rows + 1):
        row, coming = order[min(place, rows - 1)], order[min(place + 1, rows - 1)]
        beam, residuals, old = _sources(space, patch, stride, row)
        for strip in range(strips if place < rows else 0):
            change = conj(load_point(beam + strip * POINT)) * load_point(
                residuals + strip * space.strip_size
            )
            value = load_complex(old + strip * POINT) + change * gain
            total, leftmost = total + value, minimum(leftmost, value.real)
            store(updated + strip * POINT, value)
        # Each row is finished one turn late, when the residuals in its place have been read.
        target = pointer(space.waves) + space.y.dct_slots[order[max(place - 1, 0)]]
        beam, residuals, old = _sources(space, patch, stride, coming)
        for strip in range(strips):
            at, in_wave = strip * POINT, strip * space.strip_size
            prefetch_point(beam + at)
            prefetch_point(residuals + in_wave)
            prefetch_point(old + at)
            late = load_point(halved + at)
            store(halved + at, half_angle_form(load_point(updated + at)))
            if place:
                store(target + in_wave, pair(late.real, doubled_arctan(late.imag)))
    return complex(lane_sum(total.real), lane_sum(total.imag)), lane_max(-leftmost) < 0


@inner
def turn_phase(space: Workspace, angle: float) -> float:
    """Subtract `angle`, make each amplitude positive, and wrap the phase. Return its span."""
    highest, lowest = spread(-math.pi), spread(math.pi)
    for strip in range(space.x.length // LANES):
        for row in range(space.y.length):
            at = pointer(space.waves) + (strip * space.strip_size + row * POINT)
            polar = load_point(at)
            phase = polar.imag - where(polar.real < 0, angle - math.pi, angle)
            phase -= rint(phase * (0.5 / math.pi)) * (2 * math.pi)
            phase = where(abs(polar.real) < 2 * SMALLEST_MODULUS, 0, phase)
            store(at, pair(abs(polar.real), phase))
            highest, lowest = maximum(highest, phase), minimum(lowest, phase)
    return lane_max(highest) + lane_max(-lowest)


@inner
def store_patch(space: Workspace, patch: Pointer, stride: int) -> None:
    for row in range(space.y.length):
        wave, ahead = wave_row(space, space.y.dct_slots, 0, row)
        for strip in range(space.x.length // LANES):
            at = patch + (row * stride + strip * POINT)
            polar = stream_point(wave + strip * space.strip_size, ahead)
            prefetch_point(at + stride)
            store_complex(at, from_polar(polar.real, polar.imag))


@inlined
def _turns(at: Pointer, step: int) -> Any:
    return rint((load(at + step) - load(at)) * (0.5 / math.pi))


@inner
def truly_wraps(space: Workspace) -> bool:
    """The test of `priors.phase`, on a copy of the phase with its last row and column repeated."""
    rows, columns, phase = space.y.length, space.x.length, pointer(space.candidates)
    width = columns + 1
    for row in range(rows + 1):
        wave, _ = wave_row(space, space.y.dct_slots, 0, min(row, rows - 1))
        for strip in range(columns // LANES):
            polar = load_point(wave + strip * space.strip_size)
            store(phase + row * width + strip * LANES, polar.imag)
        phase[row * width + columns] = phase[row * width + columns - 1]
    jumps = residues = spread(0)
    for row in range(rows):
        for column in range(0, columns, LANES):
            at = phase + row * width + column
            down, across = _turns(at, width), _turns(at, 1)
            jumps += abs(down) + abs(across)
            residues += where(_turns(at + 1, width) - down == _turns(at + width, 1) - across, 0, 1)
    return lane_sum(jumps) > JUMPS_PER_RESIDUE * lane_sum(residues)
