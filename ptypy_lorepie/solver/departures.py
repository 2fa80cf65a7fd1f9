"""Frames and their prediction as departures from the mean frame, on which all checks are made."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..model.prediction import predict
from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .rings import Rings

_PIXELS_AT_ONCE = 2**22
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
        size = max(_PIXELS_AT_ONCE // self._still.size, 1)
        self._batches = [slice(at, at + size) for at in range(0, len(scan.frames), size)]
        shape, whole = np.array(self._still.shape) // self.binning, self.binning**2
        self._valid = np.full((len(scan.frames), *shape), whole, np.min_scalar_type(whole))
        for batch in self._batches if scan.masks is not None else ():
            self._valid[batch] = binned(self._masks(batch), self.binning)
        self._uses = pool.sum(self._valid.sum(axis=0, dtype=float))
        self._kept: dict[int, NDArray] = {}
        for each in (scan, self._empty)[: 1 + scan.has_descan] if len(self._batches) == 1 else ():
            self._kept[id(each)] = predict(each, subpixel, pool.map)
        self.measured, self.mean = self._centred(
            np.asarray(scan.frames[at]) for at in self._batches
        )
        floor = _LEAST_VARIANCE * (np.abs(self.mean).mean() or 1)
        self.deviation = np.sqrt(np.abs(self.mean) + floor)
        self.measured /= self.deviation
        self.predicted, model = self._centred(self._expected(scan))
        self.predicted /= self.deviation
        # Unlike `deviation`, these hold none of the frames' noise, which would bias a regression.
        self.least_variance = floor + np.abs(self.mean - model).mean()
        self.variance = model.clip(0) + self.least_variance

    def part(self, chosen: NDArray[np.bool_]) -> "Departures":
        return Departures(self.scan.subset(chosen), self._pool, self._subpixel, self._most_side)

    def expected(self) -> Iterator[NDArray]:
        """The whole frames that the scan gives, of which few are held at a time."""
        return chain.from_iterable(self._expected(self.scan))

    def derivative(self, changed: Scan, amount: float, patches: NDArray | None = None) -> NDArray:
        """That of `predicted`, from a scan that is `changed` by a small `amount` of something."""
        frames = self._centred(self._expected(changed, patches))[0]
        frames /= self.deviation
        frames -= self.predicted
        frames /= amount
        return frames

    def matched(self) -> NDArray:
        """`predicted`, with the factor for each ring of frequencies that fits `measured` best.

        That forgives a detector's blur and a faint image.
        """
        rings = Rings(self.mean.shape)
        measured, predicted = fft.rfft2(self.measured), fft.rfft2(self.predicted)
        sums = np.array([rings.sum(measured, predicted), rings.sum(predicted, predicted)])
        cross, own = self._pool.sum(sums)
        return fft.irfft2(predicted * (cross.clip(0) / (own + 1e-30)), self.mean.shape)

    def _expected(self, scan: Scan, patches: NDArray | None = None) -> Iterator[NDArray]:
        """Each batch of the frames that a variant of the scan gives."""
        numbers = np.arange(len(scan.frames))
        for batch in self._batches:
            if id(scan) in self._kept:
                yield self._kept[id(scan)]
            else:
                some = scan.subset(np.isin(numbers, numbers[batch]))
                own = None if patches is None else patches[batch]
                yield predict(some, self._subpixel, self._pool.map, own)

    def _masks(self, batch: slice) -> NDArray:
        """One for each frame, or one for all."""
        masks = self.scan.masks
        assert masks is not None
        return np.asarray(masks if np.ndim(masks[0]) == 1 else masks[batch], bool)

    def _centred(self, batches: Iterable[NDArray]) -> tuple[NDArray, NDArray]:
        """The frames, masked, binned and less their mean over all ranks, and that mean."""
        stack, vacuum = np.empty(self._valid.shape, np.float32), self._expected(self._empty)
        is_masked = self.scan.masks is not None
        for batch, images in zip(self._batches, batches, strict=True):
            valid = self._masks(batch) if is_masked else np.True_
            images = np.where(valid, images, 0) if is_masked else images
            if self.scan.has_descan:  # It would be predicted, whatever the object.
                moved = next(vacuum)
                # Each at its own brightness: a specimen absorbs, and a probe's scale is arbitrary.
                shared, own = (
                    np.einsum("fyx,fyx->f", moved, each) for each in (images, moved * valid)
                )
                share = shared / np.where(own, own, 1)
                images = images - share[:, None, None] * (moved - self._still) * valid
            stack[batch] = images if self.binning == 1 else binned(images, self.binning)
        total = self._pool.sum(stack.sum(axis=0, dtype=float))
        mean = np.asarray(total / np.maximum(self._uses, 1), np.float32)
        for batch in self._batches:
            stack[batch] -= mean * (self._valid[batch] if is_masked else self.binning**2)
        return stack, mean


def at_steady_current(departures: NDArray, pattern: NDArray) -> NDArray:
    """Less their part along `pattern`, which a change in the beam's current would give."""
    unit = (pattern / (np.linalg.norm(pattern) or 1)).astype(departures.dtype)
    departures -= np.tensordot(departures, unit)[:, None, None] * unit
    return departures


def binned(images: NDArray, factor: int) -> NDArray[np.float32]:
    """Sums over squares of pixels. Rows and columns that fill no square are dropped."""
    rows, columns = (side // factor * factor for side in images.shape[-2:])
    bands = images[..., :rows:factor, :].astype(np.float32)
    for down in range(1, factor):
        bands += images[..., down:rows:factor, :]
    total = bands[..., :columns:factor].copy()
    for across in range(1, factor):
        total += bands[..., across:columns:factor]
    return total
