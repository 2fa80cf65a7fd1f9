"""NeXus, CXI and Dectris files, in the layouts that their standards allow."""

import h5py
import numpy as np
import pytest
from readers.scan_files import assert_holds, disc_cube, said

from ptypy_lorepie.errors import InputError
from ptypy_lorepie.readers import open_frames

CUBE = disc_cube()
STACK = CUBE.reshape(30, 24, 32)
YX = np.indices((5, 6)) * np.reshape([2e-7, 3e-7], (2, 1, 1))
POSITIONS = YX.reshape(2, -1).T
BAD = np.arange(24 * 32).reshape(24, 32) % 97 == 0
DETECTOR = "entry_1/instrument_1/detector_1/"
UPRIGHT = np.array([[0, -75e-6, 0], [-75e-6, 0, 0]])


def written(path, fields):
    """A value may come as (value, unit), and "group@name" is an attribute."""
    with h5py.File(path, "w") as file:
        for key, given in fields.items():
            name, _, attribute = key.partition("@")
            if attribute:
                (file.get(name) or file.create_group(name)).attrs[attribute] = given
            elif isinstance(given, tuple):
                file.create_dataset(name, data=given[0]).attrs["units"] = given[1]
            else:
                file[name] = given
    return path


def header_of(path, fields, dataset=None):
    with open_frames(written(path, fields), dataset=dataset) as source:
        return source.header


def cxi(tmp_path, **detector):
    fields = {
        "entry_1/data_1/data": STACK,
        "entry_1/data_1/translation": np.c_[POSITIONS[:, ::-1], np.zeros(30)],
        "entry_1/instrument_1/source_1/energy": np.full(30, 1.602177e-15),
    }
    return header_of(tmp_path / "a.cxi", fields | {DETECTOR + k: v for k, v in detector.items()})


@pytest.mark.parametrize(
    "detector",
    [
        {"distance": np.full(30, 2.0), "y_pixel_size": np.full((30, 1), 75e-6)},
        {"distance": (2000, "mm"), "x_pixel_size": (75, "µm"), "basis_vectors": UPRIGHT / 75e-6},
        {"corner_position": [1e-3, 1e-3, 2], "basis_vectors": UPRIGHT.T},
        {"corner_position": np.tile([0, 0, 2], (30, 1)), "basis_vectors": [UPRIGHT] * 30},
        {"distance": 2, "basis_vectors": ([UPRIGHT.T * 1e3] * 30, "mm")},
    ],
)
def test_cxi_geometry_however_it_is_put(tmp_path, detector):
    header = cxi(tmp_path, **detector)
    assert header.geometry.detector_pixel == pytest.approx(37.5e-6)
    assert header.geometry.energy_ev == pytest.approx(1e4)
    np.testing.assert_allclose(header.positions, POSITIONS)
    assert not said(header, "warning")


@pytest.mark.parametrize(
    ("detector", "named"),
    [
        ({"distance": 2, "x_pixel_size": 75e-6, "y_pixel_size": 150e-6}, "not square"),
        ({"distance": 2, "basis_vectors": UPRIGHT * [[2], [1]]}, "not square"),
        ({"distance": np.linspace(1, 2, 30), "x_pixel_size": 75e-6}, "from frame to frame"),
        ({"distance": (2, "furlong"), "x_pixel_size": 75e-6}, "furlong"),
    ],
)
def test_cxi_geometry_that_cannot_be_used_is_named(tmp_path, detector, named):
    header = cxi(tmp_path, **detector)
    assert header.geometry.detector_pixel is None
    assert named in said(header, "warning")[0]


def test_cxi_masks(tmp_path):
    np.testing.assert_array_equal(cxi(tmp_path, mask=[BAD * 8] * 30).mask, ~BAD)
    most = np.indices((24, 32))[0] > 6
    np.testing.assert_array_equal(cxi(tmp_path, mask=most * 1).mask, ~most)
    inverted = cxi(tmp_path, mask=~BAD * 1)
    assert inverted.mask is None
    assert "not used" in said(inverted, "warning")[0]


def test_each_cxi_detector_has_its_own_geometry(tmp_path):
    fields = {}
    for number in (1, 2):
        group = f"entry_1/instrument_1/detector_{number}/"
        fields |= {group + "data": STACK, group + "distance": number, group + "x_pixel_size": 1e-4}
        fields[f"entry_1/data_{number}/data"] = h5py.SoftLink(f"/{group}data")
    header = header_of(tmp_path / "a.cxi", fields, "entry_1/instrument_1/detector_2/data")
    assert header.geometry.detector_pixel == pytest.approx(5e-5)
    with pytest.raises(InputError, match="2 cubes"):
        open_frames(tmp_path / "a.cxi")


MOTORS = "scan/sample/transformations/"


