import json
import zipfile

import h5py
import numpy as np
import pytest
from readers.scan_files import assert_holds, disc_cube, said

from ptypy_lorepie.readers import files_read, open_frames

CUBE = disc_cube()
AXES = 2 * [{"offset": 0, "scale": 0.5, "units": "nm"}] + 2 * [{"scale": -2e-4, "units": "rad"}]
BEAM = {"metadata": {"instrument": {"high_tension": 60000}, "scan": {"rotation": 0.3}}}


def write_nion(path, record):
    if path.suffix in (".h5", ".nhdf"):
        with h5py.File(path, "w") as file:
            dataset = file.create_dataset("data" if path.suffix == ".h5" else "data/0", data=CUBE)
            dataset.attrs["properties"] = json.dumps(record)
        return
    np.save(path.with_suffix(".npy"), CUBE)
    path.with_suffix(".json").write_text(json.dumps(record))
    if path.suffix != ".npy":
        with zipfile.ZipFile(path, "w") as archive:
            archive.write(path.with_suffix(".npy"), "data.npy")
            archive.write(path.with_suffix(".json"), "metadata.json")


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("scan.h5", "dimensional_calibrations"),
        ("scan.nhdf", "dimensional_calibrations"),
        ("scan.ndata", "dimensional_calibrations"),
        ("scan.ndata1", "spatial_calibrations"),
        ("scan.npy", "spatial_calibrations"),
    ],
)
def test_each_file_of_nion_swift_gives_its_scales(tmp_path, name, key):
    write_nion(tmp_path / name, {key: AXES} | BEAM)
    with open_frames(tmp_path / name) as source:
        assert_holds(source, CUBE)
        stated = source.header.geometry
    assert any("rotation" in note and "0.3" in note for note in said(source.header, "note"))
    found = stated.step, stated.detector_pixel, stated.energy_ev
    assert found == pytest.approx((5e-10, 2e-4, 60e3), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "record",
    [[1, 2], {"spatial_calibrations": AXES[:3]}, {"spatial_calibrations": [None, 1, "a", {}]}],
)
def test_json_of_another_kind_states_nothing(tmp_path, record):
    write_nion(tmp_path / "scan.npy", record)
    with open_frames(tmp_path / "scan.npy") as source:
        assert source.header.geometry.step is None
    assert tmp_path / "scan.json" in files_read(tmp_path / "scan.npy")
