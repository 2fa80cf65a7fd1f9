import h5py
import numpy as np
import pytest
from readers.scan_files import assert_holds, disc_cube, write_hdf5

from ptypy_lorepie import physics
from ptypy_lorepie.errors import InputError
from ptypy_lorepie.readers import open_frames, read_positions

STACK = disc_cube((25,), (32, 32))
POSITIONS = np.random.default_rng(0).random((25, 2)) * 1e-6
GOOD = np.arange(32 * 32).reshape(32, 32) != 70
DETECTOR = "entry_1/instrument_1/detector_1/"


def prepared_by_ptypy(ptypy, path, save, energy_kev):
    class Scan(ptypy.core.data.PtyScan):
        def load_positions(self):
            return POSITIONS

        def load_weight(self):
            return GOOD

        def load(self, indices):
            return {index: STACK[index] for index in indices}, {}, {}

    geometry = {"energy": energy_kev, "distance": 2.0, "psize": 75e-6, "shape": 32}
    scan = Scan(dfile=str(path), save=save, center="fftshift", auto_center=False, **geometry)
    scan.initialize()
    while scan.auto(2) != ptypy.core.data.EOS:  # More than ten chunks, to test their order.
        pass
    return path


@pytest.mark.parametrize("save", ["append", "link"])
def test_ptyd_written_by_ptypy(ptypy, tmp_path, save):
    (tmp_path / "there").mkdir()
    prepared_by_ptypy(ptypy, tmp_path / "there" / "scan.ptyd", save, 8.8)
    path = (tmp_path / "there").rename(tmp_path / "moved") / "scan.ptyd"
    with open_frames(path) as source:
        assert_holds(source, STACK)
        header = source.header
    assert header.geometry.xray
    assert (header.geometry.energy_ev, header.geometry.detector_pixel) == pytest.approx(
        (8800, 37.5e-6)
    )
    np.testing.assert_array_equal(header.positions, POSITIONS)
    np.testing.assert_array_equal(header.mask, GOOD)
    np.testing.assert_array_equal(read_positions(path).values, POSITIONS)


def test_ptyd_of_electrons(ptypy, tmp_path):
    energy_kev = ptypy.utils.m2keV(ptypy.utils.electron_wavelength(300))
    with open_frames(prepared_by_ptypy(ptypy, tmp_path / "e.ptyd", "append", energy_kev)) as source:
        assert source.header.geometry.xray is False
        wavelength = physics.electron_wavelength(source.header.geometry.energy_ev)
    assert wavelength / ptypy.core.geometry.Geo(energy=energy_kev).lam == pytest.approx(1)


def test_ptyd_without_a_linked_part(ptypy, tmp_path):
    path = prepared_by_ptypy(ptypy, tmp_path / "scan.ptyd", "link", 8.8)
    (tmp_path / "scan.ptyd.part003").unlink()
    with pytest.raises(InputError, match="part003, which is not beside it"):
        open_frames(path)


@pytest.fixture
def cxi(tmp_path):
    arrays = {
        DETECTOR + "data": STACK,
        DETECTOR + "data_dark": STACK,
        DETECTOR + "distance": 2.0,
        DETECTOR + "x_pixel_size": 75e-6,
        DETECTOR + "mask": np.where(GOOD, 0x1000, 0x4),
        "entry_1/instrument_1/source_1/energy": 8800 * 1.602176634e-19,
        "entry_1/sample_1/geometry_1/translation": np.c_[POSITIONS[:, ::-1], np.zeros(25)],
    }
    path = write_hdf5(tmp_path / "scan.cxi", arrays)
    with h5py.File(path, "a") as file:
        file["entry_1/data_1/data"] = h5py.SoftLink(f"/{DETECTOR}data")
    return path


def test_cxi(cxi):
    with open_frames(cxi) as source:
        assert_holds(source, STACK)
        header = source.header
    assert header.geometry.xray
    assert (header.geometry.energy_ev, header.geometry.detector_pixel) == pytest.approx(
        (8800, 37.5e-6)
    )
    np.testing.assert_allclose(header.positions, POSITIONS)
    np.testing.assert_array_equal(header.mask, GOOD)


def test_cxi_positions_follow_a_turned_detector(cxi):
    with h5py.File(cxi, "a") as file:
        # Down a column is the laboratory's +x, and along a row its -y.
        file[DETECTOR + "basis_vectors"] = [[75e-6, 0], [0, -75e-6], [0, 0]]
    np.testing.assert_allclose(read_positions(cxi).values, POSITIONS[:, ::-1] * [-1, 1])
