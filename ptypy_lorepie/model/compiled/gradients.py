"""The compiled form of `model.gradients`."""

from numpy.typing import NDArray

from .compiler import entry, inner
from .forward import form_residuals, transform_columns
from .frames import Frames
from .likelihood import Likelihood
from .memory import POINT, add_complex, load, load_point, pointer, prefetch, prefetch_point, store
from .multislice import add_entering, back_through_slice, take_entering, through_specimen
from .rows import probe_row, stream_complex, wave_row
from .transforms import Pointer
from .vectors import LANES, conj, power, spread
from .workspace import Workspace


@inner
def _through_patch(
    space: Workspace, patch: Pointer, stride: int, on_patch: Pointer, lit: Pointer, seen: Pointer
) -> None:
    """Add a thin specimen's residuals to both gradients, and add to the illuminations."""
    beam, on_probe = pointer(space.incident), pointer(space.probe_gradient)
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
                store(pixel, power(falling) + load(pixel))
                store(on_probe + at, load_point(on_probe + at) + conj(transmission) * residual)
                if mode == 0:
                    pixel = seen + (row * space.x.length + strip * LANES)
                    store(pixel, power(transmission) + load(pixel))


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
    take_entering(space, pointer(probes))
    width, wave, layer = obj.shape[2], 2 * probes.size, 2 * obj.shape[1] * obj.shape[2]
    on_probe, seen = pointer(space.probe_gradient), pointer(probe_illumination)
    # One half after the other, so that only one's sums take room in the cache.
    for half in range(-1, 2):
        added = False
        for place in range(len(order)):
            if halves[place] != half:
                continue
            pixel = corners[place, 0] * width + corners[place, 1]
            patch = pointer(obj) + 2 * pixel
            through_specimen(space, frames, order[place], patch, width, layer, half >= 0)
            form_residuals(space, frames, order[place], likelihood, pointer(errors) + 3 * place)
            if half < 0:
                continue
            on_patch = pointer(object_gradients) + 2 * (half * obj.size + pixel)
            lit, added = pointer(object_illumination) + pixel, True
            if space.slices == 1:
                transform_columns(space, len(frames.descan) > 0, True)
                _through_patch(space, patch, 2 * width, on_patch, lit, seen)
            else:
                for depth in range(space.slices - 1, -1, -1):
                    back_through_slice(space, depth, on_patch + depth * layer, (lit, seen), width)
        if added:
            add_entering(space, pointer(probe_gradients) + half * wave)
            for at in range(0, wave, LANES):
                store(on_probe + at, spread(0))
