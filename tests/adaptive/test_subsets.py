"""The subsets that the first sweeps of a redundant scan visit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from ptypy_lorepie.physics import raster_positions
from ptypy_lorepie.solver.adaptive.method import Adaptive
from ptypy_lorepie.solver.adaptive.subsets import even_subset


@given(st.floats(3, 12), st.floats(0, 3), st.integers(0, 99))
def test_a_subset_is_even_and_the_same_in_any_order(thinning, rotation, seed):
    centres = raster_positions(np.indices((40, 50)).reshape(2, -1).T, 3.0, rotation)
    rng = np.random.default_rng(seed)
    allowed, order = rng.random(2000) > 0.1, rng.permutation(2000)
    chosen, again = (
        even_subset(centres[rows], allowed[rows], thinning, np.random.default_rng(seed))
        for rows in (slice(None), order)
    )
    assert (chosen[order] == again).all() and allowed[chosen].all()
    assert chosen.sum() == pytest.approx(2000 / thinning, rel=0.3)
    assert KDTree(centres[chosen]).query(centres)[0].max() < 1.6 * 3 * thinning**0.5


def test_subsets_cost_no_quality_and_resume(case):
    dense = case(scan_shape=(48, 48), every=1, frame_size=32, fluence="300e/A2")
    thinned, resumed = Adaptive(), Adaptive()
    scan = dense.run(thinned, sweeps=range(7), finish=False)
    resumed.restore({name: value.copy() for name, value in thinned.state().items()})
    found = dense.run(resumed, scan, range(7, 100))
    assert resumed.report()["thinning"] > 2
    np.testing.assert_array_equal(found.obj, dense.run().obj)
    assert dense.psnr(found.obj) > dense.psnr(dense.run(Adaptive(subsets=False)).obj) - 0.3
