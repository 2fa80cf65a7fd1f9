"""The noise and the background in the frames of a scan, as measured against the model."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...model.forward import Detector, ForwardModel, patch_at
from ...model.noise import counts_per_electron
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..health import NOT_FINITE
from .aperture import DARK, brightness
from .background import background
from .parts import Parts
from .transfer import contrast_transfer

_TRIAL_FRAMES, _FEW_FRAMES = 32, 12
_PIXELS_AT_ONCE = 2**17
_OFFSET_ELECTRONS = 0.1
# As fractions of a bright pixel's counts: before any noise is measured, and where there is none.
_FIRST_OFFSET, _LEAST_OFFSET = 0.02, 1e-7


@dataclass
class NoiseModel:
    """The same on every rank."""

    mean: NDArray
    """The mean frame."""
    valid: NDArray
    """The fraction of the frames in which each pixel counts."""
    background: NDArray
    offset: float
    electrons: float = np.inf
    """In a bright pixel, over all frames. On bright frames it comes out too low."""
    counts_per_electron: float = np.inf
    misfit: float = 0.0
    """Of the mean pixel, in the last gradient pass."""
    transfer: NDArray = field(default_factory=lambda: np.zeros(0))
    """The contrast transfer, which depends on how this noise weighs the pixels."""
    blur_px: float = 0.0
    jitter: float = 0.0
    fringes: NDArray = field(default_factory=lambda: np.zeros(0))
    """The phase that goes with Fresnel's fringes at the disc's rim, until its sign is known."""

    @classmethod
    def of(cls, scan: Scan, pool: WorkerPool) -> "NoiseModel":
        shape, count = _expected(scan, np.zeros(2, int)).shape, len(scan.frames)
        size = max(1, _PIXELS_AT_ONCE // (shape[0] * shape[1]))

        def moments(firsts: NDArray) -> NDArray:
            sums = np.zeros((3, *shape))
            for first in firsts:
                block = np.array(scan.frames[first : first + size], float)
                masks = [scan.mask(number) for number in range(first, first + len(block))]
                counted = np.full(shape, len(block))
                if scan.masks is not None:
                    masks = masks[:1] if all(mask is masks[0] for mask in masks) else masks
                    np.copyto(block, 0, where=~np.array(masks, bool))
                    counted = np.array(masks).mean(axis=0) * len(block)
                sums += [block.sum(axis=0), np.einsum("fyx,fyx->yx", block, block), counted]
            return sums

        shares = np.array_split(np.arange(0, count, size), pool.workers)
        total, squares, uses = pool.sum(np.sum(pool.map(moments, shares), axis=0))
        if not np.isfinite(total).all():
            raise InputError(NOT_FINITE)
        mean = np.abs(total) / np.maximum(uses, 1)
        electron = counts_per_electron(mean, (squares / np.maximum(uses, 1) - mean**2) * (mean > 0))
        offset = max(_FIRST_OFFSET * _bright(mean), _OFFSET_ELECTRONS * electron)
        electrons = _bright(mean) * uses.max() / electron if electron else np.inf
        return cls(
            mean, uses / max(uses.max(), 1), np.zeros(mean.shape), offset, electrons, electron
        )

    @property
    def detector(self) -> Detector:
        return Detector(float(self.offset), self.background, self.jitter)

    @property
    def lit_pixels(self) -> float:
        """How many share the counts, in effect."""
        return float(np.sum(self.mean * self.valid) / _bright(self.mean))

    def flux_ratio(self, scan: Scan, corners: NDArray) -> float:
        """The counts measured over those that the probe and the object would give."""
        model = np.mean([_expected(scan, corner) for corner in trial_corners(corners)], axis=0)
        return float(np.sum(self.mean * self.valid) / (np.sum(model * self.valid) or 1))

    @property
    def dispersion(self) -> float:
        """The counts' variance about the model over their mean: 1 for Poisson noise alone."""
        lit = np.mean(self.valid * self.mean / (self.mean + self.offset))
        return float(4 * self.misfit / lit) if lit else 0.0

    def refresh(
        self, scan: Scan, corners: NDArray, parts: Parts, pool: WorkerPool, rng: np.random.Generator
    ) -> float:
        """Follow the present probe and object, by trials at some of all ranks' `corners`.

        Return the factor by which the new background changes the counts left to the probe.
        """
        if self.dispersion:
            # What the model misses upsets the dimmest pixels most, so they then count for less.
            excess = max(self.dispersion - self.counts_per_electron, 0)
            offset = _OFFSET_ELECTRONS * self.dispersion + excess
            self.offset = max(offset * parts.poisson, _LEAST_OFFSET * _bright(self.mean))
        corners = distinct(corners)
        corners = corners[np.resize(rng.permutation(len(corners)), _TRIAL_FRAMES)]
        bright = brightness(scan) if parts.background else None
        dark = np.zeros(self.mean.shape, bool) if bright is None else bright < DARK
        # The background only weighs the trials, so the last one will do, or at first the most.
        floor = (self.background if self.transfer.size else self.mean * dark) + self.offset
        self.transfer, frames = contrast_transfer(
            scan, corners, self.valid, floor.astype(np.float32), self.jitter, pool, rng
        )
        if not dark.any():
            return 1.0
        before, self.background = self.background, background(self.mean, self.valid, frames, dark)
        left, now = (np.sum((self.mean - each) * ~dark) for each in (before, self.background))
        return float(now / left) if left > 0 else 1.0


def _expected(scan: Scan, corner: NDArray) -> NDArray:
    patch = patch_at(scan.obj, corner, scan.probe.shape)
    return ForwardModel.of(scan).frame(scan.probe, patch, scan.descan_px(corner))


def distinct(corners: NDArray) -> NDArray:
    """`np.unique` of the rows, many times faster."""
    width = corners[:, 1].max() + 1
    return np.stack(np.divmod(np.unique(corners[:, 0] * width + corners[:, 1]), width), axis=1)


def trial_corners(corners: NDArray) -> NDArray:
    """A few of `corners`, spread over the scan, whatever their order."""
    corners = distinct(corners)
    return corners[:: -(-len(corners) // _FEW_FRAMES)]


def _bright(mean: NDArray) -> float:
    """The counts in the pixel where a typical count lands."""
    return float(np.average(mean, weights=mean)) if mean.any() else 1.0
