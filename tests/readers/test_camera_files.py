"""MRC, Velox, the EMPAD2, line scans, and the formats that RosettaSciIO reads for us."""

import importlib
import json
import struct
import sys

import h5py
import numpy as np
import pytest
from readers.scan_files import assert_holds, disc_cube, said, write_empad_raw

from ptypy_lorepie.errors import InputError
from ptypy_lorepie.preparation.steps import layout_of
from ptypy_lorepie.readers import files_read, line_shape, open_frames
from ptypy_lorepie.settings import Settings

CUBE = disc_cube(frame=(24, 31))
STACK = CUBE.reshape(30, 24, 31)


def write_mrc(path, values, mode, order="<", extended=0, words=()):
    header = np.zeros(256, order + "i4")
    header[:4], header[23] = (31, 24, 30, mode), extended
    for word, number in dict(words).items():
        header[word] = number
    stored = values.astype(values.dtype.newbyteorder(order))
    path.write_bytes(header.tobytes() + b"\1" * extended + stored.tobytes())
    return path


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("mode", "frames", "words"),
    [
        (0, (STACK + 150).astype("u1"), {}),
        (0, STACK.astype("i1") - 5, {27: 20140}),
        (0, (STACK + 150).astype("u1"), {27: 20140, 38: 1146047817}),
        (1, STACK.astype("i2") - 5, {}),
        (2, STACK.astype("f4") / 3, {}),
        (6, STACK * 1000, {}),
        (6, CUBE, {22: 401, 9: 6}),
        (12, STACK.astype("f2"), {}),
        (101, STACK.astype("u1") % 16, {}),
    ],
)
def test_mrc_modes(tmp_path, order, mode, frames, words):
    stored = frames
    if mode == 101:
        padded = np.pad(frames, ((0, 0), (0, 0), (0, 1)))
        stored = padded[..., ::2] + 16 * padded[..., 1::2]
    with open_frames(write_mrc(tmp_path / "a.mrc", stored, mode, order, 70, words)) as source:
        assert_holds(source, frames)


def test_mrc_refusals(tmp_path):
    for mode, cause in ((6, "truncated"), (16, "colour")):
        with pytest.raises(InputError, match=cause):
            open_frames(write_mrc(tmp_path / "a.mrc", STACK[:-1], mode))


def test_direct_electron_sidecars(tmp_path):
    movie = write_mrc(tmp_path / "20250101_007_gold_movie.mrc", STACK, 6)
    info = tmp_path / "20250101_007_info.txt"
    text = (
        "Scan - Enable   = Enable\nScan - Size X = 6\nScan - Size Y = 5\nScan - Type = {}\n"
        "Specimen Pixel Size X (nanometers) = 0.1\nSpecimen Pixel Size Y (nanometers) = 0.2\n"
    )
    info.write_text(text.format("Raster"))
    with open_frames(tmp_path) as source:
        assert_holds(source, CUBE)
        assert np.multiply(source.header.geometry.steps, 1e9) == pytest.approx((0.2, 0.1))
    info.write_text(text.format("Random"))
    with open_frames(movie) as source:
        assert "Random" in said(source.header, "warning")[0]
    xy = np.random.default_rng(0).integers(0, 9, (30, 2))
    np.savetxt(tmp_path / "20250101_007_scan_coordinates.csv", xy, "%d", ",")
    with open_frames(movie) as source:
        np.testing.assert_allclose(source.header.positions, xy[:, ::-1] * [2e-10, 1e-10])
    assert set(files_read(movie)) == set(tmp_path.iterdir())


@pytest.mark.parametrize("stated_nm", [-1, 0.1])
def test_a_given_step_places_a_scan_in_random_order(tmp_path, stated_nm):
    movie = write_mrc(tmp_path / "a_movie.mrc", STACK, 6)
    steps = "".join(f"Specimen Pixel Size {axis} (nanometers) = {stated_nm}\n" for axis in "XY")
    (tmp_path / "a_info.txt").write_text("Scan - Enable = Enable\nScan - Type = Random\n" + steps)
    y, x = np.divmod(np.random.default_rng(0).permutation(30), 6)
    np.savetxt(tmp_path / "a_scan_coordinates.csv", np.c_[x, y], "%d", ",")
    with open_frames(movie) as source:
        layout = layout_of(source, Settings.from_user(step="2nm"), [])
        np.testing.assert_allclose(layout.places, 2e-9 * np.c_[y, x])
        if stated_nm < 0:
            with pytest.raises(InputError, match=r"in scan steps.*--step"):
                layout_of(source, Settings(), [])


@pytest.mark.parametrize(
    ("name", "plugin"), [("Custom_movie.mrc", "mrc"), ("fei_example_tem_stack.emd", "emd")]
)
def test_real_stacks_match_rosettasciio(real_data, name, plugin):
    path = real_data / "formats" / "more" / name
    expected = pytest.importorskip(f"rsciio.{plugin}").file_reader(str(path))[0]["data"]
    with open_frames(path) as source:
        assert_holds(source, expected)


@pytest.mark.parametrize("chunks", [None, (24, 31, 1), (8, 8, 7)])
def test_velox_diffraction_stack(tmp_path, chunks):
    result = {
        "PixelSize": {"width": "2e7", "height": "2e7"},
        "PixelUnitX": "1/m",
        "PixelUnitY": "1/m",
    }
    text = json.dumps({"BinaryResult": result, "Optics": {"AccelerationVoltage": "200000"}})
    with h5py.File(tmp_path / "a.emd", "w") as file:
        file["Version"] = [b'{"format": "Velox"}']
        file.create_dataset("Data/Image/0f/Data", data=np.moveaxis(STACK, 0, 2), chunks=chunks)
        file["Data/Image/0f/Metadata"] = np.frombuffer(text.encode() + bytes(9), "u1")[:, None]
    with open_frames(tmp_path / "a.emd") as source:
        assert_holds(source, STACK)
        assert (source.header.reciprocal_pixel, source.header.geometry.energy_ev) == (2e7, 2e5)


