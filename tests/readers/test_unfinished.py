import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from readers.scan_files import assert_holds, disc_cube, write_hdf5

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
