"""Hand a far-field scan to the compiled kernels, once its arrays are known to be safe for them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..model.scan import FarField, Scan
from ..model.sizes import is_fast
from ..priors.denoise import Denoiser
from .general import denoise_modes, patch_at
from .kernels.detector import FRAME_TYPES, Frames
from .kernels.visits import Steps, visit
from .kernels.workspace import make_workspace
from .rule import Rule


def frame_table(scan: Scan) -> Frames | None:
    """The addresses that the kernels read, or None if they cannot take this scan."""
    shape, count = scan.probe.shape[-2:], len(scan.frames)
    if not (
        count
        and isinstance(scan.optics, FarField)
        and (len(scan.optics.rows), len(scan.optics.columns)) == shape
        and all(map(is_fast, shape))
        and len(scan.obj) == 1
        and all(a.dtype == np.complex64 and a.flags.c_contiguous for a in (scan.obj, scan.probe))
        and scan.frames[0].dtype in FRAME_TYPES
    ):
        return None
    masks: NDArray | None = np.zeros(count, np.int64)
    exits: NDArray | None = np.zeros((count, len(scan.probe)), np.int64)
    counts = _addresses(scan.frames, shape, scan.frames[0].dtype)
    if scan.masks is not None:
        masks = _addresses(scan.masks, shape, np.dtype(bool))
    if scan.exits is not None:
        exits = _addresses([wave for waves in scan.exits for wave in waves], shape, scan.obj.dtype)
    if counts is None or masks is None or exits is None:
        return None
    return Frames(
        counts,
        FRAME_TYPES.index(scan.frames[0].dtype),
        np.broadcast_to(masks, count).copy(),
        exits.reshape(count, len(scan.probe)),
    )


def _addresses(
    images: NDArray | Sequence[NDArray], shape: tuple[int, ...], dtype: np.dtype
) -> NDArray[np.int64] | None:
    def fits(image: NDArray) -> bool:
        return image.shape == shape and image.dtype == dtype and image.flags.c_contiguous

    if isinstance(images, np.ndarray):
        stack = images[None] if images.ndim == 2 else images
        starts = stack.ctypes.data + stack.strides[0] * np.arange(len(stack), dtype=np.int64)
        return starts if fits(stack[0]) else None
    if not all(map(fits, images)):
        return None
    return np.array([image.ctypes.data for image in images], np.int64)


class CompiledVisitor:
    """The counterpart of `GeneralVisitor`. Each thread needs its own."""

    def __init__(self, scan: Scan, table: Frames, rule: Rule) -> None:
        assert isinstance(scan.optics, FarField)
        self._scan = scan  # The table holds bare addresses: this keeps their arrays alive.
        self._table, self._denoiser = table, rule.denoiser
        self._space = make_workspace(scan.optics, len(scan.probe))
        counts, size = (0, 0), scan.probe[0].size
        if type(rule.denoiser) is Denoiser:
            if rule.denoiser.counts(size) == (size, size):
                self._denoiser = None
            elif rule.denoiser.amplitude_basis == rule.denoiser.phase_basis == "dct":
                counts = rule.denoiser.counts(size)
        self._in_one_run = self._denoiser is None or counts != (0, 0)
        self._steps = Steps(
            float(rule.object_step),
            float(rule.probe_step),
            bool(rule.update_object_first),
            bool(rule.photon_error),
            counts,
        )

    def visit(self, frames: NDArray, corners: NDArray, obj: NDArray, probe: NDArray) -> NDArray:
        errors, place = np.zeros((len(frames), 3)), 0
        while place < len(frames):
            run = slice(place, None if self._in_one_run else place + 1)
            arrays = frames[run], corners[run], obj, probe, errors[run]
            done = visit(self._space, self._table, self._steps, *arrays)
            place += done if self._in_one_run else 0
            if self._denoiser is not None and place < len(frames):
                with np.errstate(all="ignore"):
                    denoise_modes(patch_at(obj, corners[place], probe.shape), self._denoiser)
                place += 1
        return errors
