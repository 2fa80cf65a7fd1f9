"""Frames and their prediction as departures from the mean frame, on which all checks are made."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..model.prediction import predict
from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .rings import Rings

_PIXELS_AT_ONCE = 2**23
_LEAST_VARIANCE = 0.05
"""Of the average pixel's mean. It keeps a stray count in a dark pixel from ruling the score."""


class Departures:
    """This rank's frames of a scan, as measured and as predicted. Every rank makes the same calls.

    Each is (frame - mean frame) / sqrt(measured mean frame), and zero where it is masked.
    """

    def __init__(
        self, scan: Scan, pool: WorkerPool, subpixel: bool = True, most_side: float = np.inf
    ) -> None:
        """Frames with a side of over `most_side` are binned."""
        self.scan, self._pool, self._subpixel, self._most_side = scan, pool, subpixel, most_side
        # Neither slices nor a source change the far field of vacuum.
        self._empty = replace(
            scan,
            obj=np.broadcast_to(np.complex64(1), scan.obj[: len(scan.obj) // scan.slices].shape),
            instrument=scan.instrument.without("slices", "source_size"),
        )
        still = replace(self._empty, instrument=self._empty.instrument.without("descan"))
        (self._still,) = predict(still.at(np.zeros((1, 2))))
        self.binning = max(math.ceil(max(self._still.shape) / most_side), 1)
        shape, whole = np.array(self._still.shape) // self.binning, self.binning**2
        self._valid = np.full((len(scan.frames), *shape), whole, np.min_scalar_type(whole))
        if scan.masks is not None:
            for frame, pixels in enumerate(self._valid):
                pixels[:] = binned(np.asarray(scan.mask(frame)), self.binning)
        self._batches = np.arange(len(scan.frames)) // max(_PIXELS_AT_ONCE // self._still.size, 1)
        self._kept: dict[int, NDArray] = {}
        for each in () if self._batches.any() else (scan, self._empty)[: 1 + scan.has_descan]:
            self._kept[id(each)] = predict(each, subpixel, pool.map)
        self.measured, self.mean = self._centred(scan.frames)
        floor = _LEAST_VARIANCE * (np.abs(self.mean).mean() or 1)
        self.deviation = np.sqrt(np.abs(self.mean) + floor)
        self.measured /= self.deviation
        self.predicted, model = self._centred(self.expected(scan))
        self.predicted /= self.deviation
        # Unlike `deviation`, these hold none of the frames' noise, which would bias a regression.
        self.least_variance = floor + np.abs(self.mean - model).mean()
        self.variance = model.clip(0) + self.least_variance

    def part(self, chosen: NDArray[np.bool_]) -> "Departures":
        return Departures(self.scan.subset(chosen), self._pool, self._subpixel, self._most_side)

    def expected(self, scan: Scan, patches: NDArray | None = None) -> Iterator[NDArray]:
        """The whole frames that a variant of the scan gives, of which few are held at a time."""
        for batch in np.unique(self._batches):
            if id(scan) in self._kept:
                yield from self._kept[id(scan)]
            else:
                some = scan.subset(self._batches == batch)
                own = None if patches is None else patches[self._batches == batch]
                yield from predict(some, self._subpixel, self._pool.map, own)

    def derivative(self, changed: Scan, amount: float, patches: NDArray | None = None) -> NDArray:
        """That of `predicted`, from a scan that is `changed` by a small `amount` of something."""
        frames = self._centred(self.expected(changed, patches))[0]
        return (frames / self.deviation - self.predicted) / amount

    def matched(self) -> NDArray:
        """`predicted`, with the factor for each ring of frequencies that fits `measured` best.

        That forgives a detector's blur and a faint image.
        """
        rings = Rings(self.mean.shape)
        measured, predicted = fft.rfft2(self.measured), fft.rfft2(self.predicted)
        sums = np.array([rings.sum(measured, predicted), rings.sum(predicted, predicted)])
        cross, own = self._pool.sum(sums)
        return fft.irfft2(predicted * (cross.clip(0) / (own + 1e-30)), self.mean.shape)

    def _centred(self, frames: Iterable[NDArray]) -> tuple[NDArray, NDArray]:
        """The frames, masked, binned and less their mean over all ranks, and that mean."""
        stack, vacuum = np.empty(self._valid.shape, np.float32), self.expected(self._empty)
        for frame, image in enumerate(frames):
            mask = self.scan.mask(frame)
            image = image if mask is None else np.where(mask, image, 0)
            if self.scan.has_descan:  # It would be predicted, whatever the object.
                moved, valid = next(vacuum), True if mask is None else mask
                # Each at its own brightness: a specimen absorbs, and a probe's scale is arbitrary.
                share = np.vdot(moved, image) / (np.vdot(moved * valid, moved) or 1)
                image = image - share * (moved - self._still) * valid
            stack[frame] = binned(image, self.binning)
        total, uses = self._pool.sum(
            np.array([stack.sum(axis=0, dtype=float), self._valid.sum(axis=0)])
        )
        mean = np.asarray(total / np.maximum(uses, 1), np.float32)
        for frame, pixels in enumerate(self._valid):
            stack[frame] -= mean * pixels
        return stack, mean


def at_steady_current(departures: NDArray, pattern: NDArray) -> NDArray:
    """Less their part along `pattern`, which a change in the beam's current would give."""
    unit = (pattern / (np.linalg.norm(pattern) or 1)).astype(departures.dtype)
    departures -= np.tensordot(departures, unit)[:, None, None] * unit
    return departures


def binned(image: NDArray, factor: int) -> NDArray[np.float32]:
    """Sums over squares of pixels. Rows and columns that fill no square are dropped."""
    rows, columns = (side // factor * factor for side in image.shape)
    total = np.zeros((rows // factor, columns // factor), np.float32)
    for down, across in product(range(factor), repeat=2):
        total += image[down:rows:factor, across:columns:factor]
    return total
