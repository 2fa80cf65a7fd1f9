"""Algorithm 1 of the paper at one position, in NumPy, for any propagator, modes and precision."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..model.forward import ForwardModel, patch_at, power
from ..model.multislice import exit_waves, onto_patch, onto_probe
from ..model.scan import Scan

PatchDenoiser = Callable[[NDArray], NDArray]


@dataclass(frozen=True)
class Rule:
    """The settings of a visit."""

    object_step: float
    probe_step: float
    denoiser: PatchDenoiser | None = None
    update_object_first: bool = False
    object_norm_is_global: bool = False
    """Scale the probe's step by the whole object's brightest pixel, not by the patch's."""
    photon_error: bool = True


def visit(
    scan: Scan,
    model: ForwardModel,
    rule: Rule,
    frame: int,
    corner: NDArray,
    obj: NDArray,
    probe: NDArray,
) -> list[float]:
    """Update `obj` and `probe` from one frame. Return its Fourier, photon and exit-wave errors.

    psi' = P^-1 [sqrt(counts) Psi / |Psi|]
    probe += probe_step  conj(patch) (psi' - psi) / max |patch|^2
    patch += object_step conj(probe) (psi' - psi) / max |probe|^2
    patch = denoiser(patch)
    """
    patch, wavelengths = patch_at(obj, corner, probe.shape), len(model.paths)
    exits, descan = exit_waves([probe], patch), scan.descan_px(scan.corners(np.array(frame)))
    fields = model.propagate(exits, descan)
    weight, errors = model.likelihood(model.detect(fields), scan.frames[frame], scan.mask(frame))
    updated = model.backpropagate(fields, 1 + weight, descan)
    correction = (updated - exits).sum(axis=0)

    # As in Ptypy, each wave adds its probe's or its object's power to the norm.
    def update_probe() -> None:
        if rule.object_norm_is_global:
            norm = power(obj).sum(axis=0).max()
        else:
            norm = power(patch).sum(axis=0).max() * len(probe) * wavelengths
        if rule.probe_step:
            probe[:] += rule.probe_step / norm * onto_probe(patch, correction)

    def update_object() -> None:
        norm = power(probe).sum(axis=0).max() * len(patch) * wavelengths
        patch[:] += rule.object_step / norm * onto_patch(probe, correction)

    for update in (update_probe, update_object)[:: -1 if rule.update_object_first else 1]:
        update()
    if rule.denoiser is not None:
        denoise_modes(patch, rule.denoiser)
    # By Parseval's theorem, the misfit is the mean of |psi' - psi|^2.
    exit_error = errors[2] if scan.exits is None else _keep_exits(scan.exits[frame], updated)
    return [errors[0], errors[1] * rule.photon_error, exit_error]


def denoise_modes(patch: NDArray, denoiser: PatchDenoiser) -> None:
    for mode in patch:
        denoised = denoiser(mode.copy())
        if np.shape(denoised) != mode.shape:
            raise InputError(
                f"The denoiser returned shape {np.shape(denoised)} for a patch of shape "
                f"{mode.shape}. It must return the denoised patch."
            )
        mode[:] = denoised


def _keep_exits(exits: Sequence[NDArray], waves: NDArray) -> float:
    """Store a frame's exit waves in the host's, and return their mean squared change."""
    change = 0.0
    for kept, wave in zip(exits, waves.reshape(-1, *waves.shape[-2:]), strict=True):
        change += power(wave - kept).mean()
        kept[:] = wave
    return change
