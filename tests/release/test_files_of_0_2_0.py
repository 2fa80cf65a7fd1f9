"""Results, checkpoints and study folders that release 0.2.0 wrote. Never write them again.

`files-0.2.0.tar.xz` holds them, with their simulated scans. `NAME.toml` has the settings of
`NAME.checkpoint`, and `NAME.ptyr` is the result of the same run unbroken. `cut-disc-0.2.0.tar.xz`
holds two more.
"""

import re
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from tables import table

from ptypy_lorepie import load_result, metrics, simulate
from ptypy_lorepie.cleaning.loading import Converter
from ptypy_lorepie.cli import main
from ptypy_lorepie.pipeline.signals import StopRequest
from ptypy_lorepie.preparation import orientation, probe

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore:.*tar archives:DeprecationWarning")


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    shutil.unpack_archive(HERE / "files-0.2.0.tar.xz", tmp_path)
    monkeypatch.chdir(tmp_path)


def test_a_result_with_half_sets_opens_whole():
    result = load_result("halves.ptyr")
    assert result.positions.shape == (121, 2) and result.errors.shape == (24, 3)
    assert result.settings["half_sets"] and result.origins["rotation"] == "given"
    assert result.provenance["versions"]["ptypy-lorepie"] == "0.2.0"
    assert result.geometry["step"] == pytest.approx(0.9e-9, rel=1e-9, abs=0)
    assert result.report["gain"] == pytest.approx(0.878, abs=1e-3)
    assert result.validation.score == pytest.approx(0.572, abs=1e-3)
    halves = result.half_sets
    assert halves.resolution == pytest.approx(1.297e-9, rel=1e-3, abs=0) and halves.notes
    assert len(halves.frequency) == len(halves.correlation) == len(halves.threshold) > 0
    assert result.half_phases is result.unfiltered_phase is result.phase_noise is None
    assert len(result.notes) == 3 and result.notes[-1].endswith("That is sound.")


def test_a_thick_result_opens_whole():
    result = load_result("thick.ptyr")
    assert result.slices.shape == (2, 28, 28) and np.isfinite(result.phase).all()
    assert result.slice_thickness == pytest.approx(3.5e-9, rel=1e-9, abs=0)
    assert result.report["thickness"] == pytest.approx(7e-9, rel=1e-9, abs=0)
    np.testing.assert_allclose(result.obj, result.slices.prod(axis=0), atol=1e-5)


def test_a_result_that_is_not_sound_keeps_its_warning():
    result = load_result("shuffled.ptyr")
    assert result.validation.score == pytest.approx(-0.022, abs=1e-3)
    *_, faded, warning, verdict = result.notes
    assert "faded to 10%" in faded and verdict.endswith("That is not sound.")
    assert warning.startswith("Warning: The result predicts unseen frames no better")


def test_a_result_of_a_region_keeps_its_descan_and_blur():
    result = load_result("descan.ptyr")
    assert result.settings["region"] == "3:12,2:11" and result.report["blur_px"] == 0.7
    assert (result.geometry["descan_slow_y_px"], result.geometry["descan_fast_x_px"]) == (2, 1.5)
    with np.load("descan.npz") as file:
        frames = file["frames"][3:12, 2:11].reshape(81, 24, 24)
    assert metrics.validate(result, frames, result.positions).score > 0.5


def test_a_result_that_ptypy_saved_opens_whole():
    result = load_result("engine.ptyr")
    assert result.positions.shape == (121, 2) and result.errors.shape == (20, 3)
    assert result.validation.score == pytest.approx(0.624, abs=1e-3)
    assert result.notes[-1].endswith("That is sound.")
    assert metrics.compare(load_result("halves.ptyr"), result).correlation > 0.98


@pytest.mark.parametrize("name", ["halves", "thick", "shuffled", "descan", "engine"])
def test_a_result_loses_nothing_when_it_is_saved_again(name):
    result = load_result(f"{name}.ptyr")
    result.save("again.ptyr")
    again = load_result("again.ptyr")
    for field in ("obj", "probe", "slices", "errors"):
        assert np.array_equal(getattr(again, field), getattr(result, field)), field
    for field in ("settings", "geometry", "origins", "report", "notes"):
        assert getattr(again, field) == getattr(result, field), field


