"""Results, checkpoints and a study folder that release 0.1.0 wrote. Never write them again.

`lorepie-0.1.0/` holds a run of the paper's method. `adaptive-0.1.0.tar.xz` holds a simulated scan,
the default method's result, its checkpoints with and without position refinement, and a study.
"""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from tables import table

from ptypy_lorepie import load_result, metrics
from ptypy_lorepie.cli import main
from ptypy_lorepie.preparation import probe

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore:.*tar archives:DeprecationWarning")


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    shutil.unpack_archive(HERE / "adaptive-0.1.0.tar.xz", tmp_path)
    monkeypatch.chdir(tmp_path)


def test_a_lorepie_result_opens():
    result = load_result(HERE / "lorepie-0.1.0" / "result.ptyr")
    assert result.probe.shape == (1, 16, 16) and result.positions.shape == (16, 2)
    assert result.pixel_size == pytest.approx(1.9687e-12 / (16 * 250e-6), rel=1e-4, abs=0)
    assert (result.settings["energy"], result.origins["rotation"]) == ("300keV", "given")
    assert result.errors.shape == (3, 3) and np.isfinite(result.phase).all()


def test_an_adaptive_result_opens_whole():
    result = load_result("fixed.ptyr")
    assert result.positions.shape == (121, 2) and result.errors.shape == (20, 3)
    assert result.settings["method"] == "adaptive" and result.provenance["data"] == "scan.npz"
    assert result.geometry["step"] == pytest.approx(1.2e-9, abs=0)
    assert result.report["gain"] == pytest.approx(0.787, abs=1e-3)


def test_a_lorepie_checkpoint_resumes(capsys):
    folder = HERE / "lorepie-0.1.0"
    shutil.copy(folder / "result.checkpoint", ".")
    assert main(["reconstruct", f"--settings={folder / 'run.toml'}", "-o=result", "--resume"]) == 0
    assert "Resuming after sweep 2" in capsys.readouterr().out
    resumed, stored = load_result("result.ptyr"), load_result(folder / "result.ptyr")
    assert np.array_equal(resumed.errors[:2], stored.errors[:2])
    np.testing.assert_allclose(resumed.obj, stored.obj, atol=0.05)


@pytest.mark.parametrize(
    ("name", "flags", "done"), [("fixed", [], 6), ("refined", ["--refine-positions"], 9)]
)
def test_an_adaptive_checkpoint_resumes(capsys, name, flags, done):
    Path(f"{name}.checkpoint").rename("out.checkpoint")
    with h5py.File("out.checkpoint") as file:
        errors = file["lorepie_checkpoint/state/errors"][()]
    assert main(["reconstruct", "--settings=scan.toml", "-o=out", "--resume", *flags]) == 0
    assert f"Resuming after sweep {done}" in capsys.readouterr().out
    resumed, stored = load_result("out.ptyr"), load_result("fixed.ptyr")
    assert len(resumed.errors) > done
    assert np.array_equal(resumed.errors[:done], errors)
    # The method may improve. The release's own image has a correlation of 0.996 with the truth.
    assert metrics.compare(stored, resumed).correlation > 0.99


def study(*more):
    flags = "--settings scan.toml --reference fixed.ptyr --factors 1 2 --no-tune --iterations 8"
    assert main(["study", "-o", "study", "--workers", "1", *flags.split(), *more]) == 0


@pytest.mark.parametrize("flags", [[], ["--metric=correlation"]])
def test_a_study_is_reported_again_from_its_stored_runs(capsys, monkeypatch, flags):
    made = probe.probe_from_frames
    # Neither a later version nor a better start probe may hide the runs.
    monkeypatch.setattr(probe, "probe_from_frames", lambda mean, *more: made(mean + 1, *more))
    monkeypatch.setattr("ptypy_lorepie.study.store.__version__", "99")
    then = {name: table(f"study/{name}") for name in ("results.csv", "trials.csv")}
    for name in then:
        Path("study", name).unlink()
    study(*flags)
    said = capsys.readouterr().out
    assert "Made 0 runs, and reused 6." in said and "Stored runs of version 0.1.0" in said
    assert ("goes on by correlation" in said) == (not flags)
    for name, rows in then.items():
        for old, new in zip(rows, table(f"study/{name}"), strict=True):
            assert old.items() <= new.items()
    assert "Adaptive reaches 0.992" in Path("study/report.html").read_text(encoding="utf-8")


def test_a_study_that_turns_to_validation_loses_nothing(capsys, monkeypatch):
    monkeypatch.setattr("ptypy_lorepie.study.publish.render", lambda figure, kind: b"")
    then = table("study/results.csv")
    study("--methods=epie", "--metric=validation")
    said = capsys.readouterr()
    assert "Made 2 runs, and reused 0." in said.out and "version-0.1.0" in said.err
    assert table("study/version-0.1.0/results.csv") == then
    study("--methods=epie")
    assert "reused 2." in capsys.readouterr().out
    assert all(float(row["validation"]) > 0 for row in table("study/results.csv"))
    study("--metric=correlation")
    assert "Made 0 runs, and reused 6." in capsys.readouterr().out


@pytest.fixture
def elsewhere(monkeypatch):
    """As on a processor where no digest comes out as it did. Nothing is drawn."""
    monkeypatch.setattr("ptypy_lorepie.compat.studies.format_one.data_digests", lambda _: ["other"])
    monkeypatch.setattr("ptypy_lorepie.study.publish.render", lambda figure, kind: b"")


def test_stored_runs_are_known_without_their_digests(capsys, elsewhere):
    # The first study replaces the table that tells which runs were made together.
    study("--methods=epie,epie_blur")
    assert "Made 0 runs, and reused 2." in capsys.readouterr().out
    study("--methods=adaptive")
    assert "Made 0 runs, and reused 2." in capsys.readouterr().out


@pytest.mark.parametrize(
    "flag", ["--defocus=3280nm", "--rotation=-30.2deg", "--seed=1", "--iterations=9", "frames"]
)
def test_runs_of_another_study_are_not_taken(capsys, elsewhere, flag):
    if flag == "frames":
        with np.load("scan.npz") as file:
            arrays = dict(file)
        frames = max(arrays.values(), key=np.size)
        frames[...] = np.random.default_rng(0).binomial(frames, 0.99)
        np.savez("scan.npz", **arrays)
    study("--metric=correlation", "--factors=2", *[flag] * (flag != "frames"))
    assert "Made 3 runs, and reused 0." in capsys.readouterr().out


def test_an_adaptive_run_that_the_table_does_not_list_is_not_taken(capsys, elsewhere):
    path = Path("study/trials.csv")
    lines = path.read_text().splitlines()
    path.write_text("\n".join(line for line in lines if not line.startswith("adaptive,2")))
    study()
    assert "Made 1 run, and reused 5." in capsys.readouterr().out
