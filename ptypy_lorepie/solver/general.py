"""A visit to one position in NumPy, for any propagator, mode count, precision and frame shape."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..errors import InputError
from ..model.scan import FarField, Propagator, Scan
from .rule import PatchDenoiser, Rule

_TINY_MODULUS = 1e-10


def propagators(optics: FarField | Sequence[Propagator]) -> Sequence[Propagator]:
    if not isinstance(optics, FarField):
        return optics
    carrier = np.outer(optics.rows, optics.columns)
    conjugate = carrier.conj()
    return [
        Propagator(
            forward=lambda wave: fft.fft2(wave * carrier, norm="ortho"),
            backward=lambda wave: fft.ifft2(wave, norm="ortho") * conjugate,
            downsample=lambda intensity: intensity,
            upsample=lambda factor: factor,
        )
    ]


def power(wave: NDArray) -> NDArray:
    return wave.real**2 + wave.imag**2


def patch_at(obj: NDArray, corner: NDArray, shape: tuple[int, ...]) -> NDArray:
    return obj[..., corner[0] : corner[0] + shape[-2], corner[1] : corner[1] + shape[-1]]


def denoise_modes(patch: NDArray, denoiser: PatchDenoiser) -> None:
    for mode in patch:
        denoised = denoiser(mode.copy())
        if np.shape(denoised) != mode.shape:
            raise InputError(
                f"The denoiser returned shape {np.shape(denoised)} for a patch of shape "
                f"{mode.shape}. It must return the denoised patch."
            )
        mode[:] = denoised


class GeneralVisitor:
    def __init__(self, scan: Scan, rule: Rule) -> None:
        self._scan, self._rule = scan, rule
        self._propagators = propagators(scan.optics)

    def visit(self, frames: NDArray, corners: NDArray, obj: NDArray, probe: NDArray) -> NDArray:
        """Update `obj` and `probe` from each of `frames` in turn, and return their errors."""
        with np.errstate(all="ignore"):  # Divergence is reported once, after the sweep.
            errors = [
                self._visit(*place, obj, probe) for place in zip(frames, corners, strict=True)
            ]
        return np.array(errors)

    def _visit(self, frame: int, corner: NDArray, obj: NDArray, probe: NDArray) -> list[float]:
        rule, patch = self._rule, patch_at(obj, corner, probe.shape)
        corrections, errors = self._constrain(frame, probe[:, None] * patch)
        correction = corrections.sum(0)
        # As in Ptypy, each wave adds its probe's or its object's power to the norm.
        wavelengths = len(corrections)

        def update_object() -> None:
            norm = power(probe).sum(0).max() * len(patch) * wavelengths
            patch[:] += rule.object_step / norm * (probe.conj()[:, None] * correction).sum(0)

        def update_probe() -> None:
            if rule.object_norm_is_global:
                norm = power(obj).sum(0).max()
            else:
                norm = power(patch).sum(0).max() * len(probe) * wavelengths
            probe[:] += rule.probe_step / norm * (patch.conj() * correction).sum(1)

        if rule.update_object_first:
            update_object()
        if rule.probe_step:
            update_probe()
        if not rule.update_object_first:
            update_object()
        if rule.denoiser is not None:
            denoise_modes(patch, rule.denoiser)
        return errors

    def _constrain(self, frame: int, exits: NDArray) -> tuple[NDArray, list[float]]:
        """What the measured modulus adds to each (wavelength, probe mode, object mode) wave."""
        waves = exits.reshape(-1, *exits.shape[-2:])
        fields = [(path, path.forward(wave)) for path in self._propagators for wave in waves]
        model = sum(path.downsample(power(field)) for path, field in fields)
        measured = np.asarray(self._scan.frames[frame], exits.real.dtype)
        mask = self._scan.mask(frame)
        valid = np.ones(measured.shape, bool) if mask is None else mask
        modulus, target = np.sqrt(model), np.sqrt(np.abs(measured))
        factor = np.where(valid, target / (modulus + _TINY_MODULUS), 1)
        updated = np.array([path.backward(path.upsample(factor) * field) for path, field in fields])

        fourier = np.sum((modulus - target) ** 2, where=valid) / max(np.count_nonzero(valid), 1)
        photon = change = 0.0
        if self._rule.photon_error:
            photon = np.sum((model - measured) ** 2 / (measured + 1), where=valid) / measured.size
        if self._scan.exits is not None:
            for kept, wave in zip(self._scan.exits[frame], updated, strict=True):
                change += power(wave - kept).mean()
                kept[:] = wave
        return updated.reshape(-1, *exits.shape) - exits, [fourier, photon, change]
