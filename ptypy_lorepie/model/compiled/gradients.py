"""The compiled form of `model.gradients`."""

from numpy.typing import NDArray

from .compiler import entry, inner
from .forward import aim, form_residuals, through_slices, transform_columns
from .frames import Frames
from .likelihood import Likelihood
from .memory import POINT, add_complex, load, load_point, pointer, prefetch, prefetch_point, store
from .propagation import to_next_slice
from .rows import hand_back, probe_row, stream_complex, take_probe, wave_row
from .transforms import Pointer
from .vectors import LANES, conj, power, spread
from .workspace import Workspace


@inner
def _through_slice(
    space: Workspace,
    beam: Pointer,
    patch: Pointer,
    stride: int,
    sums: tuple[Pointer, Pointer, Pointer, Pointer],
    first: bool,
    share: float,
) -> None:
    """Add to the slice's gradient and the illuminations, and take the residuals through it.

    Those that leave the `first` slice are added to the probe's gradient.
    """
    on_patch, lit, on_probe, seen = sums
    for row in range(space.y.length):
        for mode in range(space.modes):
            wave, _ = wave_row(space, space.y.fft_slots, mode, row)
            start = probe_row(space, mode, row)
            for strip in range(space.x.length // LANES):
                here, at = row * stride + strip * POINT, start + strip * POINT
                pixel = lit + (row * (stride // 2) + strip * LANES)
                falling, residual = (
                    load_point(beam + at),
                    load_point(wave + strip * space.strip_size),
                )
                transmission = stream_complex(patch + here, stride)
                prefetch_point(on_patch + (here + stride))
                prefetch(pixel + stride // 2)
                add_complex(on_patch + here, conj(falling) * residual)
                store(pixel, power(falling) * share + load(pixel))
                back = conj(transmission) * residual
                if first:
                    store(on_probe + at, load_point(on_probe + at) + back)
                else:
                    store(wave + strip * space.strip_size, back)
                if mode == 0:
                    pixel = seen + (row * space.x.length + strip * LANES)
                    store(pixel, power(transmission) * share + load(pixel))


@entry
def add_gradients(
    space: Workspace,
    frames: Frames,
    likelihood: Likelihood,
    order: NDArray,
    corners: NDArray,
    halves: NDArray,
    obj: NDArray,
    probes: NDArray,
    object_gradients: NDArray,
    object_illumination: NDArray,
    probe_gradients: NDArray,
    probe_illumination: NDArray,
    errors: NDArray,
) -> None:
    take_probe(space, pointer(probes))
    slices, stride, wave = len(obj), 2 * obj.shape[2], 2 * probes.size
    layer, tilted = stride * obj.shape[1], slices > 1 or len(frames.descan) > 0
    incident, on_probe = pointer(space.incident), pointer(space.probe_gradient)
    # One half after the other, so that only one's sums take room in the cache.
    for half in range(-1, 2):
        added = False
        for place in range(len(order)):
            if halves[place] != half:
                continue
            pixel = corners[place, 0] * obj.shape[2] + corners[place, 1]
            patch = pointer(obj) + 2 * pixel
            through_slices(space, patch, slices, stride, layer)
            if tilted:
                aim(space, frames, order[place])
            transform_columns(space, tilted, False)
            form_residuals(space, frames, order[place], likelihood, pointer(errors) + 3 * place)
            if half < 0:
                continue
            transform_columns(space, tilted, True)
            on_patch = pointer(object_gradients) + 2 * (half * obj.size + pixel)
            lit, seen = pointer(object_illumination) + pixel, pointer(probe_illumination)
            for depth in range(slices - 1, -1, -1):
                beam, sums = (
                    incident + depth * wave,
                    (on_patch + depth * layer, lit, on_probe, seen),
                )
                _through_slice(
                    space, beam, patch + depth * layer, stride, sums, depth == 0, 1 / slices
                )
                if depth:
                    to_next_slice(space, True)
            added = True
        if added:
            hand_back(space, on_probe, pointer(probe_gradients) + half * wave, True)
            for at in range(0, wave, LANES):
                store(on_probe + at, spread(0))
