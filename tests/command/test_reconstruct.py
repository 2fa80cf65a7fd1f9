import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from ptypy_lorepie import DivergenceError, InputError, load_result, metrics, reconstruct
from ptypy_lorepie.pipeline import half_sets
from ptypy_lorepie.pipeline.solve import pool_for, solve
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings


@pytest.fixture
def run(simulation, scan):
    def run(**changes):
        return reconstruct(simulation.frames, progress=False, **scan.keywords | changes)

    return run


def test_an_array_gives_what_its_file_gives_and_prints_nothing(run, saved, capsys):
    assert np.array_equal(run().obj, saved.result.obj)
    assert capsys.readouterr().out == ""


def test_the_truth_comes_back(run, simulation):
    result = run(method="epie", iterations=30)
    assert metrics.compare(simulation, result).correlation > 0.8
    assert result.errors.shape == (30, 3) and result.errors[-1, 0] < result.errors[0, 0]
    np.testing.assert_allclose(result.positions, simulation.positions, atol=1e-15)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"method": "epie"},
        {"object_step": 0.2},
        {"probe_step": 0},
        {"keep_amplitude": 0.5},
        {"keep_phase": 0.5},
        {"amplitude_basis": "dft"},
        {"phase_basis": "haar"},
        {"probe_modes": 2},
        {"workers": 2},
    ],
    ids=str,
)
def test_every_setting_reaches_the_solver(run, saved, change):
    result = run(**change)
    assert not np.array_equal(result.obj, saved.result.obj)
    assert change.items() <= result.settings.items()


def test_workers_are_repeatable_and_merges_count(run):
    first, second, other = (run(workers=2, merges=merges).obj for merges in (1, 1, 3))
    assert np.array_equal(first, second) and not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("cores", "given", "frames", "workers"),
    [(1, None, 9999, 1), (16, None, 9999, 16), (16, None, 484, 10), (16, None, 9, 2), (2, 5, 9, 5)],
)
def test_workers_default_to_what_cores_and_frames_allow(monkeypatch, cores, given, frames, workers):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(cores)), raising=False)
    assert pool_for(Settings(method="epie", workers=given), None, frames).workers == workers


def test_a_small_scan_does_not_take_every_core(run, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    assert run(workers=None).settings["workers"] == 2


def test_a_denoiser_that_does_nothing_gives_epie_and_sees_one_blas_thread(run):
    threads = []

    def unchanged(patch):
        if not threads:
            threads.extend(pool["num_threads"] for pool in threadpool_info())
        return patch

    own = run(denoiser=unchanged, object_step=0.1)
    np.testing.assert_allclose(own.obj, run(method="epie").obj, atol=1e-3)
    assert set(threads) <= {1} and "unchanged" in own.settings["denoiser"]


def test_the_recorded_settings_repeat_the_run(scan, saved):
    again = reconstruct(scan.path, progress=False, **load_result(saved.path).settings)
    assert np.array_equal(again.obj, saved.result.obj)


def test_a_run_can_start_from_a_result(run, saved):
    onward = run(probe=saved.path, object=saved.path, iterations=1)
    assert onward.errors[0, 0] < saved.result.errors[1, 0]


def test_it_works_outside_the_main_thread(run, saved, tmp_path):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(run, output=tmp_path / "out.ptyr").result()
    assert np.array_equal(load_result(tmp_path / "out.ptyr").obj, saved.result.obj)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"resume": True}, "output="),
        ({"checkpoint_every": 2}, "output="),
        ({"ouput": "a"}, "'output'"),
    ],
)
def test_misuse_is_named(run, changes, message):
    with pytest.raises(InputError, match=message):
        run(**changes)


def test_solve_shows_each_sweep_to_its_caller(simulation, scan, saved):
    settings, seen = Settings.from_user(**scan.keywords), {}
    experiment = prepare(simulation.frames, settings)
    solve(experiment, settings, on_sweep=lambda live, index: seen.update({index: live.obj.copy()}))
    assert list(seen) == [0, 1, 2, 3] and np.array_equal(seen[3][0], saved.result.obj)


def test_the_default_method_stops_itself_and_says_what_it_chose(simulation, capsys):
    result = reconstruct(simulation.frames, workers=1, **simulation.settings)
    assert result.settings["method"] == "adaptive"
    assert len(result.errors) < result.settings["iterations"]
    assert metrics.compare(simulation, result).correlation > 0.8
    assert f"threshold {result.report['threshold_rad']:.3g} rad" in capsys.readouterr().out


def test_a_run_cut_short_says_so(run, capsys):
    run(method="adaptive", iterations=2)
    assert "not yet settled" in capsys.readouterr().err


def test_refined_positions_reach_the_result(simulation, scan):
    def misfit_px(positions):
        return np.std(positions - simulation.positions, axis=0).mean() / simulation.pixel_size

    jitter = np.random.default_rng(0).normal(0, 0.7 * simulation.pixel_size, (64, 2))
    given = simulation.positions + jitter
    keywords = simulation.settings | {"step": None, "rotation": "0deg", "workers": 1}
    frames = simulation.frames.reshape(64, 32, 32)
    result = reconstruct(
        frames,
        positions=given,
        position_unit="m",
        refine_positions=True,
        progress=False,
        **keywords,
    )
    assert misfit_px(result.positions) < 0.6 * misfit_px(given)


def test_half_sets_that_fail_do_not_cost_the_result(run, saved, monkeypatch, capsys):
    def diverge(*_):
        raise DivergenceError("A half diverged.")

    monkeypatch.setattr(half_sets, "measure_resolution", diverge)
    result = run(half_sets=True)
    assert result.half_sets is None and np.array_equal(result.obj, saved.result.obj)
    assert "A half diverged" in capsys.readouterr().err
