"""From the probe to the exit wave, through a thin specimen or through slices, and back.

    thin     psi = probe * patch
    sliced   psi = t_S D ... t_2 D t_1 D^(-(S - 1) / 2) probe

D is Fresnel's propagator from one slice to the next (Cowley and Moodie, Acta Cryst. 10, 609, 1957).
The probe is the one that vacuum would hold at the specimen's mid-plane, so it also goes with the
product of the slices.
"""

import numpy as np
from numpy.typing import NDArray

from .scan import Gap


def to_entrance(probe: NDArray, slices: int, gap: Gap) -> NDArray:
    """The probe at the first slice."""
    return gap.crossed(probe, (1 - slices) / 2)


def from_entrance(wave: NDArray, slices: int, gap: Gap) -> NDArray:
    """The adjoint of `to_entrance`."""
    return gap.crossed(wave, (slices - 1) / 2)


def incident_waves(probe: NDArray, patch: NDArray, gap: Gap) -> list[NDArray]:
    """What falls on each slice, from the `probe` at the first. Unspaced, a patch has only modes.

    Here and in `exit_waves`, further leading axes stand for a batch of frames.
    """
    waves = [probe]
    for depth in range(patch.shape[-3] - 1) if gap.distance_px2 else ():
        waves.append(gap.crossed(waves[-1] * patch[..., depth, None, :, :]))
    return waves


def exit_waves(incident: list[NDArray], patch: NDArray) -> NDArray:
    """(probe mode, object mode, row, column)."""
    return incident[-1][..., None, :, :] * patch[..., None, len(incident) - 1 :, :, :]


def onto_patch(probe: NDArray, waves: NDArray) -> NDArray:
    """The adjoint of a thin specimen's `exit_waves` in the patch."""
    return (probe.conj()[:, None] * waves).sum(axis=0)


def onto_probe(patch: NDArray, waves: NDArray) -> NDArray:
    """The adjoint of a thin specimen's `exit_waves` in the probe."""
    return (patch.conj() * waves).sum(axis=1)


def onto_patch_and_probe(
    incident: list[NDArray], patch: NDArray, waves: NDArray, gap: Gap
) -> tuple[NDArray, NDArray]:
    """The adjoint of the exit waves' derivative, slice by slice from the last."""
    gradients = []
    for depth, layer in reversed(list(enumerate(np.split(patch, len(incident))))):
        gradients.append(onto_patch(incident[depth], waves))
        back = onto_probe(layer, waves)
        if depth:
            waves = gap.crossed(back, -1)[:, None]
    return np.concatenate(gradients[::-1]), back
