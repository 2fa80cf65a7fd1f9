import shutil
import zipfile

import h5py
import numpy as np
import pytest
from readers.scan_files import (
    assert_holds,
    disc_cube,
    said,
    write_arina,
    write_dm4,
    write_empad_raw,
    write_merlin,
)

from ptypy_lorepie.errors import InputError
from ptypy_lorepie.readers import open_frames

CUBE = disc_cube()
STACK = CUBE.reshape(-1, 24, 32)
FRAMES = "Frames in Acquisition (Number)"


@pytest.fixture(scope="module")
def merlin_files(real_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("merlin")
    for archive in (real_data / "formats").glob("Merlin*.zip"):
        shutil.unpack_archive(archive, folder)
    return folder


def test_real_merlin_files_match_rosettasciio(merlin_files):
    merlin = pytest.importorskip("rsciio.quantumdetector")
    paths = [path for path in merlin_files.glob("*.mib") if "RAW" not in path.name]
    assert len(paths) == 20
    for path in paths:
        expected = merlin.file_reader(str(path))[0]["data"]
        with open_frames(path) as source:
            assert source.scan_shape == ((2, 4) if "4x2" in path.name else None)
            frames = source.read(range(source.count))
        np.testing.assert_array_equal(frames, expected.reshape(frames.shape))


@pytest.mark.parametrize("chips", ["Single", "Quad"])
def test_real_raw_merlin_files_show_the_same_noisy_pixels_as_processed_ones(merlin_files, chips):
    means = []
    for mode in ("", "RAW"):
        with open_frames(merlin_files / f"{chips}_9_Frame_CounterDepth_1_Rows_256{mode}.mib") as s:
            means.append(s.read(range(9)).mean(0).ravel())
    assert np.corrcoef(means)[0, 1] > 0.99


@pytest.mark.parametrize(
    ("depth", "dtype", "gain"), [(6, "u1", 1), (12, "u2", 60), (24, "u4", 999)]
)
def test_deeper_raw_merlin_files(tmp_path, depth, dtype, gain):
    stack = (gain * STACK.astype(int)).astype(dtype)
    with open_frames(write_merlin(tmp_path / "raw.mib", stack, raw_depth=depth)) as source:
        assert_holds(source, stack)


@pytest.mark.parametrize(
    ("hdr", "pause_ns", "expected"),
    [
        ({FRAMES: 30, "ScanX": 6, "ScanY": 5}, 0, CUBE),
        ({FRAMES: 30, "Frames per Trigger (Number)": 6}, 0, CUBE),
        ({FRAMES: 30, "Frames per Trigger (Number)": 1}, 20_000, CUBE),
        (None, 20_000, CUBE),
        (None, 0, STACK),
        ({FRAMES: 30, "ScanX": 5, "ScanY": 5}, 0, STACK),
    ],
)
def test_merlin_scan_shape(tmp_path, hdr, pause_ns, expected):
    jitter = np.random.default_rng(0).integers(0, 50, 30)
    times = [int(k * 10**6 + k // 6 * pause_ns + jitter[k]) for k in range(30)]
    path = write_merlin(tmp_path / "scan.mib", CUBE, hdr=hdr, times_ns=times)
    with open_frames(path.with_suffix(".hdr") if hdr else path) as source:
        assert_holds(source, expected)


def test_a_merlin_scan_in_numbered_files(tmp_path):
    for number, part in enumerate(np.split(STACK, 10), 1):
        write_merlin(tmp_path / f"scan{number}.mib", part)
    (tmp_path / "scan.hdr").write_text(f"HDR,\n{FRAMES}:\t30\n")
    with open_frames(tmp_path / "scan.hdr") as source:
        assert_holds(source, STACK)


def test_a_merlin_scan_that_stopped_early(tmp_path):
    path = write_merlin(tmp_path / "scan.mib", STACK[:17], hdr={FRAMES: 30})
    with pytest.raises(InputError, match=r"30 frames and holds 17.*--scan-shape"):
        open_frames(path)


@pytest.mark.parametrize(
    ("header", "raw", "scan"),
    [("map4x4.xml", "scan_x4_y4.raw", (4, 4)), ("stack_images.xml", "series_x10.raw", (10,))],
)
def test_real_empad_headers(real_data, tmp_path, header, raw, scan):
    path = shutil.copyfile(real_data / "formats" / header, tmp_path / header)
    with pytest.raises(InputError, match=f"{raw}, which is not beside it"):
        open_frames(path)
    cube = disc_cube(scan, (128, 128), "f4")
    for given in (path, write_empad_raw(tmp_path / raw, cube), tmp_path):
        with open_frames(given) as source:
            assert_holds(source, cube)
    if len(scan) == 2:
        assert source.header.geometry.energy_ev == 300e3
        assert source.header.geometry.step == pytest.approx(4.56634265e-6 / 4)
        assert source.header.geometry.detector_pixel == pytest.approx(4.29065744e-4)


def test_a_newer_empad_header_matches_rosettasciio(real_data, tmp_path):
    pytest.importorskip("rsciio", minversion="0.16")
    from rsciio.empad import file_reader

    text = next((real_data / "formats").glob("EMPAD_v1.2.2*.xml")).read_text()
    (tmp_path / "scan.xml").write_text(text.replace("scan_x32_y64", "scan_x2_y3"))
    write_empad_raw(tmp_path / "scan_x2_y3.raw", disc_cube((3, 2), (128, 128), "f4"))
    expected = file_reader(str(tmp_path / "scan.xml"))[0]
    with open_frames(tmp_path / "scan.xml") as source:
        assert_holds(source, expected["data"])
        assert expected["axes"][0]["units"] == "nm"
        assert source.header.geometry.step * 1e9 == pytest.approx(expected["axes"][0]["scale"])
        assert source.header.geometry.detector_pixel is source.header.reciprocal_pixel is None


@pytest.mark.parametrize(
    ("frames", "numbers"), [(4, "4 whole frames of 6"), (7, r"7 frames.*6 fr")]
)
def test_an_empad_file_of_the_wrong_size(tmp_path, frames, numbers):
    path = write_empad_raw(tmp_path / "scan_x2_y3.raw", np.zeros((frames, 128, 128)))
    with pytest.raises(InputError, match=numbers):
        open_frames(path)


@pytest.mark.parametrize("name", ["test_00_master.h5", "test_00.h5", "test_00_data_000001.h5"])
def test_real_arina_scan_from_any_of_its_files(real_data, name):
    pytest.importorskip("hdf5plugin")
    with h5py.File(real_data / "formats" / "test_00_data_000001.h5") as file:
        cube = file["entry/data/data"][()].reshape(4, 4, 192, 192)
    with open_frames(real_data / "formats" / name) as source:
        assert_holds(source, cube)
        assert (
            source.header.geometry.energy_ev,
            source.header.geometry.step * 1e9,
        ) == pytest.approx((3e5, 0.139152))
        assert source.header.geometry.detector_pixel is None
        assert "not calibrated" in said(source.header, "note")[0]


def test_arina_scan_in_several_files_with_a_mask(tmp_path):
    bitshuffle = pytest.importorskip("hdf5plugin").Bitshuffle()
    flags = np.zeros((24, 32), "u4")
    flags[3, 5] = 2
    scan = {"NumPixelsX": 6, "NumPixelsY": 5, "Pixel Size": [1.0]}
    master = write_arina(tmp_path / "a_master.h5", CUBE, 8, flags, scan, **bitshuffle)
    for given in (master, tmp_path):
        with open_frames(given) as source:
            assert_holds(source, CUBE)
    assert np.argwhere(~source.header.mask).tolist() == [[3, 5]]
    assert source.header.geometry.step is None
    (tmp_path / "a_data_000003.h5").unlink()
    with pytest.raises(InputError, match=r"a_data_000003\.h5, which is not beside it"):
        open_frames(master)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 0, 1)])
def test_dm4_with_either_pair_of_axes_first(tmp_path, order):
    gatan = pytest.importorskip("rsciio.digitalmicrograph")
    scales = [(0.002, "µm"), (0.002, "µm"), (0.05, "1/nm"), (0.05, "1/nm")]
    stored = np.ascontiguousarray(CUBE.transpose(order))
    path = write_dm4(tmp_path / "scan.dm4", stored, [scales[k] for k in order], voltage=2e5)
    np.testing.assert_array_equal(gatan.file_reader(str(path))[0]["data"], stored)
    with open_frames(path) as source:
        assert_holds(source, CUBE)
        header = source.header
    assert (header.geometry.step * 1e9, header.reciprocal_pixel) == pytest.approx((2, 5e7))
    assert header.geometry.energy_ev == 2e5


def test_a_zip_archive_is_not_taken_for_an_npz(tmp_path):
    with zipfile.ZipFile(tmp_path / "scan.zip", "w") as archive:
        archive.write(write_merlin(tmp_path / "scan.mib", CUBE), "scan.mib")
    with pytest.raises(InputError, match="Unzip"):
        open_frames(tmp_path / "scan.zip")
