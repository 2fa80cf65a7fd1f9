"""Frames that are missing, or are no diffraction patterns, do not pass for a scan."""

import h5py
import numpy as np
import pytest
import tifffile
from readers.scan_files import (
    assert_holds,
    disc_cube,
    said,
    write_arina,
    write_dm4,
    write_hdf5,
    write_merlin,
    write_with_rosettasciio,
)
from readers.test_beamline_files import CUBE, STACK, header_of, written
from readers.test_camera_files import write_mrc

from ptypy_lorepie import InputError
from ptypy_lorepie.findings import codes
from ptypy_lorepie.readers import open_frames, scans_in

DETECTOR = "entry/instrument/detector/"


def said_of(path, **keywords):
    with open_frames(path, **keywords) as source:
        return codes(source.header.findings)


def virtual(path, shape, parts):
    """Each part is (where it goes, file, the shape that it should have, what is taken)."""
    layout = h5py.VirtualLayout(shape, "u2")
    for place, file, due, taken in parts:
        layout[place] = h5py.VirtualSource(file, "data", due)[taken]
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("data", layout)
    return path


BY_ROWS = [(row, "part.h5", STACK.shape, slice(6 * row, 6 * row + 6)) for row in range(5)]
BY_COLUMNS = [(np.s_[:, k], "part.h5", STACK.shape, slice(k, None, 6)) for k in range(6)]


@pytest.mark.parametrize("parts", [BY_ROWS, BY_COLUMNS])
def test_a_virtual_raster_needs_every_frame_that_it_maps(tmp_path, parts):
    path = virtual(tmp_path / "a.h5", CUBE.shape, parts)
    write_hdf5(tmp_path / "part.h5", {"data": STACK})
    with open_frames(path) as source:
        assert_holds(source, CUBE)
        assert not source.header.findings
    assert said_of(virtual(tmp_path / "b.h5", CUBE.shape, parts[:2] + parts[3:])) == {
        "frames_never_written"
    }
    write_hdf5(tmp_path / "part.h5", {"data": STACK[:29]})
    with pytest.raises(InputError, match=r"part\.h5:data is truncated"):
        open_frames(path)


def test_the_gaps_between_modules_are_no_missing_frames(tmp_path):
    write_hdf5(tmp_path / "part.h5", {"data": STACK})
    halves = [(half, "part.h5", STACK.shape, half) for half in (np.s_[:, :10], np.s_[:, 14:])]
    assert not said_of(virtual(tmp_path / "a.h5", STACK.shape, halves))


def test_a_virtual_stack_without_end(tmp_path):
    write_hdf5(tmp_path / "part.h5", {"data": STACK}, maxshape=(None, 24, 32))
    layout = h5py.VirtualLayout(STACK.shape, "u2", maxshape=(None, 24, 32))
    part = h5py.VirtualSource("part.h5", "data", STACK.shape, maxshape=(None, 24, 32))
    layout[: h5py.h5s.UNLIMITED] = part[: h5py.h5s.UNLIMITED]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    assert not said_of(tmp_path / "a.h5")


def test_chunks_that_were_never_written(tmp_path):
    with h5py.File(tmp_path / "part.h5", "w") as file:
        data = file.create_dataset("data", STACK.shape, "u2", chunks=(1, 24, 32))
        data[:12], data[18:] = STACK[:12], STACK[18:]
    for path in (tmp_path / "part.h5", virtual(tmp_path / "a.h5", CUBE.shape, BY_ROWS)):
        with open_frames(path) as source:
            (warning,) = said(source.header, "warning")
        assert "20% of" in warning and "part.h5" in warning


def test_raw_storage_that_is_short(tmp_path):
    raw = tmp_path / "frames.bin"
    path = write_hdf5(tmp_path / "a.h5", {"data": STACK}, external=[(raw, 0, h5py.h5f.UNLIMITED)])
    assert not said_of(path)
    raw.write_bytes(raw.read_bytes()[:-2000])
    with pytest.raises(InputError, match=r"frames\.bin is truncated"):
        open_frames(path)


def test_a_dead_link_beside_another_cube(tmp_path):
    path = written(tmp_path / "a.h5", {"data": h5py.ExternalLink("gone.h5", "data"), "b": STACK})
    assert said_of(path) == {"link_broken"} and not said_of(path, dataset="b")


def test_an_ome_tiff_without_one_of_its_files(tmp_path):
    planes = "".join(
        f'<TiffData FirstT="{15 * k}" PlaneCount="15"><UUID FileName="{name}.ome.tif">'
        f"urn:uuid:{k}</UUID></TiffData>"
        for k, name in enumerate("ab")
    )
    xml = (
        '<?xml version="1.0"?><OME UUID="urn:uuid:0"><Image><Pixels DimensionOrder="XYTCZ" '
        f'Type="uint16" SizeX="32" SizeY="24" SizeT="30" SizeC="1" SizeZ="1">{planes}</Pixels>'
        "</Image></OME>"
    )
    tifffile.imwrite(tmp_path / "a.ome.tif", STACK[:15], description=xml, metadata=None)
    with pytest.raises(InputError, match="lacks 15 of the 30 frames"):
        open_frames(tmp_path / "a.ome.tif")