@pytest.mark.parametrize(
    ("name", "done", "chosen"),
    [
        # Stopped while frames were still held out.
        ("auto", 4, ["thickness"]),
        ("measured", 4, []),
        # Stopped after they were taken in.
        ("thick", 21, ["thickness"]),
        ("refined", 21, ["position_change_px"]),
        ("reduced", 77, ["blur_px", "background_fraction"]),
        # The paper's method, after its search.
        ("searched", 5, ["keep_amplitude", "keep_phase", "object_step", "probe_step"]),
    ],
)
def test_a_checkpoint_resumes(capsys, name, done, chosen):
    Path(f"{name}.checkpoint").rename("out.checkpoint")
    with h5py.File("out.checkpoint") as file:
        errors = file["lorepie_checkpoint/state/errors"][()]
    assert main(["reconstruct", f"--settings={name}.toml", "-o=out", "--resume"]) == 0
    assert f"Resuming after sweep {done}," in capsys.readouterr().out
    resumed, stored = load_result("out.ptyr"), load_result(f"{name}.ptyr")
    assert len(resumed.errors) > done
    assert np.array_equal(resumed.errors[:done], errors)
    assert np.shape(resumed.slices) == np.shape(stored.slices)
    assert resumed.origins.items() >= stored.origins.items()
    # The method may improve, so the rest need only be close.
    for key in chosen:
        assert resumed.report[key] == pytest.approx(stored.report[key], rel=0.1, abs=0), key
    assert resumed.validation.score == pytest.approx(stored.validation.score, abs=0.03)
    assert metrics.compare(stored, resumed).correlation > 0.99


@pytest.mark.parametrize("name", ["cut", "edge"], ids=["smaller window", "same window"])
def test_a_cut_disc_resumes_on_its_own_frames_time_and_again(capsys, monkeypatch, name):
    shutil.unpack_archive(HERE / "cut-disc-0.2.0.tar.xz")
    Path(f"{name}.checkpoint").rename("out.checkpoint")
    words = ["reconstruct", f"--settings={name}.toml", "-o=out", "--resume"]
    with monkeypatch.context() as patch:
        patch.setattr(StopRequest, "agreed", lambda *_: signal.SIGTERM)
        assert main(words) == 143
    assert main(words) == 0
    assert re.findall(r"Resuming after sweep (\d+)", capsys.readouterr().out) == ["4", "5"]
    resumed, stored = load_result("out.ptyr"), load_result(f"{name}.ptyr")
    assert "cut_disc_not_padded" in {each.code for each in resumed.findings}
    assert resumed.obj.shape == stored.obj.shape
    assert metrics.compare(stored, resumed).correlation > 0.99


STUDIES = {
    "study": ("--factors 1 2", 6),
    "measured_study": ("--factors 2 --reference independent", 3),
}


@pytest.fixture
def study(capsys, monkeypatch, request):
    """Run a stored study again, as a later version. It gives what was printed."""
    monkeypatch.setattr("ptypy_lorepie.study.store.__version__", "99")
    monkeypatch.setattr("ptypy_lorepie.study.publish.render", lambda figure, kind: b"")

    def study(name, *more):
        if name == "study":  # Its reference is the paper's.
            request.getfixturevalue("ptypy")
        flags = f"{STUDIES[name][0]} --reference-iterations 10 --no-tune --iterations 8".split()
        assert main(["study", "-o", name, f"--settings={name}.toml", *flags, *more]) == 0
        return capsys.readouterr().out

    return study


def change_the_start_probe(monkeypatch):
    made = probe.probe_from_frames
    monkeypatch.setattr(probe, "probe_from_frames", lambda mean, *more: made(mean + 1, *more))


