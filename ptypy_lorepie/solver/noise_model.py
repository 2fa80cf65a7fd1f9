"""The counts in the frames of a scan, and their noise as measured against the model."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..model.instrument import Instrument
from ..model.noise import counts_per_electron
from ..model.packed import PackedFrames
from ..model.prediction import predict
from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .health import NOT_FINITE
from .selection import few_corners

ABOVE_NOISE = 1.5
"""A ratio of variances. Sparse frames stay at about 1 from the first sweep on."""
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
    electrons: float = np.inf
    """In a bright pixel, over all frames. On bright frames it comes out too low."""
    counts_per_electron: float = np.inf
    misfit: float = 0.0
    """Of the mean pixel, in the last gradient pass."""
    transfer: NDArray = field(default_factory=lambda: np.zeros(0))
    """The contrast transfer, which depends on how this noise weighs the pixels."""
    fringes: NDArray = field(default_factory=lambda: np.zeros(0))
    """The phase that goes with Fresnel's fringes at the disc's rim, until its sign is known."""

    @classmethod
    def of(cls, scan: Scan, pool: WorkerPool) -> "NoiseModel":
        shape = predict(scan.at(np.zeros((0, 2)))).shape[1:]
        shares = np.array_split(np.arange(len(scan.frames)), pool.workers)
        sums = pool.map(lambda share: _moments(scan, share, shape), shares)
        total, squares, uses = pool.sum(np.sum(sums, axis=0))
        if not np.isfinite(total).all():
            raise InputError(NOT_FINITE)
        mean = np.abs(total) / np.maximum(uses, 1)
        electron = counts_per_electron(mean, (squares / np.maximum(uses, 1) - mean**2) * (mean > 0))
        electrons = _bright(mean) * uses.max() / electron if electron else np.inf
        return cls(mean, uses / max(uses.max(), 1), electrons, electron)

    @property
    def bright(self) -> float:
        return _bright(self.mean)

    @property
    def lit_pixels(self) -> float:
        """How many share the counts, in effect."""
        return float(np.sum(self.mean * self.valid) / self.bright)

    def flux_ratio(self, scan: Scan, corners: NDArray) -> float:
        """The counts measured over those that the probe and the object would give."""
        model = predict(scan.at(few_corners(corners))).mean(axis=0)
        return float(np.sum(self.mean * self.valid) / (np.sum(model * self.valid) or 1))

    def offset(self, dispersion: float) -> float:
        """The one that suits Poisson's likelihood. The `dispersion` is 0 until it is measured."""
        if not dispersion:
            return max(_FIRST_OFFSET * self.bright, _OFFSET_ELECTRONS * self.counts_per_electron)
        # What the model misses upsets the dimmest pixels most, so they then count for less.
        excess = max(dispersion - self.counts_per_electron, 0)
        return max(_OFFSET_ELECTRONS * dispersion + excess, _LEAST_OFFSET * self.bright)

    def dispersion(self, instrument: Instrument) -> float:
        """The counts' variance about the model over their mean: 1 for Poisson noise alone."""
        offset = instrument.value("poisson_offset") or self.offset(0)
        lit = np.mean(self.valid * self.mean / (self.mean + offset))
        return float(4 * self.misfit / lit) if lit else 0.0

    def is_exceeded(self, instrument: Instrument) -> bool:
        """Whether the misfit seems above the noise. A dark level can make it seem so."""
        return self.dispersion(instrument) > ABOVE_NOISE * self.counts_per_electron


def _moments(scan: Scan, share: NDArray[np.intp], shape: tuple[int, ...]) -> NDArray:
    """Each pixel's sum, sum of squares and number of readings, where it is not masked."""
    frames, masks, sums = scan.frames, scan.masks, np.zeros((3, *shape))
    has_one_mask = masks is None or (isinstance(masks, np.ndarray) and masks.ndim == 2)
    if has_one_mask and isinstance(frames, np.ndarray | PackedFrames):
        sums[:2], sums[2] = PackedFrames.of(frames).subset(share).moments(), len(share)
        return sums if masks is None else np.where(masks, sums, 0)
    for number in share:
        mask = True if masks is None else np.asarray(scan.mask(number), bool)
        counts = np.where(mask, frames[number], 0).astype(float)
        sums[0] += counts
        sums[1] += counts**2
        sums[2] += mask
    return sums


def _bright(mean: NDArray) -> float:
    """The counts in the pixel where a typical count lands."""
    return float(np.average(mean, weights=mean)) if mean.any() else 1.0
