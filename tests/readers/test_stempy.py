from pathlib import Path

import h5py
import numpy as np
import pytest
from readers.scan_files import assert_holds, disc_cube, said

from ptypy_lorepie import InputError
from ptypy_lorepie.readers import open_frames, scans_in

WRITTEN = Path(__file__).with_name("written")
COUNTS = np.load(WRITTEN / "counts.npy")


@pytest.fixture
def stempy():
    return pytest.importorskip("stempy.io")


def sparse_array(stempy, cube):
    """As the camera counts: a pixel comes once in a frame, so a position needs several."""
    flat = cube.reshape(-1, cube[0, 0].size)
    lists = np.empty((len(flat), flat.max()), object)
    for position, frame in np.ndindex(lists.shape):
        lists[position, frame] = np.flatnonzero(flat[position] > frame).astype("u4")
    return stempy.SparseArray(lists, cube.shape[:2], cube.shape[2:])


@pytest.mark.parametrize("release", ["1.1.1", "2.0.2"])
def test_layouts_of_earlier_releases(release):
    with open_frames(WRITTEN / f"stempy-{release}.h5") as source:
        assert_holds(source, COUNTS)


def test_frames_of_a_position_are_summed_in_stempys_order_of_axes(tmp_path, stempy):
    path = tmp_path / "counted.h5"
    stempy.save_electron_counts(path, sparse_array(stempy, COUNTS))
    stempy.save_stem_images(path, np.ones((8, 8, 8)), list("abcdefgh"))
    np.testing.assert_array_equal(stempy.load_electron_counts(path).to_dense(), COUNTS)
    with open_frames(path) as source:
        assert_holds(source, COUNTS)
        assert f"up to {COUNTS.max()}" in said(source.header, "note")[0]
    with open_frames(path, dataset="stem/images") as source:
        assert source.shape == (8, 8, 8)
    assert scans_in(tmp_path) == [path]


def test_sparse_array_in_memory(stempy):
    assert_holds(open_frames(sparse_array(stempy, COUNTS)), COUNTS)


def test_raw_frames_are_sorted_by_their_positions(tmp_path, stempy):
    cube, order = disc_cube(), np.random.default_rng(0).permutation(30)
    frames = cube.reshape(30, 24, 32)[order]
    stempy.save_raw_data(tmp_path / "raw.h5", frames, (6, 5), order)
    with open_frames(tmp_path / "raw.h5") as source:
        assert_holds(source, cube)
    stempy.save_raw_data(tmp_path / "lost.h5", frames[1:], (6, 5), order[1:])
    with pytest.raises(InputError, match="one frame for each position"):
        open_frames(tmp_path / "lost.h5")


@pytest.mark.parametrize(
    ("dataset", "size", "value", "cause"),
    [
        ("frames", "Nx", 2, "electrons outside its 2 x 8 pixels"),
        ("frames", "Ny", None, "sizes Nx and Ny"),
        ("scan_positions", "Nx", 7, "truncated.*lists of electrons"),
    ],
)
def test_sizes_that_do_not_fit_the_lists(tmp_path, stempy, dataset, size, value, cause):
    stempy.save_electron_counts(tmp_path / "counted.h5", sparse_array(stempy, COUNTS))
    with h5py.File(tmp_path / "counted.h5", "a") as file:
        attributes = file["electron_events"][dataset].attrs
        del attributes[size]
        attributes.update({size: value} if value else {})
    with pytest.raises(InputError, match=cause), open_frames(tmp_path / "counted.h5") as source:
        source.read(range(source.count))
