"""The compiled form of `model.multislice`, with one trip through memory for each slice.

Fresnel's propagator is a convolution down times one across, in either order. So the slices take
turns: a line ends one propagation, passes the slice and begins the next, all along the same axis
and in the nearest cache. The last slice's lines run down, and go on toward the detector. The modes
follow each other through a line, and share its transmission and its sums.
"""

from typing import Any

from .compiler import inlined, inner
from .forward import aim, tilt_line, transform_columns, transmit
from .frames import Frames
from .lines import BLOCK, add_line, add_parts, line_length, take_line
from .memory import POINT, load_point, pointer, store
from .propagation import from_detector, to_detector
from .rows import hand_back, take_probe
from .transforms import Plan, Pointer, convolve, line_to_rows, plan_of, rows_to_line
from .vectors import LANES, conj, pair, power, spread
from .workspace import Workspace


@inlined
def _runs_across(space: Workspace, depth: int) -> bool:
    return (space.slices - depth) % 2 == 0


@inlined
def _lines(space: Workspace, across: bool) -> tuple[int, int]:
    """How many there are, and the floats in each."""
    return line_length(space, not across) // LANES, line_length(space, across) * POINT


@inlined
def _kept(space: Workspace, depth: int, number: int, size: int) -> Any:
    """The lines of what falls on a slice, mode by mode, and then that of the slice itself."""
    before = 2 * depth * space.y.length * space.x.length + number * size
    return pointer(space.incident) + before * (space.modes + 1)


@inlined
def _wave(space: Workspace, across: bool, number: int, mode: int) -> Any:
    spacing = LANES * POINT if across else space.strip_size
    return pointer(space.waves) + (mode * space.wave_size + number * spacing)


@inlined
def _propagator(space: Workspace, across: bool, back: bool) -> tuple[Plan, Pointer]:
    axis = space.x if across else space.y
    return plan_of(axis), pointer(axis.to_previous_slice if back else axis.to_next_slice)


@inlined
def _next_wave(space: Workspace, across: bool, number: int, mode: int) -> tuple[Pointer, int]:
    """As `convolve` fetches it."""
    wraps = mode + 1 == space.modes
    wave = _wave(space, across, number + wraps, 0 if wraps else mode + 1)
    return wave, space.strip_size if across else BLOCK


@inner
def take_entering(space: Workspace, probe: Pointer) -> None:
    """Copy the probe into the workspace, as the lines that fall on the first slice."""
    if space.slices == 1:
        take_probe(space, probe)
        return
    across, width = _runs_across(space, 0), space.x.length
    count, size = _lines(space, across)
    for mode in range(space.modes):
        for number in range(count):
            line = _kept(space, 0, number, size) + mode * size
            take_line(space, across, number, probe + mode * count * size, width, line)


@inner
def add_entering(space: Workspace, gradient: Pointer) -> None:
    """Add the workspace's gradient in the probe to one in NumPy's layout."""
    if space.slices == 1:
        hand_back(space, pointer(space.probe_gradient), gradient, True)
        return
    across, width = _runs_across(space, 0), space.x.length
    count, size = _lines(space, across)
    for mode in range(space.modes):
        for number in range(count):
            line = pointer(space.probe_gradient) + (number * space.modes + mode) * size
            add_line(space, across, number, line, gradient + mode * count * size, width)


@inner
def through_specimen(
    space: Workspace, frames: Frames, frame: int, patch: Pointer, width: int, layer: int, keep: bool
) -> None:
    """From the workspace's probe to what `form_residuals` takes. The way back needs `keep`."""
    tilted = space.slices > 1 or len(frames.descan) > 0
    if tilted:
        aim(space, frames, frame)
    if space.slices == 1:
        transmit(space, pointer(space.incident), patch, 2 * width)
        transform_columns(space, tilted, False)
    else:
        for depth in range(space.slices):
            _through_slice(space, depth, patch + depth * layer, width, keep)


@inner
def _through_slice(space: Workspace, depth: int, patch: Pointer, width: int, keep: bool) -> None:
    across, last = _runs_across(space, depth), depth == space.slices - 1
    (count, size), slots = _lines(space, across), pointer(space.x.fft_slots)
    plan, factors = _propagator(space, across, False)
    for number in range(count):
        kept = _kept(space, depth, number, size)
        layer = kept + space.modes * size if keep else pointer(space.line_sums)
        take_line(space, across, number, patch, width, layer)
        if last:
            tilt_line(layer, space.y, pointer(space.x.tilt) + number * POINT, False)
        for mode in range(space.modes):
            wave, beam = _wave(space, across, number, mode), kept + mode * size
            line = pointer(space.lines) if across else wave
            if depth:
                if across:
                    rows_to_line(space, wave, line, slots)
                convolve(line, plan, factors, beam if keep else line, BLOCK)
            source = line if depth else beam
            for at in range(0, size, POINT):
                falling = load_point(source + at)
                if keep and depth:
                    store(beam + at, falling)
                store(line + at, falling * load_point(layer + at))
            if last:
                to_detector(line, space.y)
            else:
                ahead, spacing = _next_wave(space, across, number, mode)
                ahead, spacing = (ahead, spacing) if depth else (beam + size, BLOCK)
                convolve(line, plan, factors, ahead, spacing)
            if across:
                line_to_rows(space, line, slots, wave)


@inner
def back_through_slice(
    space: Workspace,
    depth: int,
    on_patch: Pointer,
    illuminations: tuple[Pointer, Pointer],
    width: int,
) -> None:
    """Add to the slice's gradient and the illuminations, and take the residuals through it.

    Those that leave the first slice are added to the probe's gradient.
    """
    across, last = _runs_across(space, depth), depth == space.slices - 1
    (count, size), slots = _lines(space, across), pointer(space.x.fft_slots)
    gradient, share = pointer(space.line_sums), spread(1 / space.slices)
    powers, (plan, factors) = gradient + size, _propagator(space, across, True)
    for number in range(count):
        kept = _kept(space, depth, number, size)
        layer = kept + space.modes * size
        for at in range(0, size, POINT):
            store(gradient + at, pair(0, 0))
            store(powers + at, pair(0, power(load_point(layer + at)) * share))
        for mode in range(space.modes):
            wave, beam = _wave(space, across, number, mode), kept + mode * size
            line = pointer(space.lines) if across else wave
            if across:
                rows_to_line(space, wave, line, slots)
            if last:
                from_detector(line, space.y)
            else:
                convolve(line, plan, factors, beam, BLOCK)
            on_probe = pointer(space.probe_gradient) + (number * space.modes + mode) * size
            for at in range(0, size, POINT):
                falling, residual = load_point(beam + at), load_point(line + at)
                store(gradient + at, load_point(gradient + at) + conj(falling) * residual)
                store(powers + at, power(falling) * share + load_point(powers + at).real)
                back = conj(load_point(layer + at)) * residual
                if depth:
                    store(line + at, back)
                else:
                    store(on_probe + at, load_point(on_probe + at) + back)
            if depth:
                ahead, spacing = _next_wave(space, across, number, mode)
                convolve(line, plan, factors, ahead, spacing)
                if across:
                    line_to_rows(space, line, slots, wave)
        if last:
            tilt_line(gradient, space.y, pointer(space.x.tilt) + number * POINT, True)
        add_line(space, across, number, gradient, on_patch, width)
        add_parts(space, across, number, powers, illuminations, width)
