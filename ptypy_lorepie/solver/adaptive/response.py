"""How the frames of a scan answer to the object: their noise, their background, their transfer."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ...errors import InputError
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..general import patch_at, power
from .aperture import dark_field
from .residuals import Detector, GeneralResiduals

_TRIAL_FRAMES, _FEW_FRAMES = 32, 12
_DOUBT = 3
"""In standard errors."""
_OFFSET_ELECTRONS = 0.3
# As fractions of a bright pixel's counts: before any noise is measured, and where there is none.
_FIRST_OFFSET, _LEAST_OFFSET = 0.02, 1e-7
_TRANSFER_BLUR = 1.5
"""In the probe window's frequencies."""


@dataclass
class Response:
    """The same on every rank."""

    mean: NDArray
    """The mean frame."""
    valid: NDArray
    """The fraction of the frames in which each pixel counts."""
    background: NDArray
    offset: float
    misfit: float = 0.0
    """Of the mean pixel, in the last survey."""
    transfer: NDArray = field(default_factory=lambda: np.zeros(0))
    """The misfit's curvature for unit light, by (object mode, amplitude or phase, frequency)."""

    @classmethod
    def of(cls, scan: Scan, pool: WorkerPool) -> "Response":
        sums = np.zeros((2, *_model(scan, np.zeros(2, int)).shape))
        for number, frame in enumerate(scan.frames):
            mask = scan.mask(number)
            counted = True if mask is None or mask.all() else mask
            np.add(sums[0], frame, sums[0], where=counted)
            sums[1] += counted
        total, uses = pool.sum(sums)
        if not np.isfinite(total).all():
            raise InputError(
                "The frames hold NaN or infinite values. Mask or replace those pixels."
            )
        mean = np.abs(total) / np.maximum(uses, 1)
        valid = uses / max(uses.max(), 1)
        return cls(mean, valid, np.zeros(mean.shape), _FIRST_OFFSET * _bright(mean))

    @property
    def detector(self) -> Detector:
        return Detector(float(self.offset), self.background)

    def flux_ratio(self, scan: Scan, corners: NDArray) -> float:
        """The counts measured over those that the probe and the object would give."""
        model = np.mean([_model(scan, corner) for corner in trial_corners(corners)], axis=0)
        return float(np.sum(self.mean * self.valid) / (np.sum(model * self.valid) or 1))

    @property
    def gain(self) -> float:
        """The counts' variance about the model over their mean: 1 for Poisson noise alone."""
        lit = np.mean(self.valid * self.mean / (self.mean + self.offset))
        return float(4 * self.misfit / lit) if lit else 0.0

    def refresh(
        self,
        scan: Scan,
        corners: NDArray,
        pool: WorkerPool,
        rng: np.random.Generator,
        background: bool,
        poisson: bool,
    ) -> None:
        """Follow the present probe and object, by trials at some of all ranks' `corners`."""
        if self.gain:
            self.offset = max(
                _OFFSET_ELECTRONS * self.gain * poisson, _LEAST_OFFSET * _bright(self.mean)
            )
        optics = GeneralResiduals(scan, Detector(self.offset, np.zeros(())))
        corners = np.unique(corners, axis=0)
        corners = corners[np.resize(rng.permutation(len(corners)), _TRIAL_FRAMES)]
        dark = dark_field(scan) & background

        def detect(corner: NDArray) -> tuple[list[list[NDArray]], NDArray]:
            return optics.detect(scan.probe[:, None] * patch_at(scan.obj, corner, scan.probe.shape))

        def scatter(trial: tuple[NDArray, np.random.Generator]) -> tuple[NDArray, NDArray]:
            # The pull of white noise has the misfit's curvature as its covariance.
            corner, signs = trial
            fields, model = detect(corner)
            noise = np.where(signs.random(model.shape, np.float32) < 0.5, -weight, weight)
            patch = patch_at(scan.obj, corner, scan.probe.shape)
            waves = optics.carry_back(fields, noise / np.sqrt(model + floor))
            pull = (scan.probe.conj()[:, None] * waves.reshape(-1, *patch.shape)).sum(axis=0)
            pull *= patch.conj() / (np.abs(patch) + np.float32(1e-20))
            return power(fft.rfft2(np.stack([pull.real, pull.imag], axis=1))), model

        # The background only weighs the trials, so the last one will do, or at first the most.
        last = self.background if self.transfer.size else self.mean * dark
        weight, floor = np.sqrt(self.valid, dtype=np.float32), np.float32(last + self.offset)
        trials = zip(corners, rng.spawn(len(corners)), strict=True)
        spectra, frames = zip(*pool.map(scatter, trials), strict=True)
        models = np.array(frames)
        # The trials are few, and what their mean lacks by chance is no background.
        explained = models.mean(axis=0) + _DOUBT * models.std(axis=0) / len(models) ** 0.5
        self.background = np.maximum(self.mean - explained, 0) * dark
        light = power(scan.probe).sum(dtype=float) * optics.wavelengths
        self.transfer = _smoothed(np.mean(spectra, axis=0) / light, scan.probe.shape[1:])


def _model(scan: Scan, corner: NDArray) -> NDArray:
    exits = scan.probe[:, None] * patch_at(scan.obj, corner, scan.probe.shape)
    return GeneralResiduals(scan, Detector(0, np.zeros(()))).detect(exits)[1]


def trial_corners(corners: NDArray) -> NDArray:
    """A few of `corners`, spread over the scan, whatever their order."""
    corners = np.unique(corners, axis=0)
    return corners[:: -(-len(corners) // _FEW_FRAMES)]


def _bright(mean: NDArray) -> float:
    """The counts in the pixel where a typical count lands."""
    return float(np.average(mean, weights=mean)) if mean.any() else 1.0


def _smoothed(half_spectra: NDArray, shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Whole spectra, blurred but for the lowest frequencies, where the phase's falls to zero."""
    lags = fft.irfft2(half_spectra, shape)
    down, across = (fft.fftfreq(side) for side in shape)
    taper = np.exp(-2 * (np.pi * _TRANSFER_BLUR) ** 2 * (down[:, None] ** 2 + across**2))
    squared_index = (down[:, None] * shape[0]) ** 2 + (across * shape[1]) ** 2
    sharp = np.exp(-squared_index / (8 * _TRANSFER_BLUR**2))
    spectra = sharp * fft.fft2(lags).real + (1 - sharp) * fft.fft2(lags * taper).real
    return np.maximum(spectra, 0).astype(np.float32)
