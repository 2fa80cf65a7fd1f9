import os
import shutil
import signal
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

from ptypy_lorepie import InputError, load_result, reconstruct, simulate
from ptypy_lorepie.output.checkpoint import read_checkpoint
from ptypy_lorepie.pipeline import checkpoints, identity, job
from ptypy_lorepie.pipeline.solve import Run
from ptypy_lorepie.preparation import detector
from ptypy_lorepie.preparation.reduction import Reduction
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.settings.schema import OPTIONS

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.fixture
def after_sweep(monkeypatch):
    """Have something happen once, when a run has done so many sweeps."""
    events, sweep = {}, Run.sweep

    def watched(run):
        sweep(run)
        events.pop(len(run.errors), lambda: None)()

    monkeypatch.setattr(Run, "sweep", watched)
    return events


@pytest.fixture
def run(simulation, scan, tmp_path):
    def run(frames=simulation.frames, **changes):
        keywords = {"output": tmp_path / "out.ptyr", "progress": False} | scan.keywords | changes
        return reconstruct(frames, **keywords)

    return run


@pytest.fixture
def interrupt(run, after_sweep, tmp_path):
    def interrupt(sweeps=2, **changes):
        after_sweep[sweeps] = lambda: signal.raise_signal(signal.SIGINT)
        with pytest.raises(KeyboardInterrupt, match=f"after sweep {sweeps}.*--resume"):
            run(**changes)
        return tmp_path / "out.checkpoint"

    return interrupt


@pytest.mark.parametrize(
    "changes",
    [
        {"workers": 2, "probe_modes": 2},
        {"method": "adaptive", "iterations": 12, "workers": 2},
        {"method": "epie", "refine_positions": True, "iterations": 16},
        {"method": "adaptive", "refine_positions": True, "iterations": 16},
    ],
    ids=str,
)
def test_ctrl_c_saves_and_resume_gives_the_same_bits(run, interrupt, after_sweep, changes):
    whole = run(output=None, **changes)
    handler = signal.getsignal(signal.SIGINT)
    path = interrupt(len(whole.errors) - 2, **changes)
    assert list(path.parent.iterdir()) == [path] and signal.getsignal(signal.SIGINT) is handler

    after_sweep[1] = lambda: pytest.fail("it started again")
    resumed = run(resume=True, **changes)
    for name in ("obj", "probe", "positions", "errors"):
        assert np.array_equal(getattr(resumed, name), getattr(whole, name)), name
    assert resumed.report == whole.report and not path.exists()


def test_sigterm_saves_and_exits_with_its_status(lorepie, scan, after_sweep, tmp_path):
    after_sweep[3] = lambda: signal.raise_signal(signal.SIGTERM)
    ran = lorepie("reconstruct", *scan.arguments, "-o", "out.ptyr")
    assert ran.status == 143 and "Add --resume" in ran.err and "Traceback" not in ran.err
    assert len(read_checkpoint(tmp_path / "out.checkpoint").snapshot.errors) == 3


def test_resume_after_kill_9(python, lorepie, scan, run, tmp_path):
    arguments = ["reconstruct", *scan.arguments, "-o", "out.ptyr", "--iterations", 40]
    process = python("-m", "ptypy_lorepie", *arguments, "--checkpoint-every", 1)
    while not (tmp_path / "out.checkpoint").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    process.kill()
    process.communicate()
    (tmp_path / f".out.{process.pid}.part.checkpoint").write_text("cut off")

    ran = lorepie(*arguments, "--resume")
    assert "Resuming after sweep" in ran.out
    assert np.array_equal(load_result("out.ptyr").obj, run(output=None, iterations=40).obj)
    assert {path.name for path in tmp_path.iterdir()} == {"out.ptyr", "out.png", "out_phase.tif"}


