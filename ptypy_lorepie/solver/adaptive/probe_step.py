"""The probe's step, rid of noise.

A weak object says little about the probe's phase. A probe that is free to fit the noise loses
contrast, and the object swells to make up for it.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ...model.forward import ForwardModel, patch_at, power
from ...model.scan import Scan
from ...priors.sliding import THRESHOLD
from .evaluation import Evaluation, total
from .noise_model import trial_corners

PROBE_STEP = 0.5
"""The object steps at the same time, and may be mending the same error."""
_PHASE_STEP = 0.6
_LEAST_SCATTERED = 0.03
_LEAST_PHASE_NOISE = 0.1
"""As a fraction of the modulus's."""
_NEIGHBOURS = (1, 1, 9, 9)
# Over that many terms, noise alone all but never reaches this multiple of its sample's power.
_DENSE_EXCESS = 2.5


def probe_step(evaluations: Sequence[Evaluation], guarded: bool) -> NDArray:
    """From all scans that share the probe. Only if `guarded` is the noise taken out."""
    illumination = total(each.gradients.probe_illumination for each in evaluations)
    gradients = total(each.gradients.probe for each in evaluations)
    first, second = gradients * (PROBE_STEP / np.maximum(illumination, illumination.max() / 10))
    if not guarded:
        return first + second
    scattered = max(_scattered_share(each.scan, each.corners) for each in evaluations)
    return significant_part(first + second, first - second, evaluations[0].scan, scattered)


def _scattered_share(scan: Scan, corners: NDArray) -> float:
    """How much of the probe the object scatters, at some of all ranks' `corners`."""
    weight = power(scan.probe).sum(axis=0)
    weight /= weight.sum()
    passed = sent = 0.0
    for corner in trial_corners(corners):
        patch = patch_at(scan.obj, corner, weight.shape)
        passed += power((patch * weight).sum(axis=(1, 2))).sum()
        sent += (power(patch) * weight).sum()
    return float(1 - passed / sent)


def significant_part(step: NDArray, noise: NDArray, scan: Scan, scattered: float) -> NDArray:
    """The terms of `step` that stand out from a sample of its `noise`.

    They are those of the DCT of the field at the detector, relative to the probe's own phase.
    There the frames feel the modulus directly, and aberrations take few terms.
    """
    path = ForwardModel(scan.optics).paths[0]

    def detected(wave: NDArray) -> NDArray:
        return np.array([path.forward(mode) for mode in wave])

    field = detected(scan.probe)
    phase = np.divide(field, np.abs(field), np.ones_like(field), where=field != 0)

    def terms_of(wave: NDArray) -> NDArray:
        relative = detected(wave) * phase.conj()
        return fft.dctn(np.stack([relative.real, relative.imag]), axes=(2, 3), norm="ortho")

    terms = terms_of(step)
    variance = ndimage.uniform_filter(terms_of(noise) ** 2, _NEIGHBOURS)
    # The object was fitted to the same noise, which biases the phase's gradient beyond its scatter.
    np.maximum(variance[1], _LEAST_PHASE_NOISE * variance[0], out=variance[1])
    dense = ndimage.uniform_filter(terms**2, _NEIGHBOURS) > _DENSE_EXCESS * variance
    kept = terms * (dense | (terms**2 > THRESHOLD**2 * variance))
    real, imag = fft.idctn(kept, axes=(2, 3), norm="ortho")
    # Frames feel that field's phase only through what is scattered, so its step can be longer.
    brightness = power(field).sum(axis=0)
    brightness = np.minimum(
        brightness / np.average(brightness, weights=brightness / brightness.max()), 1
    )
    imag *= 1 + brightness * max(_PHASE_STEP / max(scattered, _LEAST_SCATTERED) - 1, 0)
    return np.array([path.backward(mode) for mode in (real + 1j * imag) * phase])
