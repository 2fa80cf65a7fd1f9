import gzip
import re
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from readers.scan_files import (
    cut_short,
    disc_cube,
    write_dm4,
    write_hdf5,
    write_matlab_73,
    write_merlin,
)

from ptypy_lorepie.errors import InputError
from ptypy_lorepie.readers import open_frames

STACK = disc_cube((12,))


def write_gzip(path):
    np.save(path.with_suffix(""), STACK)
    path.write_bytes(gzip.compress(path.with_suffix("").read_bytes()))


WRITERS = {
    "a.h5": lambda path: write_hdf5(path, {"data": STACK}, compression="gzip"),
    "a.npy": lambda path: np.save(path, STACK),
    "a.npy.gz": write_gzip,
    "a.npz": lambda path: np.savez(path, data=STACK),
    "packed.npz": lambda path: np.savez_compressed(path, data=STACK),
    "a.mat": lambda path: scipy.io.savemat(path, {"data": STACK}),
    "packed.mat": lambda path: scipy.io.savemat(path, {"data": STACK}, do_compression=True),
    "hdf5.mat": lambda path: write_matlab_73(path, {"data": STACK}),
    "a.tif": lambda path: tifffile.imwrite(path, STACK),
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True),
    "packed.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib", metadata=None),
    "a.mib": lambda path: write_merlin(path, STACK, hdr={"Frames in Acquisition": 12}),
    "a.dm4": lambda path: write_dm4(path, STACK, [(1.0, "")] * 3),
}


def read_all(path):
    with open_frames(path) as source:
        return source.read(range(source.count))


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_gets_both_sizes_and_a_mend(tmp_path, name):
    WRITERS[name](tmp_path / name)
    _, size = cut_short(tmp_path / name)
    with pytest.raises(InputError, match=f"{name} is truncated.*Copy it again") as error:
        open_frames(tmp_path / name)
    numbers = re.findall(r"\d[\d,]{3,}\b", str(error.value).partition("truncated")[2])
    sizes = [int(number.replace(",", "")) for number in numbers]
    assert size in sizes
    assert max(sizes) > size or name.endswith(".gz")  # A stream does not state its length.


@pytest.mark.parametrize("name", WRITERS)
@given(keep=st.floats(0, 0.999))
def test_a_file_cut_anywhere_is_refused_or_gives_every_frame(tmp_path_factory, name, keep):
    path = tmp_path_factory.mktemp("cut") / name
    WRITERS[name](path)
    cut_short(path, keep)
    try:
        frames = read_all(path)
    except InputError as error:
        assert name in str(error)
    else:
        np.testing.assert_array_equal(frames, STACK)


def test_a_damaged_chunk_is_reported_when_it_is_read(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", {"data": STACK}, compression="gzip", chunks=(1, 24, 32))
    with h5py.File(path, "a") as file:
        file["data"].id.write_direct_chunk((2, 0, 0), b"rubbish")
    with pytest.raises(InputError, match=r"a\.h5.*cannot be read.*damaged"):
        read_all(path)


@pytest.mark.parametrize("shape", [(10**6, 10**6, 64, 64), (9, 10**5, 10**5), (2**31, 9, 9)])
@pytest.mark.parametrize("suffix", [".npy", ".h5", ".dm4"])
def test_an_impossible_header_is_refused_with_the_limits(tmp_path, suffix, shape):
    path = tmp_path / f"huge{suffix}"
    if suffix == ".npy":
        with path.open("wb") as file:
            header = {"descr": "<u2", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
    elif suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("data", shape, "u2", chunks=(1,) * (len(shape) - 2) + (8, 8))
    else:
        pytest.importorskip("rsciio")
        write_dm4(path, STACK, [(1.0, "")] * len(shape), shape=shape)
    with pytest.raises(InputError, match="limits are 16,777,216 frames and 8,192 pixels"):
        open_frames(path)


def test_a_dataset_that_was_never_written(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (512, 512, 256, 256), "u2", chunks=True)
    with pytest.raises(InputError, match="never written"):
        open_frames(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (STACK * 1j, "real intensities"),
        (np.zeros((2, 2, 2, 8, 8)), "2 x 2 x 2 x 8 x 8"),
        (np.zeros((0, 8, 8)), "empty"),
        (np.zeros(8), "8"),
        (np.array([{}]), "pickled"),
    ],
)
def test_arrays_that_are_not_frames(tmp_path, values, cause):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=cause):
        open_frames(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.h5", None, "does not exist"),
        ("a.h5", b"", "empty"),
        ("a.h5", b"<html>Not found</html>", r"22 bytes\) does not begin as a .h5"),
        ("a.h5", b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("a.xyz", b"1 2 3", "no format that can be read"),
        ("a.xml", b"<root/>", "not an EMPAD header"),
    ],
)
def test_files_that_are_not_data(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        open_frames(tmp_path / name)


WITHOUT_EXTRAS = """
import sys
sys.modules.update(rsciio=None, hdf5plugin=None, dask=None)
from ptypy_lorepie.readers import open_frames
for path in sys.argv[1:]:
    try:
        print(open_frames(path).read([0]).sum())
    except ValueError as error:
        print(error)
"""


def test_only_two_formats_need_the_extra_and_they_name_it(tmp_path):
    hdf5plugin = pytest.importorskip("hdf5plugin")
    paths = [write_hdf5(tmp_path / "lz4.h5", {"data": STACK}, **hdf5plugin.Bitshuffle())]
    for name, write in reversed(WRITERS.items()):
        paths.append(tmp_path / name)
        write(paths[-1])
    command = [sys.executable, "-c", WITHOUT_EXTRAS, *paths]
    plugin, gatan, *others = subprocess.check_output(command, text=True).splitlines()
    assert re.search(r'needs hdf5plugin.*pip install "\.\[formats\]"', plugin)
    assert re.search(r'needs RosettaSciIO.*pip install "\.\[formats\]"', gatan)
    assert others == [str(STACK[0].sum())] * (len(WRITERS) - 1)
