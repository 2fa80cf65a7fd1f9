"""The probe that a run starts from: made from the frames, or fitted from the user's."""

import numpy as np
from numpy.typing import NDArray

from .. import physics
from ..cleaning.frames import CleanFrames
from ..messages import Messages
from ..model.geometry import Geometry
from ..readers import FrameSource
from ..readers.waves import Wave
from ..settings import Settings
from . import initial_guess, probe


def start_probe(
    probe_guess: Wave | None,
    cleaned: CleanFrames,
    geometry: Geometry,
    pixel_size: float,
    settings: Settings,
    source: FrameSource,
) -> tuple[NDArray[np.complex64], float, Messages]:
    """The probe, its diameter, and what was done to it."""
    mean = cleaned.mean_frame
    if probe_guess is None:
        wave = probe.probe_from_frames(mean, cleaned.disc, cleaned.axis_px, geometry, settings.bin)
    else:
        wave = initial_guess.fitted_probe(
            probe_guess, source.frame_shape, mean, settings.bin, pixel_size
        )
    if geometry.wavelength and geometry.semiangle and geometry.defocus is not None:
        diameter = physics.probe_diameter(geometry.wavelength, geometry.semiangle, geometry.defocus)
    else:
        diameter = probe.diameter_px(wave) * pixel_size
    wave = probe.with_modes(wave, settings.probe_modes or len(wave))
    return probe.scaled_to_counts(wave, mean, cleaned.mask), diameter, Messages()
