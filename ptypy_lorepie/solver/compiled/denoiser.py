"""The paper's denoiser in the DCT basis. Amplitude and phase travel as one complex image."""

import math
from typing import Any

from ...model.compiled.compiler import inlined, inner
from ...model.compiled.memory import (
    POINT,
    load,
    load_complex,
    load_point,
    pointer,
    store,
    store_complex,
)
from ...model.compiled.transforms import Pointer, dct, inverse_dct, line_to_rows, rows_to_line
from ...model.compiled.vectors import (
    LANES,
    lane_max,
    lane_sum,
    maximum,
    minimum,
    pair,
    power,
    rint,
    spread,
    sqrt,
    where,
)
from ...model.compiled.workspace import Workspace
from ...priors.phase import JUMPS_PER_RESIDUE
from .selection import threshold_for
from .trigonometry import angle, from_polar


@inlined
def _polar_at(space: Workspace, row: int, strip: int) -> Pointer:
    return pointer(space.waves) + (strip * space.strip_size + space.y.dct_slots[row])


@inner
def _to_polar(space: Workspace, patch: Pointer, stride: int, reference: complex) -> float:
    """Return the span of the phase."""
    highest, lowest, undo = spread(-math.pi), spread(math.pi), pair(reference.real, -reference.imag)
    for row in range(space.y.length):
        for strip in range(space.x.length // LANES):
            value = load_complex(patch + row * stride + strip * POINT)
            phase = angle(value * undo)
            store(_polar_at(space, row, strip), pair(sqrt(power(value)), phase))
            highest, lowest = maximum(highest, phase), minimum(lowest, phase)
    return lane_max(highest) + lane_max(-lowest)


@inner
def _from_polar(space: Workspace, patch: Pointer, stride: int, reference: complex) -> None:
    redo = pair(reference.real, reference.imag)
    for row in range(space.y.length):
        for strip in range(space.x.length // LANES):
            polar = load_point(_polar_at(space, row, strip))
            value = from_polar(polar.real, polar.imag) * redo
            store_complex(patch + row * stride + strip * POINT, value)


@inlined
def _turns(at: Pointer, step: int) -> Any:
    return rint((load(at + step) - load(at)) * (0.5 / math.pi))


@inner
def _truly_wraps(space: Workspace) -> bool:
    """The test of `priors.phase`, on a copy of the phase with its last row and column repeated."""
    rows, columns, phase = space.y.length, space.x.length, pointer(space.candidates)
    width = columns + 1
    for row in range(rows + 1):
        for strip in range(columns // LANES):
            polar = load_point(_polar_at(space, min(row, rows - 1), strip))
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


@inner
def _analyse(space: Workspace) -> None:
    """The 2-D DCT. Each square block of terms is left transposed, as their order is no matter."""
    waves, line = pointer(space.waves), pointer(space.lines)
    for strip in range(space.x.length // LANES):
        dct(waves + strip * space.strip_size, space.y)
    for first_row in range(0, space.y.length, LANES):
        rows_to_line(space, waves + first_row * POINT, line, pointer(space.x.dct_slots))
        dct(line, space.x)
        for strip in range(space.x.length // LANES):
            block = waves + first_row * POINT + strip * space.strip_size
            for at in range(0, LANES * POINT, POINT):
                store(block + at, load_point(line + strip * LANES * POINT + at))


@inner
def _synthesise(space: Workspace, constant: complex) -> None:
    """The inverse of `_analyse`, from `constant` and the terms that reach the thresholds."""
    waves, line = pointer(space.waves), pointer(space.lines)
    least_amplitude, least_phase = spread(space.thresholds[0]), spread(space.thresholds[1])
    for first_row in range(0, space.y.length, LANES):
        for strip in range(space.x.length // LANES):
            block = waves + first_row * POINT + strip * space.strip_size
            for at in range(0, LANES * POINT, POINT):
                terms = load_point(block + at)
                amplitude = where(abs(terms.real) < least_amplitude, 0, terms.real)
                phase = where(abs(terms.imag) < least_phase, 0, terms.imag)
                store(line + strip * LANES * POINT + at, pair(amplitude, phase))
        if first_row == 0:
            line[0], line[LANES] = constant.real, constant.imag
        inverse_dct(line, space.x)
        line_to_rows(space, line, pointer(space.x.dct_slots), waves + first_row * POINT)
    for strip in range(space.x.length // LANES):
        inverse_dct(waves + strip * space.strip_size, space.y)


@inner
def denoise_patch(
    space: Workspace, patch: Pointer, stride: int, total: complex, counts: tuple[int, int]
) -> bool:
    """Denoise a patch whose sum is `total`. If its phase needs unwrapping, just return False."""
    modulus = math.sqrt(total.real * total.real + total.imag * total.imag)
    reference = complex(total.real / modulus, total.imag / modulus) if modulus else 1 + 0j
    if _to_polar(space, patch, stride, reference) > math.pi and _truly_wraps(space):
        return False
    _analyse(space)
    terms = pointer(space.waves)
    constant = complex(terms[0], terms[LANES])
    for part in range(2):
        terms[part * LANES] = 0
        space.thresholds[part] = (
            threshold_for(
                terms + part * LANES,
                space.wave_size,
                counts[part] - 1,
                space.thresholds[part],
                pointer(space.candidates),
            )
            if counts[part] < space.y.length * space.x.length
            else 0
        )
    _synthesise(space, constant)
    _from_polar(space, patch, stride, reference)
    return True
