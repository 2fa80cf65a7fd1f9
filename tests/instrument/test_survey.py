"""The experiment that a run finds for itself, against the simulator's own flaws."""

import json
import signal
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie import InputError, load_result, metrics, reconstruct, simulate
from ptypy_lorepie.findings import codes
from ptypy_lorepie.model.prediction import predict
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.pipeline.solve import Run
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.solver import regridding
from ptypy_lorepie.solver.survey.steps import Steps
from ptypy_lorepie.solver.terms.depth import Thickness, Tilt

CRYSTAL = {"specimen": "crystal", "semiangle": "21mrad", "step": "0.7A", "defocus": "6nm"}
CRYSTAL |= {"scan_shape": (18, 18), "frame_size": 48, "fluence": "5e4e/A2", "rotation": "20deg"}
TILTED = {"thickness": "10nm", "tilt": "9mrad,-12mrad"}
ASTRAY = {"row_offsets": "0.2A", "scale_error": 0.1}
FOUND = {"thickness_measured", "tilt_measured", "source_measured", "drift_measured"}
FOUND |= {"rows_measured", "jump_measured", "positions_freed", "scale_refined"}


@cache
def flawed(**flaws):
    return simulate(**CRYSTAL | flaws)


def known(scan):
    return {name: scan.settings[name] for name in ("energy", "semiangle", "step")}


@cache
def blind(**flaws):
    return run(flawed(**flaws))


def run(scan, **settings):
    return reconstruct(scan.frames, **known(scan) | settings, workers=1, progress=False)


def found(result, code):
    (finding,) = (each for each in result.findings if each.code == code)
    return finding.values


def misplacement(result, scan):
    errors = result.positions - scan.positions
    return np.sqrt(np.mean((errors - errors.mean(axis=0)) ** 2))


def test_a_flawless_scan_gets_no_term_and_keeps_its_grid():
    result = blind()
    assert not codes(result.findings) & FOUND and result.sound
    ready = prepare(flawed().frames, Settings.from_user(**known(flawed())))
    assert np.array_equal(result.positions, ready.positions)
    assert result.obj.shape == ready.object_shape and result.pixel_size == ready.pixel_size


def begun(scan, sweeps, **settings):
    settings = Settings.from_user(**scan.settings | settings)
    started = Run(prepare(scan.frames, settings), settings, WorkerPool(), survey=False)
    for _ in range(sweeps):
        started.sweep()
    return started


def test_an_emptied_object_tells_nothing_of_the_aberrations():
    started = begun(flawed(), 11)
    assert "aberration_error_rad" in started.method.report()
    for amplitude in np.linspace(0.9, 1, 12):  # Each has another rounding error.
        started.scan.obj[:] = amplitude
        started.method.go_on_from([started.scan], WorkerPool())
        started.sweep()
        assert "aberration_error_rad" not in started.method.report()


def test_a_tilt_goes_when_the_thickness_does():
    scan, pool = begun(flawed(), 10).scan, WorkerPool()
    scan = Tilt().at(Thickness().at(scan, np.array([0.2]), pool), np.array([2.0, 0.0]), pool)
    held_out = np.arange(len(scan.frames)) % 5 == 0
    thin = Steps(scan, held_out, pool, subpixel=True, is_settled=False).taken(most_slices=8)
    assert thin.slices == 1 and "tilt" not in thin.instrument.terms


def test_thickness_and_tilt():
    result = blind(**TILTED)
    assert codes(result.findings) & FOUND == {"thickness_measured", "tilt_measured"}
    thickness, tilt = found(result, "thickness_measured"), found(result, "tilt_measured")
    assert abs(thickness["thickness"] - 10e-9) < 2 * thickness["error"] < 2e-9
    assert np.abs(np.subtract(tilt["tilt"], (9e-3, -12e-3))).max() < 2 * tilt["error"] < 2e-3
    assert metrics.compare(flawed(**TILTED), result).correlation > 0.98


def test_a_given_tilt_is_used_and_one_that_is_off_is_named():
    scan = flawed(**TILTED)
    told, upright = (run(scan, thickness="10nm", tilt=tilt) for tilt in (TILTED["tilt"], "off"))
    assert (told.report["tilt_y"], told.report["tilt_x"]) == pytest.approx((9e-3, -12e-3))
    assert "tilt_left" in codes(upright.findings) - codes(told.findings)
    right, smeared = (metrics.compare(scan, each).correlation for each in (told, upright))
    assert right > 0.98 > smeared


def test_an_amorphous_specimen_gets_its_thickness_and_no_tilt():
    grain = np.random.default_rng(0).normal(size=(6, 130, 130))
    layers = 0.12 * (grain + np.roll(grain, 1, 1) + np.roll(grain, 1, 2))
    scan = simulate(**CRYSTAL | {"specimen": layers, "thickness": "12nm"})
    result = run(scan, rotation="20deg")
    thickness = found(result, "thickness_measured")
    assert abs(thickness["thickness"] - 12e-9) < 2 * thickness["error"]
    assert codes(result.findings) & FOUND == {"thickness_measured"}


