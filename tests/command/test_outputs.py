"""Nothing is lost: no input, no other run's result, and no warning."""

import errno
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

from ptypy_lorepie import InputError, load_result, reconstruct, run_study
from ptypy_lorepie.atomic import write_all
from ptypy_lorepie.findings import Finding, carried, kept_on_error
from ptypy_lorepie.output.lock import locked

posix = pytest.mark.skipif(os.name != "posix", reason="needs links and lockf")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def inputs(lorepie, scan, saved, simulation, tmp_path):
    os.environ["HOME"] = str(tmp_path)
    shutil.copy(scan.path, "scan.npy")
    shutil.copy(saved.path, "earlier.ptyr")
    Path("run.toml").write_text(scan.toml)
    Image.fromarray(np.full((32, 32), 255, np.uint8)).save("mask.png")
    shutil.copy("mask.png", "scan_inspect.png")
    Path("linked.png").symlink_to("mask.png")
    Path("here").symlink_to(".")
    os.link("mask.png", "twin.png")
    with h5py.File("part.h5", "w") as part, h5py.File("master.h5", "w") as master:
        part["data"] = simulation.frames
        master["data"] = h5py.ExternalLink("part.h5", "data")
    with h5py.File("aux.checkpoint", "w") as file:
        file["dark"] = np.zeros((32, 32))
    Path("frames").mkdir()
    for number in range(4):
        shutil.copy("mask.png", f"frames/f_{number}.png")


@posix
@pytest.mark.parametrize(
    "words",
    [
        "reconstruct scan.npy -o earlier.ptyr --probe earlier.ptyr",
        "reconstruct scan.npy -o here/earlier --object ~/earlier.ptyr",
        "reconstruct scan.npy -o mask.ptyr --mask linked.png",
        "reconstruct scan.npy -o linked.ptyr --mask frames/../mask.png",
        "reconstruct scan.npy -o twin.ptyr --gain mask.png",
        "reconstruct scan.npy -o aux.ptyr --dark aux.checkpoint:dark",
        "reconstruct scan.npy -o out.ptyr --settings run.toml --save-settings ~/run.toml",
        "reconstruct master.h5:data -o out.ptyr --save-settings part.h5",
        "reconstruct frames -o frames/f_3.ptyr",
        "reconstruct frames -o here/frames/f_4.ptyr",
        "reconstruct frames --dataset *.png -o frames/out.ptyr",
        "inspect scan.npy --mask linked.png -o mask.png",
        "inspect scan.npy --mask scan_inspect.png",
        "inspect frames -o frames/f_9.png",
    ],
)
def test_no_output_reaches_an_input(lorepie, inputs, tmp_path, words):
    before = contents(tmp_path)
    ran = lorepie(*words.split(), *["--overwrite"] * words.startswith("reconstruct"))
    assert ran.status == 2 and "the input" in ran.err
    assert contents(tmp_path) == before


@posix
def test_saving_a_result_spares_what_its_run_read(inputs, scan):
    result = reconstruct("scan.npy", mask="mask.png", progress=False, **scan.keywords)
    with pytest.raises(InputError, match=r"input mask\.png.*--mask"):
        result.save("mask.ptyr", overwrite=True)


def test_every_rank_of_a_script_may_save_one_result(saved, tmp_path):
    with locked(tmp_path / ".out.lock", Path()):
        saved.result.save(tmp_path / "out.ptyr", overwrite=True)
    assert np.array_equal(load_result(tmp_path / "out.ptyr").obj, saved.result.obj)


def test_a_study_spares_its_inputs(scan, saved, tmp_path):
    (tmp_path / "study.json").write_text('{"format_version": 2}')
    start = shutil.copy(saved.path, tmp_path / "reference.ptyr")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"replace the input.*--probe"):
        run_study(scan.path, output=tmp_path, reference="independent", probe=start)
    assert contents(tmp_path) == before


def during_a_run(scan, output, event):
    events = [event]

    def denoiser(patch):
        if events:
            events.pop()()
        return patch

    keywords = scan.keywords | {"iterations": 1, "seed": 5, "denoiser": denoiser}
    return reconstruct(scan.path, output=output, progress=False, **keywords)


