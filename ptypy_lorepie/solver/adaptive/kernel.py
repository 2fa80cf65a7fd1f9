"""The compiled form of `residuals.GeneralResiduals`."""

from numpy.typing import NDArray

from ..kernels.compiler import entry, inner
from ..kernels.detector import (
    MASKED,
    Frames,
    backpropagate,
    close_band,
    correction_at,
    expose,
    open_band,
    probe_offset,
)
from ..kernels.memory import POINT, load, load_complex, load_point, pointer, store, store_complex
from ..kernels.transforms import Pointer
from ..kernels.vectors import LANES, conj, lane_sum, power, spread, sqrt, where
from ..kernels.workspace import Workspace


@inner
def _weigh(
    space: Workspace,
    frames: Frames,
    frame: int,
    offset: float,
    background: Pointer,
    errors: Pointer,
) -> None:
    """Replace the waves by their residuals."""
    columns, lines = space.x.length, pointer(space.lines)
    per_pixel = 1 / (space.y.length * columns)
    fourier = photon = misfit = valid = spread(0)
    for first_row in range(0, space.y.length, LANES):
        open_band(space, frames, frame, first_row)
        for column in range(columns):
            model = spread(0)
            for mode in range(space.modes):
                model += power(load_point(lines + (mode * columns + column) * POINT))
            model = model * per_pixel + load(background + (first_row * columns + column * LANES))
            counts = load(pointer(space.measured) + column * LANES)
            masked = counts == MASKED
            counts = where(masked, model, abs(counts))
            excess = sqrt((counts + offset) / (model + offset)) - 1
            gap = sqrt(model) - sqrt(counts)
            fourier += gap * gap
            photon += (model - counts) * (model - counts) / (counts + 1)
            misfit += (model + offset) * excess * excess
            valid += where(masked, 0, 1)
            for mode in range(space.modes):
                at = lines + (mode * columns + column) * POINT
                store(at, load_point(at) * (excess * per_pixel))
        close_band(space, first_row)
    backpropagate(space)
    errors[0] = lane_sum(fourier) / max(lane_sum(valid), 1)
    errors[1] = lane_sum(photon) * per_pixel
    errors[2] = lane_sum(misfit) * per_pixel


@entry
def add_residuals(
    space: Workspace,
    frames: Frames,
    offset: float,
    background: NDArray,
    order: NDArray,
    corners: NDArray,
    halves: NDArray,
    obj: NDArray,
    probes: NDArray,
    object_pulls: NDArray,
    object_light: NDArray,
    probe_pulls: NDArray,
    probe_light: NDArray,
    errors: NDArray,
) -> None:
    probe, stride = pointer(probes), 2 * obj.shape[2]
    for place in range(len(order)):
        pixel = corners[place, 0] * obj.shape[2] + corners[place, 1]
        patch = pointer(obj) + 2 * pixel
        pull = pointer(object_pulls) + 2 * (halves[place] * obj.size + pixel)
        expose(space, probe, patch, stride)
        _weigh(
            space, frames, order[place], offset, pointer(background), pointer(errors) + 3 * place
        )
        for row in range(space.y.length):
            for strip in range(space.x.length // LANES):
                here = row * stride + strip * POINT
                transmission = load_complex(patch + here)
                lit = pointer(object_light) + (pixel + here // 2)
                total, light = load_complex(pull + here), load(lit)
                for mode in range(space.modes):
                    at = probe_offset(space, mode, row, strip)
                    wave, residual = (
                        load_complex(probe + at),
                        correction_at(space, mode, row, strip),
                    )
                    total += conj(wave) * residual
                    light += power(wave)
                    on_probe = pointer(probe_pulls) + (2 * halves[place] * probes.size + at)
                    store_complex(on_probe, load_complex(on_probe) + conj(transmission) * residual)
                store_complex(pull + here, total)
                store(lit, light)
                seen = pointer(probe_light) + (row * space.x.length + strip * LANES)
                store(seen, load(seen) + power(transmission))
