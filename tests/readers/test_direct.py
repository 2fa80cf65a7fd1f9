"""Datasets that are read past HDF5 give what HDF5 itself would."""

import io
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptypy_lorepie import InputError
from ptypy_lorepie.readers import open_frames
from ptypy_lorepie.readers.hdf5.direct import read_directly

CUBE = np.random.default_rng(0).integers(0, 250, (5, 7, 8, 10))


@settings(max_examples=40, deadline=None)
@given(
    st.sampled_from(["u1", "u2", "f4"]),
    st.tuples(st.integers(1, 5), st.integers(1, 7)),
    st.sampled_from([{}, {"compression": "gzip"}, {"compression": "gzip", "shuffle": True}]),
    st.lists(st.integers(0, 34), min_size=1),
)
def test_chunks_of_whole_frames(dtype, chunk, filters, indices):
    with h5py.File(io.BytesIO(), "w") as file:
        data = file.create_dataset("a", data=CUBE.astype(dtype), chunks=(*chunk, 8, 10), **filters)
        rows = np.empty((len(indices), 80), dtype)
        assert read_directly(data, 2, np.array(indices), rows)
    assert np.array_equal(rows, CUBE.reshape(35, 80)[indices])


@pytest.mark.parametrize("user_block", [0, 512])
@pytest.mark.parametrize("dtype", ["u1", ">u2"])
def test_threads_read_a_contiguous_dataset(tmp_path, user_block, dtype):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=user_block) as file:
        file["data"] = CUBE.astype(dtype)
    requests = [[0, 1, 2, 9, 10], [34, 3, 3, 4], list(range(35))] * 8
    with open_frames(tmp_path / "a.h5") as source, ThreadPoolExecutor(4) as threads:
        for wanted, frames in zip(requests, threads.map(source.read, requests), strict=True):
            assert np.array_equal(frames, CUBE.reshape(35, 8, 10)[wanted])


def test_unwritten_unfiltered_and_damaged_chunks(tmp_path):
    frame = CUBE[0, 0].astype("u1")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset(
            "data", (4, 8, 10), "u1", chunks=(1, 8, 10), compression="gzip", fillvalue=7
        )
        data[0] = frame
        data.id.write_direct_chunk((2, 0, 0), frame.tobytes(), filter_mask=1)
        data.id.write_direct_chunk((3, 0, 0), b"no gzip stream")
    with open_frames(tmp_path / "a.h5") as source:
        assert np.array_equal(source.read([0, 1]), [frame, np.full_like(frame, 7)])
        assert np.array_equal(source.read([2]), [frame])
        with pytest.raises(InputError, match="damaged"):
            source.read([3])
