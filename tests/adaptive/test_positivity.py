import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie.priors.positivity import raised_to_background

LIT = np.ones((100, 100), bool)
NOISE = 0.02


def noisy(truth, seed=0):
    return truth + np.random.default_rng(seed).normal(0, NOISE, truth.shape)


def slab(columns):
    return 0.3 * (np.indices(LIT.shape)[1] < columns)


@pytest.mark.parametrize("columns", [20, 60])
def test_the_background_gets_closer_to_the_truth_and_matter_is_untouched(columns):
    truth = slab(columns)
    before = noisy(truth)
    after = raised_to_background(before, LIT, NOISE / 2)
    assert np.std((after - truth)[truth == 0]) < 0.8 * NOISE
    assert np.array_equal(after[truth > 0], before[truth > 0])


def test_a_deep_hole_keeps_its_depth():
    truth = slab(20)
    truth[70:75, 70:75] = -0.2
    assert raised_to_background(noisy(truth), LIT, NOISE / 2)[70:75, 70:75].mean() < -0.18


@pytest.mark.parametrize("truth", [0 * slab(0), 5 * noisy(slab(0), 1), -slab(20)])
def test_a_specimen_with_no_background_is_left_alone(truth):
    assert np.array_equal(raised_to_background(noisy(truth), LIT, NOISE / 2), noisy(truth))


@given(st.integers(0, 100), st.floats(0, 0.1), st.integers(0, 9))
def test_values_only_rise_and_keep_their_order(columns, deviation, seed):
    before = np.sort(noisy(slab(columns), seed), axis=None).reshape(LIT.shape)
    after = raised_to_background(before, LIT, deviation)
    assert (after >= before).all()
    assert np.diff(after.ravel()).min() > -1e-3
