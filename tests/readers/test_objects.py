from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from readers.scan_files import assert_holds, disc_cube

from ptypy_lorepie import InputError
from ptypy_lorepie.readers import chunked, open_frames

CUBE = disc_cube()


class Decoded:
    """An array in chunks of one size, which counts the requests that touch each."""

    def __init__(self, values, chunks):
        self.values, self.chunks, self.touched = values, chunks, Counter()
        self.shape, self.dtype = values.shape, values.dtype

    def __getitem__(self, box):
        cells = np.indices(self.shape).T // self.chunks
        self.touched.update(np.unique(np.ravel_multi_index(cells.T, self.shape)[box]).tolist())
        return self.values[box]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.tuples(*[st.integers(1, 6)] * 2, *[st.integers(3, 8)] * 2), st.sampled_from([64, 2**24]))
def test_any_chunks_give_the_same_frames(chunks, block_bytes):
    cube = disc_cube((4, 5), (6, 7), ">u2")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunked, "BLOCK_BYTES", block_bytes)
        with open_frames(Decoded(cube, chunks)) as source:
            assert_holds(source, cube)


def test_chunk_that_outlasts_a_request_is_decoded_once_a_pass(monkeypatch):
    monkeypatch.setattr(chunked, "BLOCK_BYTES", 64)
    array = Decoded(CUBE, (1, 6, 12, 32))
    with open_frames(array) as source:
        frames = [source.read([k])[0] for k in range(30)]
    np.testing.assert_array_equal(frames, CUBE.reshape(30, 24, 32))
    assert set(array.touched.values()) == {1}


def test_dask_computes_only_the_chunks_in_use_and_each_once():
    lazy, computed = pytest.importorskip("dask.array"), Counter()

    def compute(chunk, block_id=None):
        computed[block_id] += 1
        return chunk

    array = lazy.from_array(CUBE, ((1, 3, 1), 4, 24, 20)).map_blocks(compute, meta=CUBE[:0])
    with open_frames(array) as source:
        source.read([0, 1])
        assert len(computed) == 2
        assert_holds(source, CUBE)
    assert list(computed.values()) == [1] * array.npartitions
    with pytest.raises(InputError, match="masked"), open_frames(lazy.ma.masked_less(array, 1)) as s:
        s.read([0])


def test_what_a_masked_array_hides_is_missing():
    hidden = np.zeros(CUBE.shape, bool)
    hidden[..., 3, 4] = hidden[2, 1, 7, 9] = True
    assert_holds(open_frames(np.ma.masked_array(CUBE, hidden)), np.where(hidden, np.nan, CUBE))
    assert open_frames(np.ma.masked_array(CUBE, False)).dtype == CUBE.dtype


class Tensor:
    """It has a type of its own, and itself for its data."""

    shape, dtype, data = CUBE.shape, "tensor.uint16", property(lambda self: self)

    def __array__(self, dtype=None, copy=None):
        return CUBE


@pytest.mark.parametrize(
    "wrapper",
    [
        SimpleNamespace(data=CUBE),
        SimpleNamespace(array=CUBE, shape=CUBE.shape, dtype=CUBE.dtype),
        Tensor(),
    ],
)
def test_object_around_an_array(wrapper):
    assert_holds(open_frames(wrapper), CUBE)


def test_object_with_no_array_is_named():
    with pytest.raises(InputError, match=r"type dict.*NumPy array"):
        open_frames({"frames": CUBE})
