"""The digests under which release 0.1.0 filed a study's runs. Nothing here may change.

They took in every bit of the start probe, so this repeats how that release made one.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ... import physics
from ...preparation import Experiment, initial_guess, probe
from ...study.store import digest

RELEASE = "0.1.0"


def former_digest(*parts: Any) -> str:
    return digest(1, RELEASE, *parts)


def data_digests(experiment: Experiment) -> list[str]:
    return [
        former_digest(
            experiment.frames,
            experiment.own,
            experiment.centres_px,
            experiment.mask,
            experiment.mean_frame,
            start,
            experiment.start_object,
            experiment.object_shape,
            experiment.pixel_size,
        )
        for start in start_probes(experiment)
    ]


def start_probes(experiment: Experiment) -> tuple[NDArray[np.complex64], ...]:
    """The release's probe if it was made from the frames, and if it was given."""
    return _start_probe(experiment), experiment.probe


def _start_probe(experiment: Experiment) -> NDArray[np.complex64]:
    mean, disc, geometry = experiment.mean_frame, experiment.disc, experiment.geometry
    aperture = np.sqrt(mean)
    if disc is not None and geometry.xray is False:
        fade_px = max(2.0, 0.07 * disc.radius_px)
        passed = np.sqrt(np.clip(1 + disc.depth_px(mean.shape) / fade_px, 0, 1))
        speckle = np.exp(2j * np.pi * np.random.default_rng(0).random(mean.shape))
        aperture = aperture * np.where(passed > 0, passed, 0.01 * speckle)
    if geometry.wavelength is None or geometry.detector_pixel is None:
        wave = probe.from_far_field(aperture)
    else:
        y, x = disc.centre_px if disc else ndimage.center_of_mass(mean)
        wave = physics.defocused_probe(
            aperture,
            geometry.wavelength,
            geometry.detector_pixel * experiment.binning,
            geometry.defocus or 0.0,
            geometry.astigmatism or 0.0,
            geometry.astigmatism_angle or 0.0,
            (float(y), float(x)),
        )
    mask = np.ones(mean.shape, bool) if experiment.mask is None else experiment.mask
    start = probe.scaled_to_counts(probe.with_modes(wave[None], len(experiment.probe)), mean, mask)
    if experiment.start_object is not None:
        start /= math.sqrt(
            initial_guess.transmitted_share(experiment.start_object, start, experiment.centres_px)
        )
    return start
