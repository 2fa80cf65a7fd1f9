import bz2
import gzip
import io
import lzma
import tempfile

import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from readers.scan_files import assert_holds, disc_cube, said, write_matlab_73

from ptypy_lorepie.errors import InputError
from ptypy_lorepie.readers import open_frames

CUBE = disc_cube()
STACK = CUBE.reshape(-1, 24, 32)
MATLAB_WRITERS = {
    "v5": scipy.io.savemat,
    "v7": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v7.3": write_matlab_73,
}


def test_an_array_is_read_without_being_shared():
    with open_frames(CUBE) as source:
        assert_holds(source, CUBE)
        assert not np.shares_memory(source.read([0]), CUBE)
        assert source.read([]).shape == (0, 24, 32)
        with pytest.raises(IndexError):
            source.read([30])


@given(
    scan=st.lists(st.integers(1, 4), min_size=1, max_size=2),
    frame=st.tuples(st.integers(2, 7), st.integers(2, 7)),
    dtype=st.sampled_from(["u1", ">u2", "<i2", ">i4", "u8", "f2", ">f4", "f8", "?"]),
    order=st.sampled_from("CF"),
)
def test_npy_of_any_shape_type_and_order(tmp_path_factory, scan, frame, dtype, order):
    cube = np.random.default_rng(0).integers(0, 99, (*scan, *frame)).astype(dtype, order=order)
    path = tmp_path_factory.mktemp("npy") / "scan.npy"
    np.save(path, cube)
    with open_frames(path) as source:
        assert_holds(source, cube if min(scan) > 1 else cube.reshape(-1, *frame))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("packer", [None, gzip, bz2, lzma])
def test_npz_with_a_leading_axis_of_one(tmp_path, monkeypatch, save, packer):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    path = tmp_path / "scan.npz"
    probe = np.exp(1j * STACK[0])
    save(path, scan=np.ones((1, 30, 2)), data=STACK[None], probe=probe[None, None], note=[{}])
    if packer:
        path.write_bytes(packer.compress(path.read_bytes()))
    with open_frames(path) as source:
        assert_holds(source, STACK)
        np.testing.assert_allclose(source.header.probe, probe[None], atol=1e-6)
    assert list(tmp_path.iterdir()) == [path]


def test_the_siemens_star(real_data):
    path = real_data / "siemens-star" / "siemens-star-small.npz.bz2"
    with open_frames(path) as source, bz2.open(path) as file:
        assert (source.count, source.scan_shape) == (516, None)
        expected = np.load(io.BytesIO(file.read()))["data"][0, [515, 3]]
        np.testing.assert_array_equal(source.read([515, 3]), expected)


@pytest.mark.parametrize("version", MATLAB_WRITERS)
@pytest.mark.parametrize("detector_first", [False, True])
@pytest.mark.parametrize("cube", [CUBE, STACK, disc_cube((20, 21), (12, 14), "f4")])
def test_matlab_keeps_its_own_indices(tmp_path, version, detector_first, cube):
    in_matlab = np.moveaxis(cube, (-2, -1), (0, 1)) if detector_first else cube
    MATLAB_WRITERS[version](tmp_path / "scan.mat", {"dk": np.ones((1, 1)), "cbed": in_matlab})
    with open_frames(tmp_path / "scan.mat") as source:
        assert_holds(source, cube)
        assert bool(source.header.findings) == detector_first


def test_matlab_struct_among_other_variables(tmp_path):
    variables = {"name": "text", "cells": np.array([1, "a"], object), "exp": {"e": [], "dp": CUBE}}
    scipy.io.savemat(tmp_path / "scan.mat", variables, do_compression=True)
    with open_frames(tmp_path / "scan.mat", dataset="exp.dp") as source:
        assert_holds(source, CUBE)


def test_an_order_that_the_values_cannot_tell_is_announced_and_can_be_set(tmp_path):
    noise = np.random.default_rng(0).random((9, 9, 16, 16))
    scipy.io.savemat(tmp_path / "scan.mat", {"cbed": noise})
    with open_frames(tmp_path / "scan.mat") as source:
        assert_holds(source, noise)
        assert "--dataset cbed:detector-first" in said(source.header, "note")[0]
    with open_frames(tmp_path / "scan.mat", dataset="cbed:detector-first") as source:
        assert_holds(source, noise.transpose(2, 3, 0, 1))


@pytest.mark.parametrize("fault", ["ramp", "flash", "cut short", "corner", "empty"])
def test_rough_frames_are_not_taken_for_another_axis_order(tmp_path, fault):
    cube = disc_cube((16, 16), (16, 16), "f4") + 20
    if fault == "ramp":
        cube = np.arange(cube.size, dtype="f4").reshape(cube.shape)
    elif fault == "flash":
        cube[6, 6] *= 1e4
    elif fault == "cut short":
        cube[5:] = 0
    elif fault == "corner":
        cube = np.fft.fftshift(cube, axes=(2, 3))
    else:
        cube[...] = np.nan
    np.save(tmp_path / "scan.npy", cube)
    with open_frames(tmp_path / "scan.npy") as source:
        assert_holds(source, cube)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">"},
        {"bigtiff": True},
        {"imagej": True},
        {"compression": "zlib"},
        {"compression": "zlib", "tile": (16, 16)},
    ],
)
@pytest.mark.parametrize("cube", [CUBE, STACK])
def test_tiff_stacks(tmp_path, options, cube):
    tifffile.imwrite(tmp_path / "scan.tif", cube, **options)
    with open_frames(tmp_path / "scan.tif") as source:
        assert_holds(source, cube)


def test_tiff_with_several_frames_a_page(tmp_path):
    options = {"photometric": "rgb", "planarconfig": "separate", "compression": "zlib"}
    tifffile.imwrite(tmp_path / "scan.tif", CUBE[:, :3], **options)
    with open_frames(tmp_path / "scan.tif") as source:
        assert_holds(source, CUBE[:, :3])


def test_tiff_frames_appended_one_by_one(tmp_path):
    for frame in STACK:
        tifffile.imwrite(tmp_path / "scan.tif", frame, append=True)
    with open_frames(tmp_path / "scan.tif") as source:
        assert_holds(source, STACK)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "packbits"])
def test_tiff_from_pillow(tmp_path, compression):
    first, *rest = map(Image.fromarray, STACK)
    first.save(tmp_path / "scan.tif", save_all=True, append_images=rest, compression=compression)
    with open_frames(tmp_path / "scan.tif") as source:
        assert_holds(source, STACK)


@pytest.mark.parametrize(("unit", "expected"), [("1/nm", 0.25e9), ("pixel", None), ("um", None)])
def test_imagej_calibration(tmp_path, unit, expected):
    options = {"imagej": True, "resolution": (4, 4), "metadata": {"unit": unit}}
    tifffile.imwrite(tmp_path / "scan.tif", STACK, **options)
    with open_frames(tmp_path / "scan.tif") as source:
        assert source.header.reciprocal_pixel == pytest.approx(expected)


def test_a_colour_picture_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "photo.tif", np.zeros((20, 20, 3), "u1"), photometric="rgb")
    with pytest.raises(InputError, match="colour"):
        open_frames(tmp_path / "photo.tif")
