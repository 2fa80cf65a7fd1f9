"""Rows of the commonest kinds of dataset, read past HDF5, which lets only one thread in."""

import math
import os
import zlib

import h5py
import numpy as np
from numpy.typing import NDArray

from ..limits import BLOCK_BYTES

_SHUFFLE, _GZIP = h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE


def read_directly(dataset: h5py.Dataset, split: int, indices: NDArray, rows: NDArray) -> bool:
    """Fill `rows` as `Stored.rows` does. False leaves them, and any complaint, to HDF5."""
    dtype = dataset.dtype
    if dtype != rows.dtype or dataset.id.get_type() != h5py.h5t.py_create(dtype):
        return False
    if dataset.chunks:
        return _read_chunks(dataset, split, indices, rows)
    return _read_contiguous(dataset, indices, rows)


def _read_contiguous(dataset: h5py.Dataset, indices: NDArray, rows: NDArray) -> bool:
    start, file = dataset.id.get_offset(), dataset.file
    is_whole = start is not None and dataset.id.get_storage_size() == dataset.nbytes
    if not (is_whole and file.driver == "sec2" and hasattr(os, "preadv")):
        return False
    handle, firsts = file.id.get_vfd_handle(), np.flatnonzero(np.diff(indices, prepend=-2) != 1)
    return all(
        os.preadv(handle, [run.data], start + index * rows[0].nbytes) == run.nbytes
        for index, run in zip(indices[firsts].tolist(), np.split(rows, firsts[1:]), strict=True)
    )


def _read_chunks(dataset: h5py.Dataset, split: int, indices: NDArray, rows: NDArray) -> bool:
    """Only chunks of whole rows can be read so, plain or gzipped."""
    shape, chunk, settings = dataset.shape, dataset.chunks, dataset.id.get_create_plist()
    filters = [settings.get_filter(number)[0] for number in range(settings.get_nfilters())]
    size = math.prod(chunk) * rows.itemsize
    is_known = filters in ([], [_GZIP], [_SHUFFLE, _GZIP])
    if not is_known or chunk[split:] != shape[split:] or size > BLOCK_BYTES:
        return False
    places = np.array(np.unravel_index(indices, shape[:split])).T
    within = places % chunk[:split]
    corners = np.pad(places - within, ((0, 0), (0, len(shape) - split)))
    order = np.lexsort(corners.T[::-1])
    numbers = np.ravel_multi_index(tuple(within[order].T), chunk[:split])
    read, last = dataset.id.read_direct_chunk, None
    for place, corner, number in zip(
        order.tolist(), corners[order].tolist(), numbers.tolist(), strict=True
    ):
        if corner != last:
            try:
                skipped, content = read(tuple(corner))
                content = zlib.decompress(content, bufsize=size) if filters else content
            except (RuntimeError, OSError, ValueError, zlib.error):
                return False  # Never written, or damaged.
            if skipped or len(content) != size:
                return False
            values = np.frombuffer(content, np.uint8)
            if _SHUFFLE in filters:
                values = np.stack(list(values.reshape(rows.itemsize, -1)), axis=1).ravel()
            last = corner
            held = values.view(rows.dtype).reshape(-1, rows.shape[1])
        rows[place] = held[number]
    return True
