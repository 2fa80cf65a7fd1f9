"""A scan's arrays as the kernels read them, once they are known to be safe for that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..forward import MOST_BLUR_PX
from ..packed import PackedFrames
from ..scan import FarField, NearField, Scan
from ..sizes import is_fast

_FRAME_TYPES = tuple(map(np.dtype, (np.uint8, np.uint16, np.uint32, np.float32)))
_NO_EVENTS = np.zeros((0, 2), np.int64)


class Frames(NamedTuple):
    """Bare addresses, by frame, so keep the scan alive beside them. Zero stands for none."""

    counts: NDArray
    type_index: int
    masks: NDArray
    exits: NDArray
    descan: NDArray
    """Not addresses but `Scan.descan_px`. Empty for none."""
    events: NDArray
    """The number of a frame's first event, and the address of its edges.

    This and the rest are as in `PackedFrames`, to whose middles `counts` then points.
    """
    margin: int = 0
    pixels: int = 0
    values: int = 0
    pixel_bits: int = 0

    @classmethod
    def of_descan(cls, descan: NDArray) -> "Frames":
        """For a prediction, which reads no counts."""
        none = np.zeros(0, np.int64)
        return cls(none, 0, none, none.reshape(0, 0), np.ascontiguousarray(descan), _NO_EVENTS)


def suits_kernels(scan: Scan) -> bool:
    shape = scan.probe.shape[-2:]
    return (
        (
            (len(scan.optics.rows), len(scan.optics.columns)) == shape
            if isinstance(scan.optics, FarField)
            else isinstance(scan.optics, NearField)
        )
        and all(map(is_fast, shape))
        and len(scan.obj) == scan.slices
        and scan.blur_px <= MOST_BLUR_PX
        and all(a.dtype == np.complex64 and a.flags.c_contiguous for a in (scan.obj, scan.probe))
    )


def frame_table(scan: Scan) -> Frames | None:
    """The addresses that the kernels read, or None if they cannot take this scan."""
    shape, count = scan.probe.shape[-2:], len(scan.frames)
    if not (count and suits_kernels(scan) and scan.frames[0].dtype in _FRAME_TYPES):
        return None
    masks: NDArray | None = np.zeros(count, np.int64)
    exits: NDArray | None = np.zeros((count, len(scan.probe)), np.int64)
    frames, dtype = scan.frames, scan.frames[0].dtype
    if isinstance(frames, PackedFrames):
        middle = tuple(side - 2 * frames.margin for side in shape)
        counts = _addresses(frames.middles, middle, dtype)
    else:
        counts = _addresses(frames, shape, dtype)
    if scan.masks is not None:
        masks = _addresses(scan.masks, shape, np.dtype(bool))
    if scan.exits is not None:
        exits = _addresses([wave for waves in scan.exits for wave in waves], shape, scan.obj.dtype)
    if counts is None or masks is None or exits is None:
        return None
    table = Frames(
        counts,
        _FRAME_TYPES.index(dtype),
        np.broadcast_to(masks, count).copy(),
        exits.reshape(count, len(scan.probe)),
        scan.descan_px(scan.corners()) if scan.has_descan else np.zeros((0, 2)),
        _NO_EVENTS,
    )
    if not isinstance(frames, PackedFrames):
        return table
    edges = frames.edges.ctypes.data + frames.rows * frames.edges.strides[0]
    return table._replace(
        counts=counts[frames.rows],
        events=np.column_stack([frames.firsts[frames.rows], edges]),
        margin=frames.margin,
        pixels=frames.pixels.ctypes.data,
        values=frames.values.ctypes.data,
        pixel_bits=8 * frames.pixels.itemsize,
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