def change_the_cleaning(monkeypatch):
    """Mend a pixel on the disc's rim in every frame. That also moves any measured geometry."""
    convert = Converter.convert

    def mended(*arguments):
        frames = convert(*arguments)
        frames[:, 16, 21] = frames[:, 17, 21]
        return frames

    monkeypatch.setattr(Converter, "convert", mended)


@pytest.mark.parametrize("change", [None, change_the_start_probe, change_the_cleaning])
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_is_reported_again_from_its_stored_runs(study, monkeypatch, name, change):
    if change:
        change(monkeypatch)
    then = {path: table(path) for path in Path(name).glob("*.csv")}
    for path in then:
        path.unlink()
    for _ in range(2):
        said = study(name)
        assert f"Made 0 runs, and reused {STUDIES[name][1]}." in said and "Reference, " not in said
        assert "Stored runs of version 0.2.0" in said
        assert ("prepared this scan a little differently" in said) == (
            change is change_the_cleaning
        )
    for path, rows in then.items():
        for old, new in zip(rows, table(path), strict=True):
            if change is change_the_cleaning:  # This is counted in the frames.
                assert float(new["fluence"]) == pytest.approx(float(old.pop("fluence")), rel=0.01)
            assert old.items() <= new.items()
    assert "Adaptive reaches 0.68" in Path(name, "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "other", ["--step=0.91nm", "--defocus=2um", "--probe-modes=2", "noise", "dose"]
)
def test_the_runs_of_another_scan_are_not_taken(study, monkeypatch, other):
    change_the_cleaning(monkeypatch)
    if other.startswith("--"):
        assert "Made 3 runs, and reused 0." in study("measured_study", other)
        return
    optics = {"scan_shape": (11, 11), "frame_size": 24, "step": "0.9nm", "rotation": "-30deg"}
    expected = simulate(**optics, fluence="60e/A2", noise=False).frames
    with np.load("thin.npz") as file:
        rng, frames = np.random.default_rng(1), file["frames"]
    frames = rng.poisson(expected) if other == "noise" else rng.binomial(frames, 0.9)
    np.savez("thin.npz", frames=frames.astype(np.uint8))
    assert "Made 3 runs, and reused 0." in study("measured_study")


@pytest.mark.parametrize(
    ("name", "sound"), [("halves", True), ("engine", True), ("shuffled", False)]
)
def test_the_notes_of_a_result_become_its_findings(name, sound):
    result = load_result(f"{name}.ptyr")
    assert result.sound is sound and result.findings[-1].code == "verdict"
    assert tuple(map(str, result.findings)) == result.notes


def resumed(name):
    Path(f"{name}.checkpoint").rename("out.checkpoint")
    return main(["reconstruct", f"--settings={name}.toml", "-o=out", "--resume"])


def test_a_checkpoint_keeps_its_geometry_when_the_calibration_changes(monkeypatch):
    calibrate = orientation.calibrate

    def improved(*arguments):
        found, findings = calibrate(*arguments)
        return found.with_values("measured", rotation=found.rotation + 0.02, coma=1e-6), findings

    monkeypatch.setattr(orientation, "calibrate", improved)
    assert resumed("measured") == 0
    now, then = (load_result(f"{name}.ptyr").geometry for name in ("out", "measured"))
    assert now["rotation"] == pytest.approx(then["rotation"], abs=1e-9) and "coma" not in now


@pytest.mark.parametrize("change", ["a few counts", "less dose", "another scan"])
def test_a_checkpoint_knows_its_frames_though_they_are_cleaned_otherwise(capsys, change):
    data = re.search(r'data = "(.*)"', Path("refined.toml").read_text())[1]
    with np.load(data) as file:
        arrays = dict(file)
    frames = max(arrays.values(), key=np.size)
    if change == "a few counts":
        frames[0, :, 0, 0] += 1
    elif change == "less dose":
        frames[...] = np.random.default_rng(0).binomial(frames, 0.3)
    else:
        frames[...] = frames[::-1, ::-1].copy()
    np.savez(data, **arrays)
    assert resumed("refined") == (0 if change == "a few counts" else 2)
    said = "The frames differ" if change == "a few counts" else "other counts"
    assert said in capsys.readouterr().err
