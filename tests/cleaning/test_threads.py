"""Threads and narrow sums change no bit of a prepared scan."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie import simulate
from ptypy_lorepie.cleaning.sums import frame_totals, summed, summed_frame
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.readers import cubes
from ptypy_lorepie.settings import Settings


@given(st.sampled_from(["u1", "i1", "u2", "u4"]), st.integers(1, 600), st.integers(1, 130))
def test_sums_of_the_largest_counts_do_not_overflow(dtype, count, rows):
    largest = int(np.iinfo(dtype).max)
    frames = np.full((count, rows, 3), largest, dtype)
    assert (frame_totals(frames) == 3 * rows * largest).all()
    assert (summed(frames) == count * largest).all()
    assert (summed_frame(frames, WorkerPool()) == count * largest).all()


@pytest.mark.parametrize("binning", [1, 2])
def test_threads_prepare_what_one_does(tmp_path, monkeypatch, binning):
    monkeypatch.setattr(cubes, "_CACHED_BYTES", 2**16)
    scan = simulate(scan_shape=(24, 24), frame_size=64, fluence="300e/A2", rotation="30deg")
    assert scan.frames.dtype == np.uint8
    scan.frames[3, 5] = 0
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=scan.frames, chunks=(1, 2, 64, 64), compression="gzip")
    known = {name: scan.settings[name] for name in ("energy", "semiangle", "step")}
    settings = Settings.from_user(**known, bin=binning)
    one, three = (prepare(tmp_path / "a.h5", settings, WorkerPool(None, n)) for n in (1, 3))
    assert three.frames.itemsize == binning and three.left_out.tolist() == [77]
    assert three.frames.sum(dtype=int) == scan.frames.sum(dtype=int)
    assert np.degrees(three.geometry.rotation) == pytest.approx(30, abs=1)
    for name in ("frames", "mean_frame", "probe", "positions"):
        assert np.array_equal(getattr(one, name), getattr(three, name))