def test_empad2(tmp_path):
    cube, raw = disc_cube((2, 4), (128, 128), "<f4"), tmp_path / "scan_x3_y2.raw"
    cube[:, :3].tofile(raw)
    with open_frames(raw) as source:
        assert_holds(source, cube[:, :3])
    (tmp_path / "a.xml").write_text(
        "<root><scan><shape>(2, 3)</shape></scan><sensor><type>EMPAD2</type></sensor>"
        "<iom_measurements><ColumnSourceHighVoltage>3e5</ColumnSourceHighVoltage>"
        "</iom_measurements><rawfile><framecount>8</framecount><datatype>float32</datatype>"
        f"<filename>{raw.name}</filename></rawfile></root>"
    )
    with open_frames(tmp_path / "a.xml") as source:
        assert_holds(source, cube[:, :3])
        assert source.header.geometry.energy_ev == 3e5
    cube.tofile(raw)
    with open_frames(raw) as source:
        assert "--scan-shape 2x3 --flyback 1" in said(source.header, "warning")[0]
    (cube + 7800).astype("<u4").tofile(raw)
    with pytest.raises(InputError, match="EMPAD2's encoded words"):
        open_frames(raw)


def test_the_empad_pixelsize_that_repeats_the_field_of_view(real_data, tmp_path):
    text = (real_data / "formats" / "map4x4.xml").read_text()
    (tmp_path / "a.xml").write_text(text.replace("calibrated_diffraction_angle", "gone"))
    write_empad_raw(tmp_path / "scan_x4_y4.raw", np.zeros((16, 128, 128)))
    with open_frames(tmp_path / "a.xml") as source:
        assert source.header.reciprocal_pixel is source.header.geometry.detector_pixel is None
        assert "calibrated_pixelsize" in said(source.header, "note")[0]


@pytest.mark.parametrize(
    ("scan", "stored", "expected"),
    [
        ((1, 7), (1, 7), (1, 7)),
        ((7, 1), (7, 1), (7, 1)),
        ((1, 7), (7,), None),
        ((1, 25), (1, 25), (1, 25)),
        ((5, 5), (1, 25), None),
    ],
)
def test_a_line_is_told_from_a_flat_square(tmp_path, scan, stored, expected):
    rng = np.random.default_rng(0)
    waves = np.tensordot(np.indices(scan), rng.normal(0, 0.4, (2, 16, 16)), (0, 0))
    frames = rng.poisson(20 + 10 * np.cos(waves + rng.uniform(0, 7, (16, 16))))
    np.save(tmp_path / "a.npy", frames.reshape(*stored, 16, 16))
    with open_frames(tmp_path / "a.npy", dataset="detector-last") as source:
        assert line_shape(source, []) == expected


def save_by_rosettasciio(path, plugin, data, signal_axes=2):
    pytest.importorskip("rsciio")
    axes = [
        {"name": f"a{k}", "size": size, "scale": 2.0, "offset": 0.0, "units": "nm"}
        | {"navigate": k < data.ndim - signal_axes, "index_in_array": k}
        for k, size in enumerate(data.shape)
    ]
    for axis in axes[-signal_axes:]:
        axis["units"] = "cm"
    metadata = {
        "General": {"title": "scan"},
        "Signal": {"signal_type": ""},
        "Acquisition_instrument": {"TEM": {"beam_energy": 200.0}},
    }
    signal = {"data": data, "axes": axes, "metadata": metadata, "original_metadata": {}}
    writer = importlib.import_module(f"rsciio.{plugin}").file_writer
    writer(str(path), signal | {"attributes": {"_lazy": False}, "tmp_parameters": {}})
    return path


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "plugin", "frames"),
    [
        ("a.blo", "blockfile", CUBE[..., :24].astype("u1")),
        ("a_000.tvips", "tvips", STACK),
        ("a.rpl", "ripple", STACK),
        ("a.unf", "semper", STACK.astype("f4")),
        ("a.prz", "pantarhei", CUBE),
    ],
)
def test_files_from_rosettasciio_writers(tmp_path, name, plugin, frames):
    path = save_by_rosettasciio(tmp_path / name, plugin, frames)
    for given in (path, tmp_path):
        with open_frames(given) as source:
            assert_holds(source, frames)
    if plugin == "blockfile":
        assert source.header.geometry.step * 1e9 == pytest.approx(2)
        path.write_bytes(path.read_bytes()[:-100])
        with pytest.raises(InputError, match="incomplete"):
            open_frames(path)


def test_spectra_are_refused(tmp_path):
    with pytest.raises(InputError, match="holds spectra"):
        open_frames(save_by_rosettasciio(tmp_path / "a.rpl", "ripple", STACK, signal_axes=1))


def test_what_is_missing_or_unsafe_is_named(tmp_path, monkeypatch):
    pytest.importorskip("rsciio")
    for name in ("a.nc", "a.mrcz", "a.blo"):
        (tmp_path / name).write_bytes(struct.pack("<4i", 8, 8, 8, 2006) + bytes(2000))
    with pytest.raises(InputError, match="unsafe"):
        open_frames(tmp_path / "a.nc")
    monkeypatch.setitem(sys.modules, "mrcz", None)
    with pytest.raises(InputError, match=r"needs mrcz.*pip install"):
        open_frames(tmp_path / "a.mrcz")
    monkeypatch.setitem(sys.modules, "rsciio", None)
    with pytest.raises(InputError, match="needs RosettaSciIO"):
        open_frames(tmp_path / "a.blo")
