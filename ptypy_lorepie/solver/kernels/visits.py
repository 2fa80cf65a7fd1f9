"""Lines 3 to 12 of the paper's Algorithm 1, for a run of positions."""

from typing import NamedTuple

from numpy.typing import NDArray

from .compiler import entry
from .denoiser import denoise_patch
from .detector import Frames, constrain, expose
from .memory import pointer
from .updates import probe_peak, update_object, update_probe
from .workspace import Workspace


class Steps(NamedTuple):
    object_step: float
    probe_step: float
    update_object_first: bool
    photon_error: bool
    counts: tuple[int, int]
    """The DCT terms to keep, of the amplitude and of the phase. Zeros for no denoising."""


@entry
def visit(
    space: Workspace,
    frames: Frames,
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
        object_norm = expose(space, probe, patch, stride) * space.modes
        errors[place, 0], errors[place, 1] = constrain(space, frames, frame, steps.photon_error)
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
