"""A night of scans, through the command and from Python."""

import csv
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import psutil
import pytest

from ptypy_lorepie import InputError, load_result, metrics, run_batch, simulate
from ptypy_lorepie.batch.workers import Workers
from ptypy_lorepie.findings import codes

OPTICS = {"energy": "300keV", "semiangle": "1.034mrad", "step": "3.125nm"}
SHORT = OPTICS | {"iterations": 8, "progress": False}
QUICK = [f"--{name}={value}" for name, value in OPTICS.items()]
QUICK += ["--method=epie", "--iterations=2", "--object-step=0.1", "--probe-step=0.01"]
QUICK += ["--rotation=20deg", "--no-transpose", "--defocus=6.5um"]
DEFOCI_UM = {"a": 5.5, "b": 6.5, "c": 7.5}
# Only a hang takes this long.
PATIENCE_S = 300


@cache
def field(seed=0, **changes):
    usual = {"scan_shape": (14, 14), "frame_size": 64, "fluence": "200e/A2", "rotation": "20deg"}
    return simulate(**usual | {"seed": seed, "step": "3.125nm", "detector_offset": 20} | changes)


def statuses(folder):
    with (folder / "scans.csv").open(newline="", encoding="utf-8-sig") as table:
        return {row["name"]: row["status"] for row in csv.DictReader(table)}


def written(folder):
    return {path.stem: path.stat().st_mtime_ns for path in folder.glob("micrographs/*.mrc")}


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    root = tmp_path_factory.mktemp("night")
    (root / "scans/later").mkdir(parents=True)
    for seed, (name, defocus) in enumerate(DEFOCI_UM.items()):
        np.save(root / f"scans/{name}.npy", field(seed, defocus=f"{defocus}um").frames)
    np.save(root / "scans/later/a.npy", field(3, rotation="55deg").frames)
    np.save(root / "scans/mirrored scan.npy", field(4, transpose=True).frames)
    np.save(root / "scans/empty.npy", field(specimen="empty").frames)
    (root / "scans/cut.npy").write_bytes((root / "scans/a.npy").read_bytes()[:100_000])
    outcomes = run_batch(root / "scans", root / "out", workers=2, **SHORT)
    return root, {each.name: each for each in outcomes}


@pytest.fixture
def start(tmp_path):
    """Start the command in a group of its own, as a terminal does. Nothing outlives the test."""
    started = []

    def command(*words, launcher=()):
        line = [*launcher, sys.executable, "-m", "ptypy_lorepie", "batch", *map(str, words)]
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        started.append(
            subprocess.Popen(line, cwd=tmp_path, text=True, start_new_session=True, **pipes)
        )
        return started[-1]

    yield command
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        for stream in (process.stdin, process.stdout, process.stderr):
            stream.close()


def test_each_scan_gets_its_status_and_a_bad_one_its_reason(night):
    root, outcomes = night
    sound = dict.fromkeys([*DEFOCI_UM, "later_a"], "sound")
    expected = sound | {"mirrored_scan": "unsound", "empty": "unsound", "cut": "refused"}
    assert statuses(root / "out") == {n: each.status for n, each in outcomes.items()} == expected
    assert "cut.npy" in outcomes["cut"].findings[0].message
    assert codes(outcomes["empty"].findings) == {"empty_field"}
    star = (root / "out/micrographs.star").read_text()
    assert {name for name in expected if f"micrographs/{name}.mrc" in star} == set(sound)
    assert "results/empty" not in (root / "out/report.html").read_text(encoding="utf-8")


def test_the_microscope_is_shared_and_the_defocus_is_each_scans_own(night):
    root, outcomes = night
    results = [load_result(root / f"out/results/{name}.ptyr") for name in DEFOCI_UM]
    for name in ("rotation", "detector_pixel", "detector_offset"):
        assert len({each.geometry[name] for each in results}) == 1
    assert np.degrees(results[0].geometry["rotation"]) == pytest.approx(20, abs=0.5)
    assert results[0].geometry["detector_offset"] == pytest.approx(20, abs=0.5)
    assert results[0].origins["rotation"] == "measured"
    assert "detector_offset" not in results[0].settings
    for seed, (name, defocus) in enumerate(DEFOCI_UM.items()):
        assert outcomes[name].defocus == pytest.approx(defocus * 1e-6, rel=0.04)
        truth = field(seed, defocus=f"{defocus}um")
        assert outcomes[name].counts == pytest.approx(
            (truth.frames - 20.0).sum(axis=(2, 3)).mean(), rel=0.02
        )
        assert metrics.compare(truth, results[seed]).correlation > 0.85


def test_a_scan_that_disagrees_is_named_and_gets_its_own_geometry(night):
    root, outcomes = night
    (turned,) = (e for e in outcomes["later_a"].findings if e.code == "differs_from_batch")
    shown = np.degrees([turned.values["own"], turned.values["usual"]])
    assert shown == pytest.approx([55, 20], abs=1)
    result = load_result(root / "out/results/later_a.ptyr")
    assert metrics.compare(field(3, rotation="55deg"), result).correlation > 0.85
    assert "mirrored_against_batch" in codes(outcomes["mirrored_scan"].findings)


def test_a_second_run_does_what_is_new_changed_or_lost_also_after_a_move(night, tmp_path):
    root = shutil.copytree(night[0] / "out", tmp_path / "out").parent
    (night[0] / "scans").rename(root / "scans")
    try:
        before = written(root / "out")
        shutil.copy(root / "scans/b.npy", root / "scans/new.npy")
        os.utime(root / "scans/b.npy")
        (root / "out/denoised/c.mrc").unlink()
        again = run_batch(root / "scans", root / "out", workers=1, **SHORT)
    finally:
        (root / "scans").rename(night[0] / "scans")
    done = {name for name, moment in written(root / "out").items() if before.get(name) != moment}
    # A scan that has moved and changed cannot be told from a new one.
    assert done == {"new", "scans_b", "c"}
    assert len(again) == 8