@pytest.mark.parametrize(
    ("every", "interval", "sweeps"), [(2, 60, 2), (None, 0, 3), (None, 600, None), (0, 0, None)]
)
def test_when_checkpoints_are_written(
    run, after_sweep, monkeypatch, tmp_path, every, interval, sweeps
):
    monkeypatch.setattr(checkpoints, "_INTERVAL_S", interval)
    monkeypatch.setattr(checkpoints, "_MOST_TIME_SAVING", np.inf)
    after_sweep[4] = lambda: 1 / 0
    with pytest.raises(ZeroDivisionError):
        run(checkpoint_every=every)
    path = tmp_path / "out.checkpoint"
    assert (len(read_checkpoint(path).snapshot.errors) if path.exists() else None) == sweeps


def test_other_settings_or_data_are_refused_by_name(run, interrupt, simulation):
    mask = np.arange(32 * 32).reshape(32, 32) != 5
    path = interrupt(mask=mask)
    before = path.read_bytes()
    one_more_count = simulation.frames.copy()
    one_more_count[3, 3, 16, 16] += 1
    for changes, message in [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"iterations": 9}, "iterations was 4 and is now 9"),
        ({"method": "epie"}, r": method was lorepie and is now epie\."),
        ({"defocus": "3um"}, "defocus was 3250nm and is now 3um"),
        ({"workers": 2}, "workers was 1 and is now 2"),
        ({"mask": None}, "mask was given and is now not given"),
        ({"mask": mask.T}, "--mask has changed"),
        ({"frames": one_more_count}, "other counts"),
        ({"frames": simulation.frames[:7]}, "were 64 .* are now 56"),
    ]:
        with pytest.raises(InputError, match=message):
            run(resume=True, **{"mask": mask} | changes)
    assert path.read_bytes() == before
    assert len(run(resume=True, mask=mask, defocus="32500A", checkpoint_every=7).errors) == 4


def test_an_unfinished_run_is_not_lost_by_accident(run, interrupt):
    interrupt()
    with pytest.raises(InputError, match=r"unfinished run.*--resume.*--overwrite"):
        run()
    assert run(overwrite=True, seed=3).settings["seed"] == 3


def test_resume_without_a_checkpoint_starts_and_says_so(run, saved, capsys):
    assert np.array_equal(run(resume=True).obj, saved.result.obj)
    assert "starting at sweep 1" in capsys.readouterr().err


def test_damaged_and_newer_checkpoints_are_refused(run, interrupt):
    path = interrupt()
    content = bytearray(path.read_bytes())
    with h5py.File(path, "r+") as file:
        del file["lorepie_checkpoint/state/method/first_error"]
    with pytest.raises(InputError, match="does not fit"):
        run(resume=True)
    with h5py.File(path, "r+") as file:
        inside_object = file["lorepie_checkpoint/state/obj"].id.get_chunk_info(0).byte_offset + 9
        file["lorepie_checkpoint/format_version"][()] = 4
    with pytest.raises(InputError, match="format version 4"):
        run(resume=True)
    content[inside_object] ^= 1
    for damaged in (content, content[:3000]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"damaged.*--overwrite"):
            run(resume=True)


def test_a_full_disk_leaves_the_last_good_files(run, interrupt, after_sweep, saved, capsys):
    import resource

    checkpoint = interrupt(1)
    result = Path(shutil.copy(saved.path, checkpoint.parent))
    before = {path: path.read_bytes() for path in (checkpoint, result)}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # Writes fail partway through, as on a full disk.
    after_sweep[2] = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot be written"):
            run(resume=True, overwrite=True, checkpoint_every=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "The run goes on" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in checkpoint.parent.iterdir()} == before


def test_a_default_worker_count_that_differs_is_refused(run, interrupt):
    interrupt(workers=3)
    with pytest.raises(InputError, match=r"workers was 3 and is now [12]"):
        run(resume=True, workers=None)


@pytest.mark.parametrize("began_reduced", [True, False])
def test_a_run_resumes_on_the_frames_that_it_began_with(run, interrupt, monkeypatch, began_reduced):
    reductions = [Reduction(32, 16, 2) if began_reduced else None]
    monkeypatch.setattr(job, "reduction_for", lambda *_: reductions[-1])
    changes = {"method": "adaptive", "iterations": 6}
    unbroken = run(output=None, **changes)
    interrupt(**changes)
    reductions.append(None if began_reduced else Reduction(32, 16, 2))
    resumed = run(resume=True, **changes)
    assert np.array_equal(resumed.obj, unbroken.obj)
    assert any("16 x 16" in note for note in resumed.notes) == began_reduced


