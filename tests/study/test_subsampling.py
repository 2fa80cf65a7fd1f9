import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from ptypy_lorepie import InputError, simulate
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.study.ablations import inner_box
from ptypy_lorepie.study.subsampling import kept_frames

SCAN = simulate(frame_size=32, scan_shape=(36, 20))


@pytest.fixture(scope="module")
def raster():
    return prepare(SCAN.frames, Settings.from_user(**SCAN.settings))


@given(st.integers(1, 7))
def test_uniform_keeps_every_nth_row_and_column(raster, factor):
    kept = raster.frames[kept_frames(raster, "uniform", factor, 0)]
    np.testing.assert_array_equal(kept, SCAN.frames[::factor, ::factor].reshape(-1, 32, 32))


def test_random_keeps_as_many_and_follows_the_seed(raster):
    first, again, other = (kept_frames(raster, "random", 3, seed) for seed in (0, 0, 1))
    assert len(set(first)) == 12 * 7
    assert list(first) == list(again) != list(other)


@given(st.sampled_from([2, 3]), st.integers(0, 99))
def test_line_hops_visit_every_column_once_in_each_lane(raster, factor, seed):
    slow, fast = raster.raster_indices[kept_frames(raster, "linehop", factor, seed)].T
    lanes = slow[np.lexsort((slow, fast))].reshape(20, 36 // factor**2)
    assert (lanes // factor**2 == np.arange(lanes.shape[1])).all()
    assert np.abs(np.diff(lanes, axis=0)).max() == 1


def test_an_irregular_scan_is_thinned_evenly():
    optics = {name: value for name, value in SCAN.settings.items() if name != "step"}
    settings = Settings.from_user(positions=SCAN.positions, **optics)
    listed = prepare(SCAN.frames.reshape(-1, 32, 32), settings)
    kept = kept_frames(listed, "uniform", 3, 0)
    assert len(set(kept)) == 80
    assert pdist(SCAN.positions[kept]).min() > 2 * 0.78e-9
    with pytest.raises(InputError, match="need a raster"):
        kept_frames(listed, "linehop", 3, 0)


def test_the_box_inside_a_turned_square_has_half_its_area():
    diamond = np.abs(np.indices((101, 101)) - 50).sum(axis=0) <= 50
    box = diamond[inner_box(diamond)]
    assert box.all()
    assert box.size == pytest.approx(diamond.sum() / 2, rel=0.05)
