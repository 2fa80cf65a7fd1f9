import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from readers.scan_files import assert_holds, disc_cube, said

from ptypy_lorepie import InputError
from ptypy_lorepie.readers import (
    files_read,
    open_frames,
    read_array,
    scans_in,
    why_unfinished,
    would_disturb,
)

zarr = pytest.importorskip("zarr", "3")

WRITTEN = Path(__file__).with_name("written")
CUBE = disc_cube()


def write_group(path, zarr_format=3, **arrays):
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    for name, values in arrays.items():
        group.create_array(name, data=values)
    return group


@pytest.mark.parametrize(
    "layout",
    [
        {"zarr_format": 2, "chunks": (2, 4, 24, 32)},
        {"zarr_format": 2, "chunks": (5, 6, 16, 16), "order": "F"},
        {"zarr_format": 3, "chunks": (1, 3, 24, 32), "shards": (5, 6, 24, 32)},
    ],
)
def test_array_in_a_folder_or_zipped(tmp_path, layout):
    zarr.create_array(tmp_path / "scan", data=CUBE, **layout)
    inside = shutil.make_archive(tmp_path / "inside", "zip", tmp_path / "scan")
    around = shutil.make_archive(tmp_path / "around", "zip", tmp_path, "scan")
    for path in (tmp_path / "scan", inside, around):
        with open_frames(path) as source:
            assert_holds(source, CUBE)
            assert not source.header.findings


def test_arrays_of_a_group_are_chosen_as_in_any_file(tmp_path):
    path, mask = tmp_path / "scan.zarr", CUBE[0, 0] > 0
    write_group(path, **{"a/data": CUBE, "b/data": CUBE.transpose(2, 3, 0, 1), "mask": mask})
    with pytest.raises(InputError, match="holds 2 cubes"):
        open_frames(path)
    with open_frames(path, dataset="a") as first, open_frames(f"{path}:b/data") as second:
        assert_holds(first, CUBE)
        assert_holds(second, CUBE)
    np.testing.assert_array_equal(read_array(path, "mask"), mask)


def test_hyperspys_store_gives_its_scales(tmp_path):
    shutil.unpack_archive(WRITTEN / "rosettasciio-0.16.zspy", tmp_path / "scan.zspy", "zip")
    for path in (WRITTEN / "rosettasciio-0.16.zspy", tmp_path / "scan.zspy"):
        with open_frames(path) as source:
            assert_holds(source, np.load(WRITTEN / "counts.npy"))
            stated = source.header.geometry
        found = stated.slow_step, stated.step, stated.detector_pixel, stated.semiangle
        assert found == pytest.approx((3e-9, 2.5e-9, 2e-4, 1.5e-3), rel=1e-6, abs=0)
        assert stated.energy_ev == 200e3


def test_abtems_record_gives_the_scales_and_the_beam(tmp_path):
    scales = 2 * [{"sampling": 0.4, "units": "Å"}] + 2 * [{"sampling": 0.05, "units": "1/Å"}]
    write_group(tmp_path / "scan.zarr", array0=CUBE).attrs["metadata0"] = {
        "axes": {f"axis_{k}": axis for k, axis in enumerate(scales)},
        "data_origin": "abTEM_v1.0.12",
        "energy": 80e3,
        "semiangle_cutoff": 25,
    }
    with open_frames(tmp_path / "scan.zarr") as source:
        stated = source.header.geometry
        found = stated.step, source.header.reciprocal_pixel, stated.energy_ev, stated.semiangle
    assert found == pytest.approx((4e-11, 5e8, 80e3, 0.025), rel=1e-6, abs=0)


def test_named_coordinates_give_the_step(tmp_path):
    group = write_group(tmp_path / "scan.zarr", y=2.0 * np.arange(5), x=2.0 * np.arange(6))
    group["y"].attrs["units"] = group["x"].attrs["units"] = "nm"
    group.create_array("counts", data=CUBE, dimension_names=["y", "x", "ky", "kx"])
    with open_frames(tmp_path / "scan.zarr") as source:
        assert source.header.geometry.step * 1e9 == pytest.approx(2)


def test_batch_takes_each_store_for_one_scan(tmp_path):
    write_group(tmp_path / "a.zarr", data=CUBE)
    zarr.create_array(tmp_path / "b", shape=CUBE.shape, chunks=(1, 6, 24, 32), dtype="u2")[:3] = 1
    shutil.make_archive(tmp_path / "c", "zip", tmp_path / "a.zarr")
    shutil.make_archive(tmp_path / "other", "zip", tmp_path / "b/c")
    whole, growing, zipped = scans_in(tmp_path)
    assert [whole.name, growing.name, zipped.name] == ["a.zarr", "b", "c.zip"]
    assert why_unfinished(whole, frames=30) is None
    assert "not been written" in why_unfinished(growing)
    assert whole / "data/zarr.json" in files_read(whole)
    assert would_disturb(whole, None, [whole / "out.ptyr"])


def test_missing_chunks_are_counted(tmp_path):
    zarr.open_group(tmp_path / "s").create_array("data", data=CUBE, chunks=(2, 6, 12, 32))
    (tmp_path / "s/data/c/1/0/1/0").unlink()
    with open_frames(tmp_path / "s") as source:
        assert "1 of the Zarr array's 6 chunks are missing" in said(source.header, "warning")[0]


def test_store_that_changes_while_it_is_read(tmp_path):
    array = zarr.create_array(tmp_path / "s", shape=CUBE.shape, chunks=(1, 6, 24, 32), dtype="u2")
    with pytest.raises(InputError, match="still being written"), open_frames(tmp_path / "s"):
        array[0] = CUBE[0]


def test_damaged_chunk_and_pickle_codec_are_refused(tmp_path):
    path = tmp_path / "scan.zarr"
    zarr.create_array(path, data=CUBE, chunks=CUBE.shape, zarr_format=2)
    (path / "0.0.0.0").write_bytes((path / "0.0.0.0").read_bytes()[:100])
    with pytest.raises(InputError, match=r"scan\.zarr cannot be read"):
        open_frames(path)
    stated = json.loads((path / ".zarray").read_text()) | {"filters": [{"id": "pickle"}]}
    (path / ".zarray").write_text(json.dumps(stated))
    with pytest.raises(InputError, match="unsafe"):
        open_frames(path)


def test_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(InputError, match=r'pip install "\.\[zarr\]"'):
        open_frames(WRITTEN / "rosettasciio-0.16.zspy")
