"""The frames that a scan's probe, object and instrument give."""

import threading
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .coherence import with_source_modes
from .compiled.frames import Frames, suits_kernels
from .fallback import loading, with_fallback
from .forward import ForwardModel, patch_at
from .multislice import to_entrance
from .scan import FarField, Scan

_BATCH_PIXELS = 2**16
"""The waves of a larger batch would not stay in the processor's cache."""
_COMPILED_BATCH_PIXELS, _FEWEST_COMPILED_WAVES = 2**18, 32


def predict(
    scan: Scan,
    subpixel: bool = True,
    mapped: Callable[..., Iterable] = map,
    patches: NDArray | None = None,
) -> NDArray:
    """(frame, row, column). `mapped` may share the batches among threads.

    Any `patches`, one for each frame, stand for the object's.
    """
    scan = with_source_modes(scan)
    batches = _Batches(scan, subpixel, patches)
    waves = len(batches.frames) * len(scan.probe) * len(scan.obj)

    def fill(task: Callable[[NDArray], None], size: int) -> NDArray:
        # In this order, frames with the same fraction of a pixel share a shifted probe.
        order = np.lexsort(batches.shifts.T)
        list(mapped(task, [order[first : first + size] for first in range(0, len(order), size)]))
        return batches.frames

    def plain() -> NDArray:
        return fill(batches.plain, max(_BATCH_PIXELS // (scan.probe.size * len(scan.obj)), 1))

    if waves < _FEWEST_COMPILED_WAVES or not (
        isinstance(scan.optics, FarField) and suits_kernels(scan)
    ):
        return plain()
    size = max(_COMPILED_BATCH_PIXELS // scan.probe[0].size, 4)
    return with_fallback(lambda: fill(batches.compiled, size), plain)


class _Batches:
    """Each of its two methods fills some of `frames`."""

    def __init__(self, scan: Scan, subpixel: bool, patches: NDArray | None) -> None:
        self._scan, self._patches = scan, patches
        self._model, self._corners = ForwardModel.of(scan), scan.corners()
        self._descan = scan.descan_px(self._corners)
        self._spectrum, self._own = fft.fft2(scan.probe), threading.local()
        self.shifts = scan.shifts_px().round(6) if subpixel else np.zeros(self._corners.shape)
        shape = self._model.paths[0].downsample(scan.probe[0].real).shape
        self.frames = np.empty((len(self._corners), *shape), scan.probe.real.dtype)

    def plain(self, batch: NDArray) -> None:
        scan = self._scan
        of_probe, of_patch = scan.shared_shift(self.shifts[batch])
        probes = scan.probe
        if of_probe.any():
            distinct, which = _runs(of_probe)
            probes = _shifted_each(self._spectrum, distinct)[which]
        if self._patches is None:
            seen = np.array([patch_at(scan.obj, at, probes.shape) for at in self._corners[batch]])
        else:
            seen = self._patches[batch]
        moved = _shifted_each(fft.fft2(seen), of_patch) if of_patch.any() else seen
        self.frames[batch] = self._model.frame(probes, moved, self._descan[batch])

    def compiled(self, batch: NDArray) -> None:
        with loading():
            from .compiled.prediction import intensities
            from .compiled.workspace import make_workspace
        scan, own, (rows, columns) = self._scan, self._own, self.frames.shape[1:]
        if not hasattr(own, "space"):
            own.space = make_workspace(scan)
            own.spectrum = fft.fft2(to_entrance(scan.probe, scan.slices, scan.gap))
        obj, corners, descan = scan.obj, self._corners[batch], self._descan[batch]
        if self._patches is not None:
            obj = np.concatenate(list(self._patches[batch]), axis=1, dtype=np.complex64)
            corners = np.outer(np.arange(len(batch)), (rows, 0))
        if corners.min() < 0 or (np.add(corners, (rows, columns)) > obj.shape[1:]).any():
            raise IndexError("A frame's patch lies outside the object.")
        distinct, which = _runs(self.shifts[batch])
        probes = np.ascontiguousarray(_shifted_each(own.spectrum, distinct))
        table = Frames.of_descan(descan if scan.has_descan else descan[:0])
        obj = np.ascontiguousarray(obj)
        intensities(own.space, table, corners, which, obj, probes, batch, self.frames)
        if self._model.detector.background is not None:
            self.frames[batch] += self._model.detector.background_at(descan)


def _runs(shifts_px: NDArray) -> tuple[NDArray, NDArray]:
    """The distinct ones among sorted shifts, and which of them each is."""
    is_new = np.r_[True, (shifts_px[1:] != shifts_px[:-1]).any(axis=1)]
    return shifts_px[is_new], np.cumsum(is_new) - 1


def _shifted_each(spectra: NDArray, shifts_px: NDArray) -> NDArray:
    """`shifted`, from the waves' spectra, with a leading axis for the rows of `shifts_px`."""
    down, across = (
        np.exp(-2j * np.pi * np.outer(moves, fft.fftfreq(side))).astype(spectra.dtype)
        for moves, side in zip(shifts_px.T, spectra.shape[-2:], strict=True)
    )
    return fft.ifft2(spectra * (down[:, None, :, None] * across[:, None, None]), overwrite_x=True)
