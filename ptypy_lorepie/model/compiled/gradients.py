"""The compiled form of `model.gradients`."""

from numpy.typing import NDArray

from .compiler import entry
from .forward import Likelihood, expose, form_residuals, probe_offset, residual_at
from .frames import Frames
from .memory import POINT, load, load_complex, pointer, store, store_complex
from .vectors import LANES, conj, power
from .workspace import Workspace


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
    for place in range(len(order)):
        pixel = corners[place, 0] * obj.shape[2] + corners[place, 1]
        patch = pointer(obj) + 2 * pixel
        on_patch = pointer(object_gradients) + 2 * (halves[place] * obj.size + pixel)
        on_probe = pointer(probe_gradients) + 2 * halves[place] * probes.size
        expose(space, probe, patch, stride)
        form_residuals(space, frames, order[place], likelihood, pointer(errors) + 3 * place)
        if halves[place] < 0:
            continue
        for row in range(space.y.length):
            for strip in range(space.x.length // LANES):
                here = row * stride + strip * POINT
                transmission = load_complex(patch + here)
                lit = pointer(object_illumination) + (pixel + here // 2)
                gradient, illumination = load_complex(on_patch + here), load(lit)
                for mode in range(space.modes):
                    at = probe_offset(space, mode, row, strip)
                    wave, residual = load_complex(probe + at), residual_at(space, mode, row, strip)
                    gradient += conj(wave) * residual
                    illumination += power(wave)
                    total = load_complex(on_probe + at) + conj(transmission) * residual
                    store_complex(on_probe + at, total)
                store_complex(on_patch + here, gradient)
                store(lit, illumination)
                seen = pointer(probe_illumination) + (row * space.x.length + strip * LANES)
                store(seen, load(seen) + power(transmission))
