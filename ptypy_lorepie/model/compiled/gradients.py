"""The compiled form of `model.gradients`."""

from numpy.typing import NDArray

from .compiler import entry, inner
from .forward import (
    Likelihood,
    aim,
    expose,
    form_residuals,
    probe_offset,
    residual_at,
    transmit,
    wave_at,
)
from .frames import Frames
from .memory import POINT, load, load_complex, load_point, pointer, store, store_complex
from .propagation import to_next_slice
from .transforms import Pointer
from .vectors import LANES, conj, power
from .workspace import Workspace


@inner
def _drop_carrier(space: Workspace) -> None:
    for row in range(space.y.length):
        space.y.carrier[row] = 1
    for column in range(space.x.length):
        space.x.carrier[column] = 1


@inner
def _pass_slice(space: Workspace, beam: Pointer, patch: Pointer, stride: int, out: Pointer) -> None:
    for mode in range(space.modes):
        transmit(space, beam, patch, stride, mode)
        to_next_slice(space, mode, False)
        for row in range(space.y.length):
            for strip in range(space.x.length // LANES):
                wave = load_point(wave_at(space, mode, row, strip))
                store_complex(out + probe_offset(space, mode, row, strip), wave)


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
    probe, stride = pointer(probes), 2 * obj.shape[2]
    slices, layer, wave = len(obj), stride * obj.shape[1], 2 * probes.size
    incident, share = pointer(space.incident), 1 / slices
    for place in range(len(order)):
        pixel = corners[place, 0] * obj.shape[2] + corners[place, 1]
        patch, beam = pointer(obj) + 2 * pixel, probe
        if slices > 1:
            _drop_carrier(space)
        for depth in range(slices - 1):
            _pass_slice(space, beam, patch, stride, incident + depth * wave)
            patch, beam = patch + layer, incident + depth * wave
        if slices > 1 or len(frames.descan):
            aim(space, frames, order[place])
        expose(space, beam, patch, stride)
        form_residuals(space, frames, order[place], likelihood, pointer(errors) + 3 * place)
        if halves[place] < 0:
            continue
        on_probe = pointer(probe_gradients) + halves[place] * wave
        for depth in range(slices - 1, -1, -1):
            patch = pointer(obj) + (2 * pixel + depth * layer)
            on_patch = pointer(object_gradients) + (2 * (halves[place] * obj.size + pixel))
            on_patch, beam = on_patch + depth * layer, incident + (depth - 1) * wave
            beam = beam if depth else probe
            for row in range(space.y.length):
                for strip in range(space.x.length // LANES):
                    here = row * stride + strip * POINT
                    transmission = load_complex(patch + here)
                    lit = pointer(object_illumination) + (pixel + here // 2)
                    gradient, illumination = load_complex(on_patch + here), load(lit)
                    for mode in range(space.modes):
                        at = probe_offset(space, mode, row, strip)
                        falling = load_complex(beam + at)
                        residual = residual_at(space, mode, row, strip)
                        gradient += conj(falling) * residual
                        illumination += power(falling) * share
                        back = conj(transmission) * residual
                        if depth:
                            store(wave_at(space, mode, row, strip), back)
                        else:
                            store_complex(on_probe + at, load_complex(on_probe + at) + back)
                    store_complex(on_patch + here, gradient)
                    store(lit, illumination)
                    seen = pointer(probe_illumination) + (row * space.x.length + strip * LANES)
                    store(seen, power(transmission) * share + load(seen))
            if depth:
                _drop_carrier(space)
                for mode in range(space.modes):
                    to_next_slice(space, mode, True)