def test_the_negative_of_a_thick_crystal_is_turned_or_named():
    scan = flawed(thickness="12nm")
    settings = Settings.from_user(**known(scan))
    twin = Settings.from_user(**known(scan), rotation="200deg", defocus="-6nm")
    ready = prepare(scan.frames, twin)
    named = run(scan, rotation="200deg", defocus="-6nm")
    (advice,) = (each.remedy for each in named.findings if each.code == "negative_by_slices")
    assert named.sound is False and (advice["rotation"], advice["defocus"]) == ("20.0deg", "6nm")
    # As if the calibration had chosen the twin.
    ready.geometry.origins.update(rotation="measured", defocus="measured")
    turning = Run(ready, settings, WorkerPool())
    while not turning.finished:
        turning.sweep()
    result = turning.result()
    assert found(result, "sign_by_slices")["is_turned"] and result.sound
    assert np.degrees(result.geometry["rotation"]) == pytest.approx(20)
    assert metrics.compare(scan, result).correlation > 0.98


def test_a_source():
    result = blind(source_size="0.5A", fluence="3e5e/A2")
    source = found(result, "source_measured")
    assert abs(source["size"] - 0.5e-10) < 2 * source["error"] < 0.2e-10
    assert len(result.probe) > 1 and result.report["source_size"] == source["size"]


@pytest.mark.parametrize(
    ("flaw", "code"),
    [
        ({"drift": "0.6A,-0.7A"}, "drift_measured"),
        ({"row_offsets": "0.2A"}, "rows_measured"),
        ({"jump": "0.7A,0.6A", "jump_at": 0.42}, "jump_measured"),
        ({"position_errors": "0.2A"}, "positions_freed"),
    ],
)
def test_each_kind_of_drift_is_told_from_the_others(flaw, code):
    scan, result = flawed(**flaw), blind(**flaw)
    assert code in codes(result.findings)
    # Rows that are astray have a trend by chance.
    assert codes(result.findings) & FOUND <= {code, "drift_measured"}
    held = run(scan, drift="off")
    assert "drift_left" in codes(held.findings) and not codes(held.findings) & FOUND
    assert misplacement(result, scan) < 0.5 * misplacement(held, scan)


def test_a_jump_is_placed_at_its_frame():
    assert found(blind(jump="0.7A,0.6A", jump_at=0.42), "jump_measured")["frame"] == 136


def test_a_given_drift_moves_the_positions():
    scan = flawed(drift="0.6A,-0.7A")
    result = run(scan, drift="0.6A,-0.7A", rotation="20deg", iterations=2)
    assert misplacement(result, scan) < 1e-15


def test_the_step_is_kept_and_the_detector_pixel_refined():
    scan, result = flawed(scale_error=0.1), blind(scale_error=0.1)
    scale = found(result, "scale_refined")
    assert abs(scale["factor"] - 1 / 1.1) < 2 * scale["error"] < 0.04
    assert result.pixel_size == pytest.approx(scan.pixel_size, rel=0.025)
    assert np.linalg.norm(result.positions[1] - result.positions[0]) == pytest.approx(0.7e-10)
    assert result.geometry["semiangle"] == pytest.approx(21e-3, rel=0.025)


def test_a_given_detector_pixel_is_kept_with_a_warning():
    scan = flawed(scale_error=0.1)
    result = run(scan, detector_pixel=scan.settings["detector_pixel"])
    assert found(result, "scale_contradicted")["factor"] < 0.97
    assert result.pixel_size == pytest.approx(scan.pixel_size / 1.1, rel=1e-3)


@pytest.mark.parametrize("flaws", [TILTED, ASTRAY, {"position_errors": "0.2A"}])
def test_a_stopped_survey_resumes_to_the_same_bits(flaws, tmp_path, monkeypatch):
    whole, sweep = blind(**flaws), Run.sweep
    stops = [20, len(whole.errors) - 12]

    def stopping(self):
        sweep(self)
        if len(self.errors) in stops:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Run, "sweep", stopping)
    for resume in (False, True):
        with pytest.raises(KeyboardInterrupt):
            run(flawed(**flaws), output=tmp_path / "out.ptyr", resume=resume)
    run(flawed(**flaws), output=tmp_path / "out.ptyr", resume=True)
    resumed = load_result(tmp_path / "out.ptyr")
    assert np.array_equal(resumed.obj, whole.obj) and resumed.findings == whole.findings
    np.testing.assert_allclose(resumed.positions, whole.positions, rtol=0, atol=1e-20)
    assert resumed.pixel_size == pytest.approx(whole.pixel_size, rel=1e-12)


