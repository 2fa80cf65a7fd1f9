import numpy as np
import pytest
import tifffile
from PIL import Image
from readers.scan_files import assert_holds, disc_cube, said, write_hdf5, write_merlin

from ptypy_lorepie.errors import InputError
from ptypy_lorepie.readers import open_frames

CUBE = disc_cube((3, 4))
STACK = CUBE.reshape(-1, 24, 32)
WRITERS = {
    ".npy": np.save,
    ".TIF": tifffile.imwrite,
    ".png": lambda path, frame: Image.fromarray(frame).save(path),
    ".h5": lambda path, frame: write_hdf5(path, {"image": frame}),
    ".mib": lambda path, frame: write_merlin(path, frame),
}


def save_series(folder, stem, frames):
    for number, frame in enumerate(frames, 1):
        np.save(folder / f"{stem}{number}.npy", frame)


@pytest.mark.parametrize("suffix", WRITERS)
def test_natural_order_among_other_files(tmp_path, suffix):
    for number, frame in enumerate(STACK, 1):
        WRITERS[suffix](tmp_path / f"{'Ff'[number % 2]}rame é {number}{suffix}", frame)
    WRITERS[suffix](tmp_path / f"mask{suffix}", STACK[0])
    for junk in ("Thumbs.db", "notes.txt", f"._frame é 1{suffix}"):
        (tmp_path / junk).write_text("junk")
    with open_frames(tmp_path) as source:
        assert_holds(source, STACK)
        assert f"not mask{suffix}" in said(source.header, "note")[0]


def test_two_counters_give_the_scan_shape(tmp_path):
    for row, column in np.ndindex(3, 4):
        np.save(tmp_path / f"run7_{row + 8}_{column}.npy", CUBE[row, column])
    with open_frames(tmp_path) as source:
        assert_holds(source, CUBE)


def test_files_of_several_frames(tmp_path):
    save_series(tmp_path, "part", np.split(STACK, [5, 10]))
    with open_frames(tmp_path) as source:
        assert_holds(source, STACK)


def test_two_series_are_listed_and_one_can_be_chosen(tmp_path):
    save_series(tmp_path, "scan_dark_", 0 * STACK)
    save_series(tmp_path, "scan_", STACK)
    with pytest.raises(InputError, match=r"(?s)--dataset.*scan_dark_\*.npy \(12 files\)"):
        open_frames(tmp_path)
    with open_frames(tmp_path, dataset="scan_*.npy") as source:
        assert_holds(source, STACK)


def test_a_gap_in_the_numbers_is_reported(tmp_path):
    save_series(tmp_path, "", STACK)
    (tmp_path / "7.npy").unlink()
    with open_frames(tmp_path) as source:
        assert "missing is 7" in said(source.header, "warning")[0]


@pytest.mark.parametrize("odd", [STACK[0, :20], STACK[0] / 3, STACK[:2]])
def test_an_odd_file_is_named_when_it_is_read(tmp_path, odd):
    save_series(tmp_path, "f", [*STACK[:4], odd])
    with open_frames(tmp_path) as source:
        np.testing.assert_array_equal(source.read([3, 0]), STACK[[3, 0]])
        with pytest.raises(InputError, match=r"f5\.npy holds .* 1 x 24 x 32 of uint16"):
            source.read([4])


def test_a_folder_without_frames(tmp_path):
    with pytest.raises(InputError, match="holds no frames"):
        open_frames(tmp_path)
