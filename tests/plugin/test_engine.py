import subprocess
import sys

import h5py
import numpy as np
import paper
import pytest
from toy import relative_error

from ptypy_lorepie import DivergenceError, InputError
from ptypy_lorepie.solver.search import Choice

ENGINE = {"name": "LoRePIE", "numiter": 2, "random_seed": 1}


@pytest.mark.parametrize("imports", ["ptypy, ptypy_lorepie", "ptypy_lorepie, ptypy"])
def test_either_order_of_imports_registers_the_engine(ptypy, imports):
    check = "issubclass(ptypy.engines.by_name('LoRePIE'), ptypy.engines.by_name('EPIE'))"
    subprocess.run([sys.executable, "-c", f"import {imports}; assert {check}"], check=True)


def test_importing_the_package_loads_nothing_heavy():
    check = "not {'ptypy', 'mpi4py', 'numba', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", f"import sys, ptypy_lorepie; assert {check}"], check=True)


def test_given_values_run_the_papers_algorithm_and_cite_it(xray):
    given = {"object_step": 0.5, "probe_step": 0.2, "keep_amplitude": 0.05, "keep_phase": 0.05}
    ptycho = xray.build(ENGINE | given)
    pods = list(ptycho.pods.values())
    obj, probe = pods[0].ob_view.storage.data, pods[0].pr_view.storage.data
    curve = pods[0].geometry.propagator.pre_curve
    start = [pod.diff for pod in pods], [pod.ob_view.dlow for pod in pods], obj[0], probe[0] * curve
    orders = [np.random.default_rng((1, index, 0, 0)).permutation(16) for index in range(2)]
    expected = paper.algorithm_1(*start, orders, 0.5, 0.2, (0.05, 0.05))
    ptycho.run()
    assert relative_error(obj, expected[0]) < 1e-4
    assert relative_error(probe * curve, expected[1]) < 1e-4
    assert "2411.14915" in str(ptycho.citations)
    assert "Maiden" in str(ptycho.citations)


@pytest.mark.parametrize(
    "scan", [{"masked": True, "probe_modes": 2}, {"near": True}, {"trickle": 9}], ids=str
)
def test_auto_is_recorded_and_leaves_five_percent_on_bright_frames(xray, scan):
    engine = ENGINE | {"numiter": 30, "object_step": "auto", "probe_step": "auto"}
    scans = [xray.scan(side=8, **scan)]
    auto = xray.run(engine, scans=scans)
    record = auto.runtime.lorepie["e0"]
    chosen = {name: record[name] for name in Choice._fields}
    assert chosen["keep_phase"] > 0.05
    assert auto.engines["e0"].method.validation.score > 0.5
    if "trickle" not in scan:
        given = xray.run(engine | chosen, scans=scans)
        assert np.array_equal(xray.values(auto.obj), xray.values(given.obj))


def test_unset_steps_follow_what_alpha_and_beta_do(xray):
    older = xray.run(ENGINE | {"alpha": 0.2, "beta": 0.7})
    newer = xray.run(ENGINE | {"probe_step": 0.2, "object_step": 0.7})
    assert np.array_equal(xray.values(older.obj), xray.values(newer.obj))


@pytest.mark.parametrize(
    "change",
    [
        {"keep_amplitude": 0.2},
        {"keep_phase": 0.2},
        {"amplitude_basis": "db2"},
        {"phase_basis": "dft"},
        {"denoiser": lambda patch: patch},
        {"update_object_first": True},
        {"random_seed": 2},
        {"probe_support": 0.3},
        {"probe_fourier_support": 0.3},
    ],
    ids=lambda change: next(iter(change)),
)
def test_no_parameter_is_ignored(xray, change):
    plain, changed = xray.run(ENGINE), xray.run(ENGINE | change)
    assert relative_error(xray.values(changed.obj), xray.values(plain.obj)) > 1e-3


def test_a_drawn_seed_is_recorded_and_contiguous_iterations_change_nothing(xray):
    drawn = xray.run(ENGINE | {"random_seed": None, "record_local_error": True})
    seed = drawn.runtime.lorepie["e0"]["random_seed"]
    again = xray.run(ENGINE | {"random_seed": seed, "numiter_contiguous": 2})
    assert np.array_equal(xray.values(drawn.obj), xray.values(again.obj))
    assert len(drawn.runtime.error_local) == 16