@pytest.mark.parametrize("flaws", [TILTED, ASTRAY, {"jump": "0.7A,0.6A", "jump_at": 0.42}])
def test_two_ranks_find_what_one_finds(flaws, mpiexec, tmp_path):
    scan, alone = flawed(**flaws), blind(**flaws)
    np.save(tmp_path / "scan.npy", scan.frames)
    flags = [f"--{name}={value}" for name, value in known(scan).items()]
    command = [sys.executable, "-m", "ptypy_lorepie", "reconstruct", "scan.npy", "-o=out", *flags]
    subprocess.run([mpiexec, "-n", "2", *command], cwd=tmp_path, check=True, timeout=300)
    shared = load_result(tmp_path / "out.ptyr")
    assert codes(shared.findings) & FOUND == codes(alone.findings) & FOUND
    assert np.abs(shared.positions - alone.positions).max() < 0.1 * alone.pixel_size
    assert shared.pixel_size == pytest.approx(alone.pixel_size, rel=2e-3)
    for name in {"thickness", "tilt_y", "tilt_x"} & alone.report.keys():
        assert shared.report[name] == pytest.approx(alone.report[name], rel=0.01), name


def test_a_stored_result_predicts_with_what_was_found(tmp_path):
    scan, result = flawed(**TILTED), blind(**TILTED)
    result.save(tmp_path / "out.ptyr")
    frames, least = scan.frames.reshape(-1, 48, 48), result.validation.score - 0.02
    assert (
        metrics.validate(load_result(tmp_path / "out.ptyr"), frames, result.positions).score > least
    )


def test_a_reduced_run_gives_what_was_found_on_the_full_grid():
    optics = {"scan_shape": (20, 20), "frame_size": 128, "step": "3nm", "defocus": "5um"}
    scan = simulate(**optics, fluence="100e/A2", row_offsets="0.5nm", detector_blur=1.5)
    result = run(scan, reduce=True, half_sets=True)
    assert {"frames_reduced", "rows_measured"} <= codes(result.findings)
    assert metrics.compare(scan, result).correlation > 0.95 and result.half_sets.resolution


def test_the_twin_of_a_thin_specimen_gives_the_same_frames():
    scan = flawed(coma="300nm", coma_angle="30deg", descan=(1, 0, 0, 2))
    told = scan.settings | {"coma": "300nm", "coma_angle": "30deg", "descan": (1, 0, 0, 2)}
    start = prepare(scan.frames, Settings.from_user(**told)).start()
    start.obj[:] = np.exp(0.3j * np.random.default_rng(0).normal(size=start.obj.shape))
    start.probe[:, 0] = start.probe[:, :, 0] = 0  # These have no partner in an even window.
    own, twin = (predict(each, False) for each in (start, regridding.twin(start, WorkerPool())))
    assert np.linalg.norm(twin - own) < 1e-3 * np.linalg.norm(own - own.mean(axis=0))


@given(st.floats(-3, 3), st.floats(0.85, 1.15))
def test_a_map_keeps_the_object_under_each_position(angle, zoom):
    start = _ramp()
    matrix = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    mapped = regridding.mapped(start, matrix, WorkerPool(), zoom)
    before, after = (each.origin + each.centres_px * each.pixel_size for each in (start, mapped))
    np.testing.assert_allclose(after, before @ matrix.T, rtol=0, atol=1e-20)
    under = mapped.obj[0][tuple(mapped.centres_px.round().astype(int).T)]
    assert np.abs(under - start.centres_px @ [1, 1j]).max() < 0.71 / zoom + 0.01
    assert mapped.corners().min() >= 0
    assert (mapped.corners().max(axis=0) + 48 <= mapped.obj.shape[1:]).all()


@cache
def _ramp():
    """A scan whose object holds each pixel's own place."""
    start = prepare(flawed().frames, Settings.from_user(**flawed().settings)).start()
    start.obj[0] = np.tensordot([1, 1j], np.indices(start.obj.shape[1:]), 1)
    return start


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"tilt": "8mrad"}, "two angles"),
        ({"tilt": "8,6mrad,1mrad,2mrad"}, "two angles"),
        ({"tilt": "8deg,6deg"}, "limit"),
        ({"drift": "2A,3"}, "no unit"),
        ({"source_size": "-1A"}, "above zero"),
        ({"drift": "2A,3A", "method": "epie"}, "cannot use drift"),
    ],
)
def test_bad_settings_are_refused_in_words(settings, words):
    with pytest.raises(InputError, match=words):
        Settings.from_user(**settings).for_method()


@pytest.mark.parametrize("value", ["off", False, None])
def test_settings_are_written_as_they_are_read(value):
    given = {
        "thickness": "12nm",
        "tilt": "8mrad,-6mrad",
        "drift": ("2A", "3A"),
        "source_size": "1A",
    }
    settings = Settings.from_user(**(given if value is None else dict.fromkeys(given, value)))
    again = Settings.from_user(**json.loads(json.dumps(settings.to_user())))
    assert all(again.value(name) == settings.value(name) is not None for name in given)
