import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from readers.scan_files import assert_holds, disc_cube, write_arina, write_hdf5, write_merlin

from ptypy_lorepie.errors import InputError
from ptypy_lorepie.readers import open_frames, scans_in, why_unfinished

CUBE = disc_cube((5, 5))
WRITER = Path(__file__).parents[1] / "slow_writer.py"
NAMES = {"merlin": "a.mib", "dectris": "a_master.h5", "memmap": "a.npy"}


def pauses(kind, folder):
    """The target at each pause of a writer in another process, which must end well."""
    np.save(folder / ".frames.npy", CUBE)
    target = folder / NAMES.get(kind, "a.h5")
    words = [sys.executable, WRITER, kind, folder / ".frames.npy", target, "--pause=-1"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        while writer.stdout.readline():
            yield target
            os.write(writer.stdin.fileno(), b"\n")
    assert writer.returncode == 0


@pytest.mark.parametrize(
    "kind", ["merlin", "hdf5", "dectris", "swmr", "unlocked", "reopened", "growing", "memmap"]
)
def test_a_scan_is_whole_when_its_writer_is_done_and_never_before(tmp_path, kind):
    for target in pauses(kind, tmp_path):
        assert why_unfinished(target)
        assert scans_in(tmp_path) in ([target], [])
        if kind not in ("reopened", "growing", "memmap"):  # Between rows these are sound files.
            with pytest.raises(InputError, match=r"[Ww]ait until") as error:
                open_frames(target)
            assert "damaged" not in str(error.value)
    assert why_unfinished(target) is None
    assert scans_in(tmp_path) == [target]
    with open_frames(target) as source:
        assert_holds(source, CUBE)


def test_reading_keeps_no_writer_out_and_the_change_is_refused(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", {"data": CUBE})
    write = f"import h5py; file = h5py.File({str(path)!r}, 'a'); file['more'] = 1; file.close()"
    with pytest.raises(InputError, match=r"a\.h5 is still being written"), open_frames(path):
        subprocess.run([sys.executable, "-c", write], check=True)


@pytest.mark.parametrize("mode", ["r", "a"])
def test_the_caller_may_have_the_file_open_itself(tmp_path, mode):
    path = write_hdf5(tmp_path / "a.h5", {"data": CUBE})
    with h5py.File(tmp_path / "link.h5", "w") as file:
        file["data"] = h5py.ExternalLink("a.h5", "data")
    with h5py.File(path, mode):
        for name in ("a.h5", "link.h5"):
            with open_frames(tmp_path / name) as source:
                assert_holds(source, CUBE)


def test_a_file_that_grows_while_it_is_read(tmp_path):
    path = write_merlin(tmp_path / "a.mib", CUBE[:2])
    with pytest.raises(InputError, match=r"a\.mib is still being written"), open_frames(path):
        write_merlin(path, CUBE[:3])


def test_a_folder_that_grows_while_it_is_read(tmp_path):
    for number in range(3):
        np.save(tmp_path / f"{number}.npy", CUBE[0, number])
    assert "3 so far" in why_unfinished(tmp_path)
    with pytest.raises(InputError, match="still being written"), open_frames(tmp_path):
        np.save(tmp_path / "3.npy", CUBE[0, 3])


def test_a_file_whose_writer_died_is_read_once_it_has_rested(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = CUBE
        file.flush()
        left = Path(shutil.copy(tmp_path / "a.h5", tmp_path / "left.h5"))
    with pytest.raises(InputError, match="still being written, or its writer ended"):
        open_frames(left)
    os.utime(left, (0, 0))
    with open_frames(left) as source:
        assert_holds(source, CUBE)
    assert "not been closed" in why_unfinished(left)


def test_a_locked_file_is_refused_however_long_it_rests(tmp_path):
    for target in pauses("hdf5", tmp_path):
        os.utime(target, (0, 0))
        with pytest.raises(InputError, match="another program has locked it"):
            open_frames(target)


def test_the_count_that_the_settings_call_for(tmp_path):
    path = write_merlin(tmp_path / "a.mib", CUBE[:4])
    assert "no square" in why_unfinished(path)
    assert "20 of 25" in why_unfinished(path, frames=25)
    assert why_unfinished(path, frames=20) is None
    assert "does not exist" in why_unfinished(tmp_path / "gone.h5")


def test_blank_frames_of_a_sparse_scan_are_not_unwritten_ones(tmp_path):
    cube = CUBE.copy()
    cube[1, 1:3] = cube[4, 4] = 0
    np.save(tmp_path / "a.npy", cube)
    assert why_unfinished(tmp_path / "a.npy") is None
    cube[4, 2:] = 0
    np.save(tmp_path / "a.npy", cube)
    assert "last frames" in why_unfinished(tmp_path / "a.npy")


def test_numbered_merlin_files_are_held_against_their_own_header(tmp_path):
    for name in ("s1", "s10"):
        header = {"Frames in Acquisition": 25, "ScanX": 5, "ScanY": 5}
        write_merlin(tmp_path / f"{name}.mib", CUBE, hdr=header).unlink()
        for number, row in enumerate(CUBE):
            assert "wait until" in why_unfinished(tmp_path / f"{name}.hdr")
            write_merlin(tmp_path / f"{name}_{number}.mib", row)
    assert why_unfinished(tmp_path / "s1.hdr") is None
    with open_frames(tmp_path / "s1.hdr") as source:
        assert_holds(source, CUBE)


def test_a_dectris_scan_may_be_open_twice(tmp_path):
    master = write_arina(tmp_path / "a_master.h5", CUBE, 10, chunks=(1, 24, 32))
    with open_frames(master) as one, open_frames(master) as other:
        for source in (one, other, one):
            assert_holds(source, CUBE.reshape(-1, 24, 32))
