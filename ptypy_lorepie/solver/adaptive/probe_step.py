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
from ..selection import few_corners
from .evaluation import Evaluation, total
from .parts import Parts

PROBE_STEP = 0.5
"""The object steps at the same time, and may be mending the same error."""
_PHASE_STEP = 0.6
_LEAST_SCATTERED = 0.03
_LEAST_PHASE_NOISE = 0.1
"""As a fraction of the modulus's."""
_NEIGHBOURS = (1, 9, 9)
# Over that many terms, noise alone all but never reaches this multiple of its sample's power.
_DENSE_EXCESS = 2.5
_WEAK_MODE = 0.1
"""Of the strongest mode's power. The step of a weaker one grows no further."""
_FADING = 0.1
"""What a sweep takes from those terms of an extra mode that noise could have put there."""


def probe_step(evaluations: Sequence[Evaluation], scattered: float, parts: Parts) -> NDArray:
    """From all scans that share the probe."""
    illumination = total(each.gradients.probe_illumination for each in evaluations)
    gradients = total(each.gradients.probe for each in evaluations)
    first, second = gradients * (PROBE_STEP / np.maximum(illumination, illumination.max() / 10))
    if not parts.guard_probe:
        return first + second
    scan = evaluations[0].scan
    path = ForwardModel(scan.optics).paths[0]
    field, step, noise = map(path.forward, (scan.probe, first + second, first - second))
    if len(field) == 1 or not scan.instrument.is_given("source_size"):
        kept = significant_part(field, step, noise, scattered)
    else:
        # One factor for all modes leaves their coherence as it is.
        unit = field / (np.linalg.norm(field, axis=0) + 1e-30)
        common = ((unit.conj() * each).sum(axis=0, keepdims=True) for each in (field, step, noise))
        field, step, noise = common
        kept = unit * significant_part(field, step, noise, scattered)
    return path.backward(kept)


def scattered_share(scan: Scan, corners: NDArray) -> float:
    """How much of the probe the object scatters, at some of all ranks' `corners`."""
    weight = power(scan.probe).sum(axis=0)
    weight /= weight.sum()
    passed = sent = 0.0
    for corner in few_corners(corners):
        patch = patch_at(scan.obj, corner, weight.shape)
        if scan.slices > 1:
            patch = patch.prod(axis=0, keepdims=True)
        passed += power((patch * weight).sum(axis=(1, 2))).sum()
        sent += (power(patch) * weight).sum()
    return float(1 - passed / sent)


def significant_part(field: NDArray, step: NDArray, noise: NDArray, scattered: float) -> NDArray:
    """The terms of `step` that stand out from a sample of its `noise`, for the modes' `field`.

    All are at the detector, and the terms are the DCT's, relative to the strongest mode's phase.
    There the frames feel the intensity directly. The rest, which is the phase and how the modes
    share that intensity, they feel only through what is scattered, so its step can be longer.
    """
    brightness, powers = power(field).sum(axis=0), power(field).sum(axis=(1, 2))
    main = field[powers.argmax()]
    phase = np.divide(main, np.abs(main), np.ones_like(main), where=main != 0)
    shares = np.tile(powers / powers.max(), 2)[:, None, None]

    def real_parts(waves: NDArray) -> NDArray:
        relative = waves * phase.conj()
        return np.concatenate([relative.real, relative.imag])

    # At each pixel, the direction among those parts in which it brightens.
    outward = real_parts(field)
    outward[powers.argmax(), brightness == 0] = 1
    outward /= np.linalg.norm(outward, axis=0)

    def split(parts: NDArray) -> NDArray:
        brighter = (parts * outward).sum(axis=0, keepdims=True)
        return np.concatenate([brighter, parts - brighter * outward])

    terms = _dct(split(real_parts(step)))
    variance = ndimage.uniform_filter(_dct(split(real_parts(noise))) ** 2, _NEIGHBOURS)
    # The object was fitted to the same noise, which biases the phase's gradient beyond its scatter.
    np.maximum(variance[1:], _LEAST_PHASE_NOISE * shares * variance[0], out=variance[1:])
    dense = ndimage.uniform_filter(terms**2, _NEIGHBOURS) > _DENSE_EXCESS * variance
    stands_out = dense | (terms**2 > THRESHOLD**2 * variance)
    kept = _dct(terms * stands_out, inverse=True)
    brightness = np.minimum(
        brightness / np.average(brightness, weights=brightness / brightness.max()), 1
    )
    longer = _PHASE_STEP / max(scattered, _LEAST_SCATTERED) / np.maximum(shares, _WEAK_MODE)
    rest = kept[1:] * (1 + brightness * np.maximum(longer - 1, 0))
    if (extra := shares.ravel() < 1).any():
        # Early misfit leaves speckle in these modes, which is too faint for any step to take out.
        rough = _dct(_rough_part(real_parts(field)[extra], np.abs(main)))
        faint = (_FADING * rough) ** 2 < (THRESHOLD * longer[extra]) ** 2 * variance[1:][extra]
        rest[extra] -= _FADING * _dct(rough * (faint & ~stands_out[1:][extra]), inverse=True)
    real, imag = np.split(kept[0] * outward + split(rest)[1:], 2)
    return (real + 1j * imag) * phase


def _dct(images: NDArray, inverse: bool = False) -> NDArray:
    return (fft.idctn if inverse else fft.dctn)(images, axes=(1, 2), norm="ortho")


def _rough_part(images: NDArray, modulus: NDArray) -> NDArray:
    """Each of `images` less `modulus` times the best cubic, as which a source's modes begin."""
    y, x = (np.linspace(-1, 1, side, dtype=np.float32) for side in modulus.shape)
    cubics = [np.outer(y**a, x**b) * modulus for a in range(4) for b in range(4 - a)]
    basis = np.linalg.qr(np.reshape(cubics, (len(cubics), -1)).T)[0]
    return images - (images.reshape(len(images), -1) @ basis @ basis.T).reshape(images.shape)