def test_what_cannot_work_is_refused_before_anything_is_written(tmp_path):
    scan, out = tmp_path / "out/micrographs/scan.npy", tmp_path / "out"
    scan.parent.mkdir(parents=True)
    np.save(scan, np.ones((2, 2, 8, 8)))
    np.save(tmp_path / "other.npy", np.ones((2, 2, 8, 8)))
    (tmp_path / "nothing").mkdir()
    for scans, options, words in (
        (scan, {"overwrite": True}, "not even --overwrite replaces an input"),
        (tmp_path / "other.npy", {"mask": scan}, "would put the input"),
        (tmp_path / "other.npy", {}, "is no batch's"),
        (tmp_path / "missing", {}, "does not exist"),
        (tmp_path / "nothing", {}, "holds no scans"),
        (np.ones((2, 2, 8, 8)), {}, "takes files or folders"),
        (scan, {"pixel_size": "4"}, "unit"),
        (scan, {"wacth": True}, "watch"),
    ):
        with pytest.raises(InputError, match=words):
            run_batch(scans, out, **OPTICS, **options)
    assert sorted(out.rglob("*")) == [scan.parent, scan]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_it_survives_the_death_of_a_worker_and_its_own(start, tmp_path):
    for seed in range(4):
        np.save(tmp_path / f"{seed}.npy", field().frames)
    (tmp_path / "cut.npy").write_bytes(b"\x93NUMPY")
    words, out = [".", "-o", "out", *QUICK, "--workers=1"], tmp_path / "out"
    first = start(*words)
    for line in first.stdout:
        if ": sound" in line:
            break
    for child in psutil.Process(first.pid).children():
        if "resource_tracker" not in " ".join(child.cmdline()):
            child.kill()
    assert any(": sound" in line for line in first.stdout)
    family = psutil.Process(first.pid).children()
    first.kill()
    assert not psutil.wait_procs(family, PATIENCE_S, lambda _: None)[1] or all(
        each.status() == psutil.STATUS_ZOMBIE for each in family if each.is_running()
    )
    kept = {
        name: at for name, at in written(out).items() if (out / f"records/{name}.json").exists()
    }
    second = start(*words)
    _, errors = second.communicate(timeout=PATIENCE_S)
    assert second.returncode == 3 and "Traceback" not in errors
    assert statuses(out) == dict.fromkeys("0123", "sound") | {"cut": "refused"}
    assert len(kept) >= 2 and kept.items() <= written(out).items()


def test_ranks_take_whole_scans(start, tmp_path, mpiexec):
    for seed in range(3):
        np.save(tmp_path / f"{seed}.npy", field().frames)
    np.save(tmp_path / "dark.npy", np.full((12, 64, 64), 20.0))
    job = start(".", "-o", "out", "--dark=dark.npy", *QUICK, launcher=[mpiexec, "-n", "2"])
    job.wait(PATIENCE_S)
    assert job.returncode == 0 and job.stdout.read().count("Scans: 3 sound.") == 1, (
        job.stderr.read()
    )
    results = [load_result(path) for path in (tmp_path / "out/results").glob("*.ptyr")]
    assert [each.provenance["ranks"] for each in results] == [1, 1, 1]
    assert all(np.array_equal(each.obj, results[0].obj) for each in results)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_the_watch_takes_each_scan_once_it_is_whole_and_ends_on_ctrl_c(start, tmp_path):
    np.save(tmp_path / "frames.npy", field().frames.astype(np.uint16))
    (night := tmp_path / "night").mkdir()
    watch = start("night", "-o", "night/out", *QUICK, "--watch", "--workers=2")
    assert "Watching" in watch.stdout.readline()
    script, out = Path(__file__).parents[1] / "slow_writer.py", night / "out"
    targets = {"merlin": "m.mib", "hdf5": "h.h5", "dectris": "d_master.h5"}
    writers = [
        subprocess.Popen(
            [sys.executable, script, kind, tmp_path / "frames.npy", night / name, "--pause=-1"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for kind, name in targets.items()
    ]
    # Halfway they pause, for as long as it takes another scan to come and be done.
    for writer in writers:
        for _ in range(7):
            print(file=writer.stdin, flush=True)
            writer.stdout.readline()
    shutil.copy(tmp_path / "frames.npy", night / "whole.npy")
    until(lambda: (out / "scans.csv").exists() and statuses(out))
    assert statuses(out) == {"whole": "sound"}
    for writer in writers:
        writer.communicate("\n" * 100, timeout=PATIENCE_S)
        assert writer.returncode == 0
    until(lambda: len(statuses(out)) == 4)
    os.killpg(watch.pid, signal.SIGINT)
    said, errors = watch.communicate(timeout=PATIENCE_S)
    assert watch.returncode == 0 and "Traceback" not in errors and "4 sound" in said
    results = [load_result(path) for path in out.glob("results/*.ptyr")]
    assert len(results) == 4 and all(len(each.positions) == 14 * 14 for each in results)
    assert "Watching for more" not in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("room", "waiting", "threads"),
    [(100, 20, [1] * 8), (25, 20, [4, 4]), (100, 2, [4, 4]), (5, 9, [8])],
)
def test_cores_take_whole_scans_as_far_as_memory_allows(room, waiting, threads):
    workers, given = Workers([None] * 8, 8, room), []
    while waiting and (count := workers.threads_for(10, waiting)):
        workers.running[object()] = None, None, 10, count
        given.append(count)
        waiting -= 1
    assert given == threads
