from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from toy import relative_error, toy_scan

from ptypy_lorepie.parallel.pool import WorkerPool, share_out
from ptypy_lorepie.priors.denoise import Denoiser
from ptypy_lorepie.solver import merge_weights
from ptypy_lorepie.solver.pie import Pie


def solved(scans, workers, pie, sweeps=12):
    scans, pool = deepcopy(scans), WorkerPool(workers=workers)
    for index in range(sweeps):
        pie.sweep(scans, pool, index)
    return scans[0]


def phase_error(scan, truth):
    inside = np.s_[16:-16, 16:-16]
    ratio = scan.obj[0][inside] / truth[inside]
    return np.angle(ratio / ratio.mean()).std()


@given(st.integers(0, 60), st.integers(1, 9))
def test_every_frame_has_one_owner_and_shares_are_even(count, parts):
    shares = share_out(np.random.default_rng(count).random((count, 2)), parts)
    assert len(shares) == parts
    assert sorted(np.concatenate(shares)) == list(range(count))
    assert np.ptp([len(share) for share in shares]) <= 1


@pytest.mark.parametrize("workers", [2, 3, 8])
@pytest.mark.parametrize("steps", [(0.05, 0.01), (1.0, 0.5)])
@pytest.mark.parametrize("denoiser", [None, Denoiser(0.05, 0.05)])
def test_many_workers_do_nearly_as_well_as_one(workers, steps, denoiser):
    scan, truth = toy_scan(side=8)
    alone, shared = (solved([scan], n, Pie(*steps, denoiser)) for n in (1, workers))
    assert phase_error(shared, truth) < min(
        1.25 * phase_error(alone, truth), phase_error(scan, truth)
    )


def test_small_steps_of_two_workers_nearly_add_up_where_a_mean_would_halve_them():
    scan, _ = toy_scan(side=2, step=1)
    alone, shared = (solved([scan], n, Pie(0.001, 0.001), sweeps=1) for n in (1, 2))
    assert relative_error(shared.obj - scan.obj, alone.obj - scan.obj) < 0.1
    assert relative_error(shared.probe - scan.probe, alone.probe - scan.probe) < 0.05


def test_seed_workers_and_merges_fix_every_bit():
    scan, _ = toy_scan(side=5)

    def result(seed, merges):
        return solved([scan], 3, Pie(0.3, 0.1, Denoiser(), seed, merges), sweeps=3).obj

    assert np.array_equal(result(1, 2), result(1, 2))
    assert not np.array_equal(result(1, 2), result(2, 2))
    assert not np.array_equal(result(1, 2), result(1, 3))


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_frames_that_do_not_overlap_merge_to_the_serial_result(dtype):
    scan, _ = toy_scan(side=2, step=32)
    scan = replace(
        scan, obj=np.repeat(scan.obj, 2, 0).astype(dtype), probe=scan.probe.astype(dtype)
    )
    alone, shared = (solved([scan], n, Pie(0.5, 0, Denoiser()), sweeps=2) for n in (1, 7))
    assert relative_error(shared.obj, alone.obj) < 1e-5


def test_scans_that_share_an_object_and_a_probe_act_as_one():
    whole, _ = toy_scan(side=4)
    halves = [
        replace(whole, frames=whole.frames[part], centres_px=whole.centres_px[part])
        for part in (slice(5), slice(5, None))
    ]
    for workers in (1, 2):
        one, two = (solved(scans, workers, Pie(0.5, 0.2), 2) for scans in ([whole], halves))
        assert relative_error(two.obj, one.obj) < 1e-5
        assert relative_error(two.probe, one.probe) < 1e-5


@given(st.integers(0, 99), st.integers(0, 12), st.integers(0, 12))
def test_the_compiled_merge_matches_numpy(seed, first_row, rows):
    rng = np.random.default_rng(seed)
    corner, band, step = rng.integers(5, size=2), (first_row, first_row + rows), np.float32(0.3)
    before, after, window = (rng.random(shape, np.float32) for shape in [(12, 28), (7, 18), (3, 4)])
    corners, outcomes = rng.integers(5, size=(4, 2)), []
    for form in (lambda function: function, lambda function: function.__wrapped__):
        lit, totals, change = (np.zeros(shape, "f4") for shape in [(7, 9), (2, 12, 14), (12, 28)])
        form(merge_weights.add_at_corners)(lit, window, corners)
        totals += 0.7
        form(merge_weights.add_totals)(totals, lit, step, corner, band)
        form(merge_weights.add_change)(change, before, after, totals, lit, step, corner, band)
        outcomes.append(np.concatenate([lit, totals, change], axis=None))
    np.testing.assert_allclose(*outcomes, rtol=1e-5, atol=1e-6)
