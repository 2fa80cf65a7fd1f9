import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from readers.scan_files import assert_holds, disc_cube, write_hdf5, write_with_rosettasciio

from ptypy_lorepie.errors import InputError
from ptypy_lorepie.readers import cubes, open_frames
from ptypy_lorepie.readers.hdf5 import datasets

CUBE = disc_cube()
STACK = CUBE.reshape(-1, 24, 32)
SCALES = [(0.4, "nm"), (0.4, "nm"), (0.02, "1/Å"), (0.02, "1/Å")]


@given(
    chunks=st.none() | st.tuples(*(st.integers(1, side) for side in (5, 6, 3, 4))),
    detector_first=st.booleans(),
    block_bytes=st.sampled_from([2000, 9000, 2**24]),
)
def test_any_chunks_in_blocks_of_any_size(tmp_path_factory, chunks, detector_first, block_bytes):
    order = (2, 3, 0, 1) if detector_first else (0, 1, 2, 3)
    chunks = chunks and tuple(np.multiply(chunks, (1, 1, 7, 7))[list(order)])
    path = tmp_path_factory.mktemp("chunks") / "scan.h5"
    write_hdf5(path, {"a/b/c": CUBE.transpose(order).astype(">u2")}, chunks=chunks)
    with pytest.MonkeyPatch.context() as patch, open_frames(path) as source:
        for module in (cubes, datasets):
            patch.setattr(module, "BLOCK_BYTES", block_bytes)
        assert_holds(source, CUBE)


