import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from readers.scan_files import write_hdf5, write_matlab_73

from ptypy_lorepie.errors import InputError
from ptypy_lorepie.readers import read_array

RANDOM = np.random.default_rng(0)
MODES = (RANDOM.random((2, 6, 8)) + 1j * RANDOM.random((2, 6, 8))).astype("c8")
OBJECT = np.exp(1j * RANDOM.random((9, 11))).astype("c8")
MASK = RANDOM.random((6, 8)) > 0.2


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npz", lambda path, arrays: np.savez_compressed(path, **arrays)),
        ("a.h5", write_hdf5),
        ("a.mat", scipy.io.savemat),
        ("packed.mat", lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True)),
        ("hdf5.mat", write_matlab_73),
    ],
)
def test_each_role_finds_its_array(tmp_path, name, write):
    write(tmp_path / name, {"Probe": MODES, "obj": OBJECT, "valid_pixels": MASK.astype("u1")})
    for role, expected in {"probe": MODES, "object": OBJECT, "mask": MASK}.items():
        np.testing.assert_array_equal(read_array(tmp_path / name, role), expected)


def test_matlabs_modes_come_last(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"probe": np.moveaxis(MODES, 0, 2)})
    np.testing.assert_array_equal(read_array(tmp_path / "a.mat", "probe"), MODES)


def test_a_result_starts_another(tmp_path):
    arrays = {"content/probe/S00/data": MODES, "content/obj/S00/data": OBJECT[None]}
    path = write_hdf5(tmp_path / "a.ptyr", arrays | {"content/pars/probe": MODES[0]})
    np.testing.assert_array_equal(read_array(path, "probe"), MODES)
    np.testing.assert_array_equal(read_array(path, "object"), OBJECT)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("m.npy", np.save),
        ("m.tif", tifffile.imwrite),
        ("m.png", lambda path, mask: Image.fromarray(mask).save(path)),
        ("rgb.png", lambda path, mask: Image.fromarray(mask).convert("RGB").save(path)),
        ("m.txt", lambda path, mask: np.savetxt(path, mask, "%d")),
        ("m.csv", lambda path, mask: np.savetxt(path, mask, delimiter=",")),
    ],
)
def test_masks(tmp_path, name, write):
    write(tmp_path / name, MASK)
    np.testing.assert_array_equal(read_array(tmp_path / name, "mask") != 0, MASK)


def test_an_unclear_choice_is_listed_and_can_be_made(tmp_path):
    path = write_hdf5(tmp_path / "a:b.h5", {"run/first": MODES[0], "run/second": MODES[1]})
    with pytest.raises(InputError, match=r"(?s):NAME.*run/first \(6 x 8, complex64\)"):
        read_array(path, "probe")
    np.testing.assert_array_equal(read_array(f"{path}:run/second", "probe"), MODES[1:])


def test_a_probe_is_not_passed_off_as_the_object(tmp_path):
    np.savez(tmp_path / "a.npz", probe=MODES[0], scan=np.ones((9, 2)))
    with pytest.raises(InputError, match="no array that is clearly the object"):
        read_array(tmp_path / "a.npz", "object")


@pytest.mark.parametrize(
    ("values", "role", "cause"),
    [(MODES, "object", "one image"), (OBJECT, "mask", "real"), (OBJECT * np.nan, "probe", "NaN")],
)
def test_unfit_arrays(tmp_path, values, role, cause):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=cause):
        read_array(tmp_path / "a.npy", role)


def test_a_huge_array_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("object", (10**6, 10**6), "c8", chunks=(8, 8))
    with pytest.raises(InputError, match="limit"):
        read_array(tmp_path / "a.h5", "object")
