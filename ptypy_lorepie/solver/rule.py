"""The settings of one visit to one position."""

from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import NDArray

PatchDenoiser = Callable[[NDArray], NDArray]


@dataclass(frozen=True)
class Rule:
    object_step: float
    probe_step: float
    denoiser: PatchDenoiser | None = None
    update_object_first: bool = False
    object_norm_is_global: bool = False
    """Scale the probe's step by the whole object's brightest pixel, not by the patch's."""
    photon_error: bool = True