def test_the_second_run_on_an_output_is_refused_at_its_start(lorepie, scan, tmp_path):
    rivals = []
    words = ["reconstruct", *scan.arguments, "-o", "out", "--overwrite"]
    during_a_run(scan, tmp_path / "out.ptyr", lambda: rivals.append(lorepie(*words)))
    assert (rivals[0].status, rivals[0].out) == (2, "") and "Another run" in rivals[0].err
    assert load_result("out.ptyr").settings["seed"] == 5
    assert {path.name for path in tmp_path.iterdir()} == {"out.ptyr", "out.png", "out_phase.tif"}


@pytest.mark.parametrize("command", ["study", "demo"])
def test_a_folder_has_one_run_too(lorepie, scan, tmp_path, command):
    words = [scan.path, "--reference", "independent"] if command == "study" else []
    with locked(tmp_path / "new/folder" / f".{command}.lock", Path()):
        assert "Another run" in lorepie(command, *words, "-o", "new/folder").err
    assert not any(tmp_path.iterdir())


HOLDER = """
import sys
from pathlib import Path
from ptypy_lorepie.output.lock import locked
with locked(Path(".out.lock"), Path("out.ptyr")):
    print("held", flush=True)
    sys.stdin.read()
"""


def test_a_lock_holds_against_another_process_and_dies_with_its_own(python, tmp_path):
    holder = python("-c", HOLDER, stdin=-1)
    assert holder.stdout.readline() == "held\n"
    file = tmp_path / ".out.lock"
    with pytest.raises(InputError, match="Another run"), locked(file, Path()):
        pass
    holder.kill()
    holder.communicate()
    assert file.exists()
    with locked(file, Path()):
        pass
    assert not file.exists()


@posix
def test_without_locks_a_result_that_appears_is_kept_and_so_is_ours(scan, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    output = tmp_path / "out.ptyr"
    with pytest.raises(InputError, match=r"out\.ptyr appeared.*out-2\.ptyr"):
        during_a_run(scan, output, lambda: output.write_text("a rival's"))
    assert output.read_text() == "a rival's"
    assert load_result(tmp_path / "out-2.ptyr").settings["seed"] == 5
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"out.ptyr", "out-2.ptyr", "out-2.png", "out-2_phase.tif"}


def test_a_disk_without_hard_links_is_written_all_the_same(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", unsupported)
    file = tmp_path / "new"
    write_all({file: b"first"}, [file])
    with pytest.raises(FileExistsError):
        write_all({file: b"second"}, [file])
    assert contents(tmp_path) == {file: b"first"}


@pytest.mark.parametrize("command", ["reconstruct", "study", "inspect"])
def test_a_refusal_keeps_the_warnings_before_it(lorepie, scan, simulation, command):
    """The clipped counts are found first, and the start probe is refused much later."""
    frames = simulation.frames
    np.save("scan.npy", np.minimum(frames, int(np.percentile(frames, 96))))
    np.save("probe.npy", np.ones((5, 3), complex))
    words = ["scan.npy", "--probe", "probe.npy", "--energy", "300keV", "--step", "1.5nm"]
    words += ["--semiangle", scan.keywords["semiangle"], "--defocus", "3um", "--rotation", "0deg"]
    words += {"study": ["-o", "study", "--reference", "independent"], "inspect": []}.get(
        command, ["-o", "out"]
    )
    *earlier, last = lorepie(command, *words).err.splitlines()
    assert "probe" in last and any("saturat" in line for line in earlier), (earlier, last)


def test_an_error_carries_what_was_said_at_each_depth_in_order():
    note, first, second = (Finding(name, name) for name in ("note", "first", "second"))
    with pytest.raises(InputError) as caught, kept_on_error([note, first]):
        try:
            with kept_on_error([first, second]):
                raise InputError("cause")
        except InputError as error:
            raise InputError("reworded") from error
    assert carried(caught.value) == [note, first, second]
