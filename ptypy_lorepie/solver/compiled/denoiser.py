"""The paper's denoiser in the DCT basis. Amplitude and phase travel as one complex image."""

import math

from ...model.compiled.compiler import inner
from ...model.compiled.memory import POINT, load_point, pointer, store
from ...model.compiled.transforms import Pointer, dct, inverse_dct, line_to_rows, rows_to_line
from ...model.compiled.vectors import LANES, pair, spread, where
from ...model.compiled.workspace import Workspace
from .polar import store_patch, truly_wraps, turn_phase, update_to_polar
from .selection import threshold_for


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
def update_and_denoise(
    space: Workspace, patch: Pointer, stride: int, gain: float, counts: tuple[int, int]
) -> bool:
    """Update the patch from the first mode, and denoise it.

    If its phase needs unwrapping, only update it, and return False.
    """
    (total, in_half_plane), reference = update_to_polar(space, patch, stride, gain), 0.0
    # The phase is measured from that of the sum. In one half-plane this changes only its mean.
    if not in_half_plane:
        reference = math.atan2(total.imag, total.real)
        if turn_phase(space, reference) > math.pi and truly_wraps(space):
            turn_phase(space, -reference)
            store_patch(space, patch, stride)
            return False
    _analyse(space)
    terms = pointer(space.waves)
    turn = reference * math.sqrt(space.y.length * space.x.length)
    constant = complex(terms[0], terms[LANES] + turn)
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
    store_patch(space, patch, stride)
    return True
