import h5py
import numpy as np
import tifffile
from PIL import Image
from readers.scan_files import (
    cut_short,
    disc_cube,
    write_arina,
    write_empad_raw,
    write_hdf5,
    write_merlin,
)

from ptypy_lorepie.readers import leading, scans_in, why_unfinished

CUBE = disc_cube((3, 4))
STACK = CUBE.reshape(-1, 24, 32)


def names(paths, folder):
    return [str(path.relative_to(folder)) for path in paths]


def write_frames(folder, stem="frame_"):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate(STACK):
        tifffile.imwrite(folder / f"{stem}{number}.tif", frame)


def write_sets(folder):
    """Scans of several files each. Returns the files that stand for them."""
    write_arina(folder / "arina_master.h5", CUBE, 5, scan={"NumPixelsX": 4, "NumPixelsY": 3})
    write_empad_raw(folder / "scan_x2_y2.raw", np.ones((2, 2, 128, 128)))
    (folder / "empad.xml").write_text('<root><raw_file filename="scan_x2_y2.raw"/></root>')
    write_hdf5(folder / "kept.h5", {"data": CUBE})
    with h5py.File(folder / "linking.nxs", "w") as file:
        file["data"] = h5py.ExternalLink("kept.h5", "data")
    for name in ("m1", "m10", "split"):
        write_merlin(folder / f"{name}.mib", CUBE, hdr={"Frames in Acquisition": 12})
    (folder / "split.mib").unlink()
    for number, row in enumerate(CUBE, 1):
        write_merlin(folder / f"split{number}.mib", row)
    return ["arina_master.h5", "empad.xml", "linking.nxs", "m1.mib", "m10.mib", "split.hdr"]


def test_one_entry_for_each_set_of_files(tmp_path):
    expected = write_sets(tmp_path)
    assert names(scans_in(tmp_path), tmp_path) == expected
    assert names(leading(sorted(tmp_path.iterdir())), tmp_path) == expected
    assert leading([tmp_path / "m1.hdr", tmp_path / "kept.h5"])[1:] == [tmp_path / "kept.h5"]


def test_only_scans_are_listed_and_damaged_ones_too(tmp_path):
    for name in ("s10", "s2", "cut", ".hidden", "s3.tmp"):
        np.save(tmp_path / f"{name}.npy", CUBE)
    cut_short(tmp_path / "cut.npy")
    for name in ("empty.h5", "log.txt", "log.gz", "table.csv", "s2.ptyr", "s4.npy.part"):
        (tmp_path / name).touch()
    (tmp_path / "session.xml").write_text("<session/>")
    np.save(tmp_path / "mask.npy", STACK[0])
    np.save(tmp_path / "doses.npy", np.arange(5))
    write_hdf5(tmp_path / "notes.h5", {"focus": [1, 2]})
    tifffile.imwrite(tmp_path / "s2_halves.tif", STACK[:2])
    Image.new("RGB", (9, 9)).save(tmp_path / "colour.tif")
    write_frames(tmp_path, "survey_")
    assert names(scans_in(tmp_path), tmp_path) == ["cut.npy", "empty.h5", "s2.npy", "s10.npy"]
    assert names(scans_in(tmp_path, "s*.npy"), tmp_path) == ["s2.npy", "s10.npy"]
    assert why_unfinished(tmp_path / "s2.npy", "s*.npy") is None
    assert scans_in(tmp_path / "gone") == []


def test_subfolders(tmp_path):
    for name in ("day/a", "out/results", "results"):
        (tmp_path / name).mkdir(parents=True)
        np.save(tmp_path / name / "scan.npy", CUBE)
    (tmp_path / "day/loop").symlink_to(tmp_path)
    (tmp_path / "out/microscope.json").touch()
    write_frames(tmp_path / "frames")
    np.save(tmp_path / "frames/dark.npy", STACK)
    expected = ["day/a/scan.npy", "frames", "results/scan.npy"]
    assert names(scans_in(tmp_path), tmp_path) == expected
    (tmp_path / "microscope.json").touch()
    assert names(scans_in(tmp_path), tmp_path) == expected[:2]
    assert scans_in(tmp_path / "frames") == [tmp_path / "frames"]


def test_data_files_without_their_master_are_no_scans(tmp_path):
    master = write_arina(tmp_path / "a_master.h5", CUBE, 4)
    master.unlink()
    assert scans_in(tmp_path) == [master]