def test_blocks_do_not_share_a_chunk(tmp_path, monkeypatch):
    path = write_hdf5(tmp_path / "scan.h5", {"data": CUBE}, chunks=(2, 2, 8, 8))
    monkeypatch.setattr(cubes, "BLOCK_BYTES", 5 * CUBE[0, 0].nbytes)
    with open_frames(path) as source:
        blocks = [{(k // 12, k % 6 // 2) for k in places} for places, _ in source.blocks(range(30))]
    assert len(blocks) > 1
    assert sum(map(len, blocks)) == 9


def test_the_rotavirus_scan_at_every_third_position(real_data):
    path = real_data / "rotavirus" / "scan.h5"
    with h5py.File(path) as file, open_frames(path) as source:
        frames = source.read(np.arange(64 * 64).reshape(64, 64)[::3, ::3])
        np.testing.assert_array_equal(frames[22:44], file["data"][3, ::3])
        assert (source.header.geometry.step, source.header.findings) == (None, ())


def test_the_cube_is_found_among_other_arrays(tmp_path):
    others = {"positions": np.ones((5, 6, 2)), "dark": STACK, "haadf": CUBE[0, 0], "t": ["a"]}
    path = write_hdf5(tmp_path / "no suffix é", {"entry/frames": CUBE} | others)
    with h5py.File(path, "a") as file:
        file["alias"] = h5py.SoftLink("/entry/frames")
        file["entry/loop"] = file["entry"]
        file["gone"] = h5py.ExternalLink("absent.h5", "/")
        file["nothing"] = h5py.Empty("f")
    for dataset in (None, "/entry/frames", "alias"):
        with open_frames(path, dataset=dataset) as source:
            assert_holds(source, CUBE)


def test_several_cubes_are_listed_and_one_can_be_chosen(tmp_path):
    path = write_hdf5(tmp_path / "two.h5", {"before/data": CUBE, "after/data": CUBE[:2] + 1})
    with pytest.raises(InputError, match=r"(?s)--dataset.*before/data \(5 x 6 x 24 x 32.*after/"):
        open_frames(path)
    for dataset in ("after/data", "/after/data", "After"):
        with open_frames(path, dataset=dataset) as source:
            assert_holds(source, CUBE[:2] + 1)
    with pytest.raises(InputError, match=r"(?s)'during'.*before/data"):
        open_frames(path, dataset="during")


def test_one_dataset_a_frame(tmp_path):
    arrays = {f"frames/image_{k}": frame for k, frame in enumerate(STACK)} | {"mask": STACK[0]}
    with open_frames(write_hdf5(tmp_path / "scan.h5", arrays)) as source:
        assert_holds(source, STACK)


def test_two_series_of_datasets_are_listed(tmp_path):
    arrays = {f"{run}/{k}": STACK[k] + len(run) for run in ("on", "off") for k in range(12)}
    path = write_hdf5(tmp_path / "scan.h5", arrays)
    with pytest.raises(InputError, match=r"(?s)2 series.*--dataset.*off/0.*on/0"):
        open_frames(path)
    with open_frames(path, dataset="on") as source:
        assert_holds(source, STACK[:12] + 2)


def test_a_virtual_dataset_needs_its_files(tmp_path):
    part = write_hdf5(tmp_path / "part.h5", {"data": STACK})
    layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
    layout[...] = h5py.VirtualSource("part.h5", "data", STACK.shape)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    with open_frames(tmp_path / "scan.h5") as source:
        assert_holds(source, STACK)
    part.unlink()
    with pytest.raises(InputError, match=r"part\.h5, which is missing"):
        open_frames(tmp_path / "scan.h5")


def test_quantities_are_taken_only_with_a_unit(tmp_path):
    path = write_hdf5(tmp_path / "scan.h5", {"scan/data": CUBE, "metadata/step_size": 2.0})
    with h5py.File(path, "a") as file:
        file["scan/data"].attrs.update({"energy_keV": 200, "semiangle": "21.5 mrad"})
        file.attrs["detector_pixel"] = 0.3
        file["metadata/step_size"].attrs["units"] = "Å"
    with open_frames(path) as source:
        header = source.header
    assert (
        header.geometry.energy_ev,
        header.geometry.semiangle,
        header.geometry.step,
    ) == pytest.approx((2e5, 0.0215, 2e-10))
    assert header.geometry.detector_pixel is None


def test_a_stack_takes_positions_that_have_a_unit(tmp_path):
    places = np.random.default_rng(0).random((30, 2))
    path = write_hdf5(tmp_path / "scan.h5", {"data": STACK, "positions": places})
    with open_frames(path) as source:
        assert source.header.positions is None
    with h5py.File(path, "a") as file:
        file["positions"].attrs["units"] = "um"
        file.attrs["photon_energy"] = "8.8keV"
    with open_frames(f"{path}:data") as source:
        np.testing.assert_allclose(source.header.positions, places * 1e-6)
        assert (source.header.geometry.xray, source.header.geometry.energy_ev) == (True, 8800)


def test_dimension_scales(tmp_path):
    path = write_hdf5(tmp_path / "scan.h5", {"data": CUBE})
    with h5py.File(path, "a") as file:
        for axis, (scale, unit) in enumerate(SCALES):
            file[f"axis{axis}"] = scale * np.arange(CUBE.shape[axis])
            file[f"axis{axis}"].attrs["units"] = unit
            file[f"axis{axis}"].make_scale()
            file["data"].dims[axis].attach_scale(file[f"axis{axis}"])
    with open_frames(path) as source:
        assert source.header.geometry.step * 1e9 == pytest.approx(0.4)
        assert source.header.reciprocal_pixel == pytest.approx(2e8)


@pytest.mark.parametrize("suffix", [".hspy", ".emd"])
@pytest.mark.parametrize("calibrated", [True, False])
def test_files_from_hyperspys_writer(tmp_path, suffix, calibrated):
    pytest.importorskip("rsciio")
    metadata = {"Acquisition_instrument": {"TEM": {"beam_energy": 80, "convergence_angle": 25}}}
    scales = SCALES if calibrated else [(1.0, None)] * 4
    path = write_with_rosettasciio(tmp_path / f"scan{suffix}", CUBE, scales, metadata)
    with open_frames(path) as source:
        assert_holds(source, CUBE)
        header = source.header
    if calibrated:
        assert (header.geometry.step * 1e9, header.reciprocal_pixel) == pytest.approx((0.4, 2e8))
    else:
        assert header.geometry.step is header.reciprocal_pixel is None
    if suffix == ".hspy":
        assert (header.geometry.energy_ev, header.geometry.semiangle) == pytest.approx((8e4, 0.025))


@pytest.mark.parametrize("axes_in_pixels", [False, True])
def test_real_py4dstem_file(real_data, tmp_path, axes_in_pixels):
    path = shutil.copyfile(real_data / "formats" / "py4DSTEM_size2x3x4x5.h5", tmp_path / "a.h5")
    with h5py.File(path, "a") as file:
        cube = file["datacube_root/datacube/data"][()]
        for axis in range(4 * axes_in_pixels):
            file[f"datacube_root/datacube/dim{axis}"].attrs["units"] = "pixels"
    with open_frames(path) as source:
        assert_holds(source, cube)
        assert source.header.geometry.step * 1e9 == pytest.approx(0.126796875)
        assert source.header.reciprocal_pixel == pytest.approx(0.0442515666e10)


def test_real_prismatic_file_is_in_angstroms(real_data):
    with open_frames(real_data / "formats" / "Si100_4D.emd", dataset="CBED_array_depth0001") as s:
        assert s.shape == (11, 11, 8, 8)
        # The simulated cell is silicon's, 5.43 Å wide.
        assert 1e10 / s.header.reciprocal_pixel == pytest.approx(5.43, rel=1e-4)
        assert (s.header.geometry.step * 1e10, s.header.geometry.energy_ev) == pytest.approx(
            (0.5, 1e5)
        )