@pytest.fixture(scope="module")
def thick():
    """A crystal whose geometry and thickness are both left to be measured."""
    scan = simulate(
        specimen="crystal", thickness="12nm", scan_shape=(16, 16), frame_size=48, defocus="8nm",
        semiangle="21mrad", step="0.4A", fluence="1e5e/A2", rotation="20deg",
    )  # fmt: skip
    known = {name: scan.settings[name] for name in ("energy", "semiangle", "step", "rotation")}
    return scan.frames, known | {"thickness": "auto", "iterations": 6, "workers": 1}


def test_what_was_measured_is_stored_and_not_measured_again(
    thick, after_sweep, monkeypatch, tmp_path
):
    frames, settings = thick
    whole = reconstruct(frames, **settings, progress=False)
    assert whole.origins["defocus"] == "measured" and whole.report["thickness"] > 0
    after_sweep[3] = lambda: signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        reconstruct(frames, **settings, output=tmp_path / "out.ptyr", progress=False)
    for measure in ("preparation.orientation.calibrate", "pipeline.thickness.depth_of_the_middle"):
        monkeypatch.setattr(f"ptypy_lorepie.{measure}", lambda *_: pytest.fail("measured again"))
    resumed = reconstruct(frames, **settings, output=tmp_path / "out.ptyr", resume=True)
    assert np.array_equal(resumed.slices, whole.slices)
    for name in ("findings", "geometry", "origins", "report"):
        assert getattr(resumed, name) == getattr(whole, name), name


def test_a_later_version_resumes_though_it_cleans_otherwise_and_has_more_settings(
    run, interrupt, monkeypatch, capsys
):
    interrupt()
    clean, to_user = detector.clean_frames, Settings.to_user

    def cleaned_otherwise(*arguments):
        cleaned = clean(*arguments)
        cleaned.frames[:, 0] = 1
        return cleaned

    monkeypatch.setattr(detector, "clean_frames", cleaned_otherwise)
    monkeypatch.setattr(Settings, "to_user", lambda self: to_user(self) | {"tilt": "auto"})
    monkeypatch.setitem(OPTIONS, "tilt", OPTIONS["method"])
    monkeypatch.setattr(Settings, "tilt", None, raising=False)
    monkeypatch.setattr(identity, "_CLEANING", ("cleaning",))  # As if its code had changed.
    monkeypatch.setattr(checkpoints, "__version__", "99")
    assert len(run(resume=True, progress=True).errors) == 4
    said = capsys.readouterr()
    assert "Resuming after sweep 2" in said.out and "this is 99" in said.err


def test_a_file_that_states_another_geometry_is_refused(simulation, after_sweep, tmp_path):
    def run(step):
        with h5py.File(tmp_path / "scan.h5", "w") as file:
            file["frames"], file["metadata/step_size"] = simulation.frames, step
            file["metadata/step_size"].attrs["units"] = "nm"
        settings = {name: value for name, value in simulation.settings.items() if name != "step"}
        how = {"output": tmp_path / "out.ptyr", "resume": True, "method": "epie", "iterations": 3}
        return reconstruct(tmp_path / "scan.h5", **settings, **how, progress=False)

    after_sweep[1] = lambda: signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        run(1.2)
    with pytest.raises(InputError, match=r"step was 1\.2e-09 and is now 1\.3e-09"):
        run(1.3)


def test_one_count_beyond_the_sample_is_noticed(run, interrupt, simulation, monkeypatch):
    monkeypatch.setattr(identity, "_SAMPLE_PIXELS", 1)
    interrupt()
    frames = simulation.frames.copy()
    frames[3, 3, 16, 16] += 1
    with pytest.raises(InputError, match="other counts"):
        run(frames, resume=True)