def test_a_dectris_scan_that_lacks_frames(tmp_path):
    master = write_arina(tmp_path / "a_master.h5", STACK, 10)
    write_hdf5(tmp_path / "a_data_000003.h5", {"entry/data/data": STACK[20:25]})
    assert said_of(master) == {"fewer_frames_than_set"}
    write_hdf5(tmp_path / "a_data_000002.h5", {"entry/data/data": STACK[10:19]})
    with pytest.raises(InputError, match=r"a_data_000002\.h5 is truncated"):
        open_frames(master)


def test_more_frames_than_the_stated_scan(tmp_path):
    for path in (
        write_arina(tmp_path / "a_master.h5", STACK, 30, scan={"NumPixelsX": 5, "NumPixelsY": 5}),
        write_merlin(tmp_path / "a.mib", STACK, hdr={"ScanX": 5, "ScanY": 5}),
    ):
        with open_frames(path) as source:
            assert "--scan-shape 5x5 --flyback 1" in said(source.header, "warning")[0]


def test_a_file_with_frames_beside_a_master_is_a_scan_of_its_own(tmp_path):
    master = write_arina(tmp_path / "a_master.h5", STACK[:25], 25)
    own = write_hdf5(tmp_path / "a.h5", {"data": CUBE})
    with open_frames(own) as source:
        assert_holds(source, CUBE)
    assert set(scans_in(tmp_path)) == {master, own}


@pytest.mark.parametrize(
    ("model", "setting", "beam"),
    [
        ("QUADRO Si 250K", 8041, (None, False)),
        ("ELA", 200e3, (200e3, False)),
        ("SINGLA", 100e3, (100e3, False)),
        ("EIGER2 Si 4M", 8041, (pytest.approx(8041, rel=1e-4), True)),
    ],
)
def test_the_beam_of_a_dectris_detector(tmp_path, model, setting, beam):
    fields = {
        "entry/data/data_000001": STACK,
        "entry/instrument/beam/incident_wavelength": (12398.42 / setting, "angstrom"),
        DETECTOR + "description": f"Dectris {model}",
        DETECTOR + "detectorSpecific/photon_energy": setting,
    }
    geometry = header_of(tmp_path / "a_master.h5", fields).geometry
    assert (geometry.energy_ev, geometry.xray) == beam


def test_spectrum_images_are_refused(tmp_path):
    pytest.importorskip("rsciio")
    scales, marked = [(0.25, "eV"), (2.0, "nm"), (2.0, "nm")], {"Format": "Spectrum image"}
    for path in (
        write_dm4(tmp_path / "eels.dm4", STACK, scales),
        write_dm4(tmp_path / "cl.dm4", STACK, [(2.0, "nm")] * 3, tags={"Meta Data": marked}),
        write_with_rosettasciio(tmp_path / "a.emd", STACK, scales[::-1]),
        written(tmp_path / "a.nxs", {"data": STACK, "data@interpretation": "spectrum"}),
        written(
            tmp_path / "a.hspy",
            {"Experiments/a/data": STACK}
            | {f"Experiments/a/axis-{k}@navigate": k < 2 for k in range(3)},
        ),
    ):
        with pytest.raises(InputError, match="holds spectra"):
            open_frames(path)
        said_of(path, dataset="detector-last")
    assert not scans_in(tmp_path)


@pytest.mark.parametrize(
    ("name", "scan", "detector", "code"),
    [
        ("a.dm4", (9.0, "nm"), (14.0, "µm"), "frames_are_images"),
        ("a.hspy", (9.0, "nm"), (0.2, "nm"), "frames_are_images"),
        ("a.hspy", (2.0, "deg"), (0.2, "1/nm"), "scan_axis_is_no_place"),
    ],
)
def test_axes_that_are_not_a_scans_give_no_step(tmp_path, name, scan, detector, code):
    pytest.importorskip("rsciio")
    write = write_dm4 if name == "a.dm4" else write_with_rosettasciio
    with open_frames(write(tmp_path / name, CUBE, [scan] * 2 + [detector] * 2)) as source:
        assert source.header.geometry.step is None and codes(source.header.findings) == {code}


def test_a_gatan_stack_against_the_scan_in_its_tags(tmp_path):
    pytest.importorskip("rsciio")

    def write(rows, columns):
        tags = {"4D STEM Tags": {"Scan shape X": columns, "Scan shape Y": rows}}
        return write_dm4(tmp_path / "a.dm4", STACK, [(1.0, "")] * 3, tags=tags)

    with open_frames(write(5, 6)) as source:
        assert_holds(source, CUBE)
    assert said_of(write(5, 5)) == {"more_frames_than_the_scan"}
    with pytest.raises(InputError, match="36 frames and holds 30"):
        open_frames(write(6, 6))


def test_what_an_mrc_movie_and_its_settings_state(tmp_path):
    stack = disc_cube((31,), (24, 31))
    movie = write_mrc(tmp_path / "20250101_007_a_b_12_movie.mrc", stack, 6, words={16: 2, 17: 1})
    assert said_of(movie) == {"frames_beyond_the_header", "setting_not_read"}
    (tmp_path / "20250101_007_a_b_info.txt").write_text("Instrument Project TEMorSTEM Mode = 0")
    assert "frames_are_images" in said_of(movie)


def test_a_raw_file_of_no_known_origin(tmp_path):
    np.ones((65, 128, 128), "<f4").tofile(tmp_path / "a.raw")
    assert said_of(tmp_path / "a.raw") == {"taken_as_empad"}
