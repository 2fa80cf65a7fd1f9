"""Lines 3 to 12 of the paper's Algorithm 1, for a run of positions."""

from typing import NamedTuple

from numpy.typing import NDArray

from ...model.compiled.compiler import entry
from ...model.compiled.forward import aim, form_residuals, transform_columns, transmit
from ...model.compiled.frames import Frames
from ...model.compiled.likelihood import Likelihood
from ...model.compiled.memory import pointer
from ...model.compiled.rows import hand_back, take_probe
from ...model.compiled.workspace import Workspace
from .denoiser import update_and_denoise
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
    take_probe(space, pointer(probes))
    probe, stride, tilted = pointer(space.incident), 2 * obj.shape[2], len(frames.descan) > 0
    probe_norm, no_exits, done = probe_peak(space), pointer(space.no_exits), len(order)
    for place in range(len(order)):
        frame = order[place]
        patch = pointer(obj) + (corners[place, 0] * stride + 2 * corners[place, 1])
        if tilted:
            aim(space, frames, frame)
        object_norm = transmit(space, probe, patch, stride) * space.modes
        transform_columns(space, tilted, False)
        form_residuals(space, frames, frame, likelihood, pointer(errors) + 3 * place)
        transform_columns(space, tilted, True)
        exits, change = pointer(frames.exits) + frame * space.modes, 0.0
        probe_first = steps.probe_step != 0 and not steps.update_object_first
        if probe_first or exits[0]:
            gain = steps.probe_step / object_norm if probe_first else 0.0
            probe_norm, change = update_probe(space, patch, stride, gain, exits)
        if exits[0]:
            errors[place, 2] = change / (space.y.length * space.x.length)
        # The denoiser takes the first mode's update on its way, unless the probe waits for it.
        gain, probe_last = steps.object_step / probe_norm, steps.probe_step != 0 and not probe_first
        deferred = steps.counts[0] > 0 and not probe_last
        peak = update_object(space, patch, stride, gain, int(deferred))
        if probe_last:
            probe_gain = steps.probe_step / (peak * space.modes)
            probe_norm, _ = update_probe(space, patch, stride, probe_gain, no_exits)
        gain = gain if deferred else 0.0
        if steps.counts[0] and not update_and_denoise(space, patch, stride, gain, steps.counts):
            done = place
            break
    if steps.probe_step:
        hand_back(space, probe, pointer(probes), False)
    return done