@pytest.mark.parametrize(
    ("frames", "motors"),
    [
        (CUBE, {"scan/data/y": (YX[0] * 1e6, "um"), "scan/data/x": (YX[1] * 1e3, "mm")}),
        (CUBE, {"scan/data/y": (YX[0, :, 0], "m"), "scan/data/x": (YX[1, 0], "m")}),
        (STACK, {MOTORS + "y": (POSITIONS[:, 0], "m"), MOTORS + "x": (POSITIONS[:, 1], "m")}),
        (
            STACK,
            {
                MOTORS + "lift": (-POSITIONS[:, 0] * 1e9, "nm"),
                MOTORS + "lift@vector": [0, -1, 0],
                MOTORS + "slide": (POSITIONS[:, 1], "m"),
                MOTORS + "slide@vector": [1, 0, 0],
            },
        ),
    ],
)
@pytest.mark.parametrize("dataset", [None, "scan/optics/eiger/data"])
def test_nxptycho(tmp_path, frames, motors, dataset):
    fields = {
        "scan/definition": "NXptycho",
        "scan/optics@NX_class": "NXinstrument",
        "scan/optics/a_ring@NX_class": "NXsource",
        "scan/optics/a_ring/energy": (3000, "MeV"),
        "scan/optics/beam/incident_beam_energy": (9, "keV"),
        "scan/optics/eiger@NX_class": "NXdetector",
        "scan/optics/eiger/data": frames,
        "scan/optics/eiger/distance": (150, "cm"),
        "scan/optics/eiger/x_pixel_size": (0.075, "mm"),
        "scan/optics/eiger/pixel_mask": np.where(BAD, 2, 1 << 20),
        "scan/optics/eiger/pixel_mask_2": BAD[::-1] * 256,
        "scan/data/data": h5py.SoftLink("/scan/optics/eiger/data"),
    }
    header = header_of(tmp_path / "a.nxs", fields | motors, dataset)
    geometry = header.geometry
    assert (geometry.energy_ev, geometry.xray) == (9000, True)
    assert (geometry.detector_pixel, geometry.camera_length) == pytest.approx((5e-5, 1.5))
    np.testing.assert_allclose(header.positions, POSITIONS)
    np.testing.assert_array_equal(header.mask, ~(BAD | BAD[::-1]))


def test_a_raster_is_read_before_its_flat_copy_and_a_ring_is_no_beam(tmp_path):
    fields = {
        "entry_1/data/data": CUBE,
        "entry_1/data_1/data": STACK,
        "entry_1/instrument_1/source_1/energy": (3, "GeV"),
    }
    with open_frames(written(tmp_path / "a.nxs", fields)) as source:
        assert_holds(source, CUBE)
        assert source.header.geometry.energy_ev is None


def test_data_groups_beside_their_entry(tmp_path):
    fields = {
        "data_1/data": STACK,
        "sample_1/geometry_1/translation": POSITIONS[:, ::-1],
        DETECTOR + "data": h5py.SoftLink("/data_1/data"),
        DETECTOR + "distance": 2,
        DETECTOR + "x_pixel_size": 1e-4,
    }
    header = header_of(tmp_path / "a.nxs", fields)
    assert header.geometry.detector_pixel == pytest.approx(5e-5)
    np.testing.assert_allclose(header.positions, POSITIONS)


CHANNELS = np.stack([STACK, STACK // 2], axis=1)
MASKS = {
    "entry/instrument/detector/threshold_1_channel/pixel_mask": BAD * 16,
    "entry/instrument/detector/threshold_2_channel/pixel_mask": BAD[::-1] * 16,
}


@pytest.mark.parametrize("layout", ["plain", "virtual", "linked"])
def test_dectris_channels(tmp_path, layout):
    part = written(tmp_path / "a_data_000001.h5", {"entry/data/data": CHANNELS})
    path = written(tmp_path / "a_master.h5", MASKS)
    with h5py.File(path, "a") as file:
        if layout == "virtual":
            cube = h5py.VirtualLayout(CHANNELS.shape, "u2")
            cube[...] = h5py.VirtualSource(part.name, "entry/data/data", CHANNELS.shape)
            file.create_virtual_dataset("entry/data/data", cube)
        elif layout == "linked":
            file["entry/data/data_000001"] = h5py.ExternalLink(part.name, "entry/data/data")
        else:
            file["entry/data/data"] = CHANNELS
    for dataset, frames, bad in ((None, STACK, BAD), ("threshold_2", STACK // 2, BAD[::-1])):
        with open_frames(path, dataset=dataset) as source:
            assert_holds(source, frames)
            np.testing.assert_array_equal(source.header.mask, ~bad)
            assert f"channel {dataset or 'threshold_1'}," in said(source.header, "note")[-1]


@pytest.mark.parametrize("axis", range(5))
def test_a_channel_axis_anywhere(tmp_path, axis):
    names = ["y", "x", ".", "."]
    names.insert(axis, "channel")
    fields = {
        "plot/counts": np.stack([CUBE // 2, CUBE], axis),
        "plot/channel": ["low", "high"],
        "plot@axes": names,
        "plot@default_slice": ["high" if name == "channel" else "." for name in names],
    }
    with open_frames(written(tmp_path / "a.h5", fields)) as source:
        assert_holds(source, CUBE)


@pytest.mark.parametrize(
    ("content", "cause"), [({"other": STACK}, "has no data"), ({"data": STACK[:20]}, "truncated")]
)
def test_a_virtual_source_that_lacks_frames(tmp_path, content, cause):
    written(tmp_path / "part.h5", content)
    cube = h5py.VirtualLayout(STACK.shape, "u2")
    cube[...] = h5py.VirtualSource("part.h5", "data", STACK.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("data", cube)
    with pytest.raises(InputError, match=cause):
        open_frames(tmp_path / "a.h5")
