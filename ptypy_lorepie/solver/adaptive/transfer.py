"""The contrast transfer: how strongly the frames feel each spatial frequency of the object."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...model.coherence import with_source_modes
from ...model.forward import Detector, ForwardModel, patch_at, power, slopes
from ...model.multislice import exit_waves, incident_waves, onto_patch_and_probe, to_entrance
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..slices import depth_terms

_BLUR = 1.5
"""In the probe window's frequencies."""


def contrast_transfer(
    scan: Scan,
    corners: NDArray,
    valid: NDArray,
    floor: NDArray,
    pool: WorkerPool,
    rng: np.random.Generator,
) -> NDArray[np.float32]:
    """The misfit's curvature for unit illumination, from frames at `corners`.

    It is by (object mode or depth term, amplitude or phase, frequency). It is the power
    spectrum of white noise carried back from the detector, whose covariance is J^H J.
    `valid` weighs the detector's pixels, and `floor` is their background plus offset.
    """
    scan = with_source_modes(scan)
    model, weight = ForwardModel.of(scan, Detector()), np.sqrt(valid, dtype=np.float32)
    gap, jitter = scan.gap, Detector.of(scan.instrument).jitter
    probe = to_entrance(scan.probe, scan.slices, gap)

    def trial(job: tuple[NDArray, np.random.Generator]) -> tuple[NDArray, float]:
        corner, signs = job
        patch = patch_at(scan.obj, corner, scan.probe.shape)
        incident, descan = incident_waves(probe, patch, gap), scan.descan_px(corner)
        fields = model.propagate(exit_waves(incident, patch), descan)
        expected = model.detect(fields)
        noise = np.where(signs.random(expected.shape, np.float32) < 0.5, -weight, weight)
        deviation = np.sqrt(expected + floor)
        for slope in slopes(expected) * weight / deviation if jitter else ():
            information = np.vdot(slope, slope) + 1e-30
            unfelt = 1 - (1 + jitter * information) ** -0.5
            noise -= unfelt * np.vdot(noise, slope) / information * slope
        waves = model.backpropagate(fields, noise / deviation, descan).sum(axis=0)
        gradient = onto_patch_and_probe(incident, patch, waves, gap)[0]
        gradient *= patch.conj() / (np.abs(patch) + np.float32(1e-20))
        gradient = depth_terms(gradient) if scan.slices > 1 else gradient
        spectrum = power(fft.rfft2(np.stack([gradient.real, gradient.imag], axis=1)))
        return spectrum, np.mean([power(wave).sum(dtype=float) for wave in incident])

    jobs = list(zip(corners, rng.spawn(len(corners)), strict=True))
    spectra, sent = zip(*pool.for_frames(probe.shape).share(trial, jobs), strict=True)
    illumination = np.mean(sent) * len(model.paths)
    return _smoothed(np.mean(spectra, axis=0) / illumination, scan.probe.shape[1:])


def _smoothed(half_spectra: NDArray, shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Whole spectra, blurred but for the lowest frequencies, where the phase's falls to zero."""
    lags = fft.irfft2(half_spectra, shape)
    down, across = (fft.fftfreq(side) for side in shape)
    taper = np.exp(-2 * (np.pi * _BLUR) ** 2 * (down[:, None] ** 2 + across**2))
    squared_index = (down[:, None] * shape[0]) ** 2 + (across * shape[1]) ** 2
    sharp = np.exp(-squared_index / (8 * _BLUR**2))
    spectra = sharp * fft.fft2(lags).real + (1 - sharp) * fft.fft2(lags * taper).real
    return np.maximum(spectra, 0).astype(np.float32)
