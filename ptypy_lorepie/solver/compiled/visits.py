"""Lines 3 to 12 of the paper's Algorithm 1, for a run of positions."""

from typing import NamedTuple

from numpy.typing import NDArray

from ...model.compiled.compiler import entry
from ...model.compiled.forward import Likelihood, aim, expose, form_residuals
from ...model.compiled.frames import Frames
from ...model.compiled.memory import pointer
from ...model.compiled.workspace import Workspace
from .denoiser import denoise_patch
from .updates import probe_peak, update_object, update_probe


class Steps(NamedTuple):
    object_step: float
    probe_step: float
    update_object_first: bool
    counts: tuple[int, int]
    """The DCT terms to keep, of the amplitude and of the phase. Zeros for no denoising."""


@entry
def visit(
    space: Workspace,
    frames: Frames,
    likelihood: Likelihood,
    steps: Steps,
    order: NDArray,
    corners: NDArray,
    obj: NDArray,
    probes: NDArray,
    errors: NDArray,
) -> int:
    """Visit the frames in `order`, and return their number.

    At a patch that only NumPy can denoise, stop with it updated, and return its place in `order`.
    """
    probe, stride = pointer(probes), 2 * obj.shape[2]
    probe_norm, no_exits = probe_peak(space, probe), pointer(space.no_exits)
    for place in range(len(order)):
        frame = order[place]
        patch = pointer(obj) + (corners[place, 0] * stride + 2 * corners[place, 1])
        if len(frames.descan):
            aim(space, frames, frame)
        object_norm = expose(space, probe, patch, stride) * space.modes
        form_residuals(space, frames, frame, likelihood, pointer(errors) + 3 * place)
        exits, change = pointer(frames.exits) + frame * space.modes, 0.0
        if steps.probe_step and not steps.update_object_first:
            gain = steps.probe_step / object_norm
            probe_norm, change = update_probe(space, probe, patch, stride, gain, exits)
            exits = no_exits
        gain = steps.object_step / probe_norm
        peak, total, later_change = update_object(space, probe, patch, stride, gain, exits)
        if steps.probe_step and steps.update_object_first:
            gain = steps.probe_step / (peak * space.modes)
            probe_norm, _ = update_probe(space, probe, patch, stride, gain, no_exits)
        errors[place, 2] = (change + later_change) / (space.y.length * space.x.length)
        if steps.counts[0] and not denoise_patch(space, patch, stride, total, steps.counts):
            return place
    return len(order)