def test_annealing_is_repeatable_and_moves_every_mode(xray):
    refinement = xray.u.Param(amplitude=3 * xray.PIXEL, max_shift=4 * xray.PIXEL, nshifts=12)
    engine = ENGINE | {"numiter": 8, "position_refinement": refinement}
    scans = [xray.scan(probe_modes=2, misplaced=True)]
    start = xray.positions_px(xray.build(engine, scans=scans))
    first, second = (xray.positions_px(xray.run(engine, scans=scans)) for _ in range(2))
    assert np.array_equal(first, second)
    assert np.array_equal(first[::2], first[1::2])
    assert np.abs(first[10] - first[0] - 5).max() < np.abs(start[10] - start[0] - 5).max() - 1


def test_autosave_and_the_result_open_in_ptypy(xray, ptypy, tmp_path):
    io = {"home": str(tmp_path), "rfile": "last.ptyr"}
    io["autosave"] = xray.u.Param(interval=2, rfile="dump%(iterations)d.ptyr")
    own = {"denoiser": lambda patch: patch}
    whole = xray.run(ENGINE | own | {"numiter": 3}, io=io)
    for name, ptycho in (("dump2", xray.run(ENGINE | own)), ("last", whole)):
        saved = ptypy.utils.load_from_ptyr(str(tmp_path / f"{name}.ptyr"), "obj")
        assert np.array_equal(saved.ravel(), xray.values(ptycho.obj))
    with h5py.File(tmp_path / "last.ptyr") as file:
        assert file["content/positions/Ss0G00"].shape == (16, 2)
        assert file["content/runtime/lorepie/e0/format_version"][()] == 3


@pytest.mark.parametrize("other", ["DM", "ML"])
@pytest.mark.parametrize("ours_first", [True, False])
def test_chaining_carries_the_estimate_on(xray, other, ours_first):
    ours = ENGINE | {"numiter": 6, "keep_phase": 0.1}
    theirs = {"name": other, "numiter": 6, "probe_support": None}
    first, second = (ours, theirs) if ours_first else (theirs, ours)
    chained, cold = xray.errors(xray.run(first, second)), xray.errors(xray.run(second))
    column = 1 if second["name"] == "ML" else 0
    assert chained[6, column] < 0.5 * cold[0, column]
    assert np.isfinite(chained).all()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"keep_phase": 0.0}, "keep_phase"),
        ({"amplitude_basis": "fourier"}, "amplitude_basis"),
        ({"object_step": -1.0}, "object_step"),
        ({"probe_step": "large"}, 'probe_step="auto"'),
        ({"keep_phase": "most"}, "keep_phase"),
        ({"merges": 0}, "merges"),
        ({"random_seed": -1}, "random_seed"),
        ({"keep": 0.1}, "no parameter keep"),
        ({"denoiser": lambda patch: patch, "keep_phase": 0.1}, "keep_phase"),
        ({"position_refinement": {"strat": 0}}, "position_refinement has no parameter strat"),
        ({"position_refinement": {"method": "Guess"}}, "Annealing or GridSearch"),
    ],
)
def test_bad_parameters_are_refused_by_name(xray, change, named):
    ptycho, engine = xray.build(), xray.u.Param()
    engine.update(ENGINE | change, Convert=True)
    with pytest.raises(InputError, match=named):
        ptycho.run(epars=engine)
    assert not ptycho.runtime.get("iter_info")


def test_models_that_cannot_work_are_refused_by_name(xray):
    scan = xray.scan()
    scan.coherence.update(energies=[1.0, 1.05], probe_dispersion="linear")
    with pytest.raises(InputError, match="probe_dispersion"):
        xray.run(ENGINE, scans=[scan])
    with pytest.raises(InputError, match="OPRModel"):
        xray.run(ENGINE, scans=[xray.scan("OPRModel")])


def test_a_diverged_result_is_not_saved(xray, tmp_path):
    engine = ENGINE | {"numiter": 30, "alpha": 80.0, "beta": 80.0}
    with pytest.raises(DivergenceError, match="Lower the object step"):
        xray.run(engine, io={"home": str(tmp_path), "rfile": "last.ptyr"})
    assert not list(tmp_path.iterdir())
