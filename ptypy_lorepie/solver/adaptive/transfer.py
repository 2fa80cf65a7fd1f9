"""The contrast transfer: how strongly the frames feel each spatial frequency of the object."""

from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...model.coherence import with_source_modes
from ...model.forward import Detector, patch_at, power, slopes
from ...model.gradients import GradientModel, Gradients
from ...model.multislice import to_entrance
from ...model.prediction import predict
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..slices import depth_terms

_BLUR = 1.5
"""In the probe window's frequencies."""
_STEEPEST = 0.2
"""Of the slopes that made-up counts give. At 0.25 the darkest would be zero."""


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
    scan, weight = with_source_modes(scan), np.sqrt(valid, dtype=np.float32)
    jitter, signs = Detector.of(scan.instrument).jitter, rng.spawn(len(corners))
    own, threads = slice(pool.rank, None, pool.size), pool.for_frames(scan.probe.shape)
    some = scan.at(corners[own])
    some.instrument = scan.instrument.without("background", "jitter", "poisson_offset")
    expected = predict(some, subpixel=False, mapped=threads.map)
    wanted = [
        _white_noise(frame, weight, floor, jitter, each)
        for frame, each in zip(expected, signs[own], strict=True)
    ]
    spectra = np.zeros((len(scan.obj), 2, *fft.rfft2(scan.probe[0].real).shape), np.float32)
    illumination = np.zeros(1)
    for spectrum, sent in _carried_back(some, expected, wanted, threads) if wanted else ():
        spectra += spectrum
        illumination += sent
    return _smoothed(pool.sum(spectra) / float(pool.sum(illumination)[0]), scan.probe.shape[1:])


def _white_noise(
    expected: NDArray, weight: NDArray, floor: NDArray, jitter: float, signs: np.random.Generator
) -> NDArray:
    """As a slope of the misfit in the counts, less what would be taken for jitter."""
    noise = np.where(signs.random(expected.shape, np.float32) < 0.5, -weight, weight)
    deviation = np.sqrt(expected + floor)
    for slope in slopes(expected) * weight / deviation if jitter else ():
        information = np.vdot(slope, slope) + 1e-30
        unfelt = 1 - (1 + jitter * information) ** -0.5
        noise -= unfelt * np.vdot(noise, slope) / information * slope
    return noise / deviation


def _carried_back(
    scan: Scan, expected: NDArray, wanted: list[NDArray], pool: WorkerPool
) -> list[tuple[NDArray, float]]:
    """For each frame, the gradient's power spectrum and the summed illumination.

    The misfit's slope is linear in the counts. So the ordinary gradient does the work, on made-up
    counts that give a share of the `wanted` slope. A background keeps them positive.
    """
    level = float(expected.max()) or 1.0
    shares = [_STEEPEST / (float(np.abs(each).max()) or 1.0) for each in wanted]
    made_up = [
        frame + level + 2 * (frame + 2 * level) * (share * slope)
        for frame, share, slope in zip(expected, shares, wanted, strict=True)
    ]
    scan = replace(scan, frames=np.array(made_up, expected.dtype))
    scan.instrument.measured("background", np.full(expected.shape[1:], level, expected.dtype))
    scan.instrument.measured("poisson_offset", level)
    probe, corners = to_entrance(scan.probe, scan.slices, scan.gap), scan.corners()
    models, zero = GradientModel.for_threads(scan, pool.workers), np.zeros((1, 2), np.int64)

    def of_frame(frame: int, model: GradientModel) -> tuple[NDArray, float]:
        patch = patch_at(scan.obj, corners[frame], probe.shape).copy()
        sums = Gradients.zeros(patch, probe)
        model.add(np.array([frame]), zero, zero[:, 0], patch, probe, sums)
        gradient = sums.obj[0] * patch.conj()
        gradient *= (1 / shares[frame]) / (np.abs(patch) + np.float32(1e-20))
        parts = np.stack([gradient.real, gradient.imag], axis=1)
        spectrum = power(fft.rfft2(depth_terms(parts) if scan.slices > 1 else parts))
        return spectrum, float(sums.object_illumination.sum(dtype=float))

    runs = zip(np.array_split(np.arange(len(corners)), len(models)), models, strict=True)
    found = pool.map(lambda run: [of_frame(frame, run[1]) for frame in run[0]], runs)
    return list(chain.from_iterable(found))


def _smoothed(half_spectra: NDArray, shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Whole spectra, blurred but for the lowest frequencies, where the phase's falls to zero."""
    lags = fft.irfft2(half_spectra, shape)
    down, across = (fft.fftfreq(side) for side in shape)
    taper = np.exp(-2 * (np.pi * _BLUR) ** 2 * (down[:, None] ** 2 + across**2))
    squared_index = (down[:, None] * shape[0]) ** 2 + (across * shape[1]) ** 2
    sharp = np.exp(-squared_index / (8 * _BLUR**2))
    spectra = sharp * fft.fft2(lags).real + (1 - sharp) * fft.fft2(lags * taper).real
    return np.maximum(spectra, 0).astype(np.float32)
