import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from readers.scan_files import disc_cube, write_dm4, write_empad_raw, write_hdf5, write_merlin

from ptypy_lorepie.readers import open_frames

# Linux's own high-water mark, since ru_maxrss starts from the parent's.
PEAK_GROWTH = """
import re, sys
from ptypy_lorepie.readers import hdf5, images, open_frames
def peak():
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
for module in list(sys.modules.values()):
    if module.__name__.startswith("ptypy_lorepie") and hasattr(module, "BLOCK_BYTES"):
        module.BLOCK_BYTES = 2**19
if sys.argv[1].endswith("dm4"):
    import rsciio.digitalmicrograph
before = peak()
with open_frames(sys.argv[1]) as source:
    total = sum(int(frames.sum(dtype="f8")) for _, frames in source.blocks(range(source.count)))
print(total, peak() - before)
"""

WRITERS = {
    "scan.npy": np.save,
    "fortran.npy": lambda path, cube: np.save(path, np.asfortranarray(cube)),
    "scan.npz": lambda path, cube: np.savez_compressed(path, cube),
    "scan.h5": lambda path, cube: write_hdf5(path, {"data": cube}, chunks=(4, 4, 32, 32)),
    "rows.h5": lambda path, cube: write_hdf5(
        path, {f"frame{k}": f for k, f in enumerate(cube.reshape(-1, 512, 512))}, chunks=True
    ),
    "scan.mat": lambda path, cube: scipy.io.savemat(path, {"cbed": cube}, do_compression=True),
    "scan.tif": tifffile.imwrite,
    "scan.mib": lambda path, cube: write_merlin(path, cube.astype("u4")),
    "scan.raw": write_empad_raw,
    "scan.dm4": lambda path, cube: write_dm4(path, cube, [(1.0, "")] * 4),
}


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize("name", WRITERS)
def test_a_pass_over_every_frame_holds_a_fraction_of_them(tmp_path, name):
    if name.endswith("dm4"):
        pytest.importorskip("rsciio")
    cube = np.tile((disc_cube((1, 1), (128, 128)) > 9).astype("f4"), (32, 32, 1, 1))
    WRITERS[name](tmp_path / name, cube)
    output = subprocess.check_output([sys.executable, "-c", PEAK_GROWTH, tmp_path / name])
    (tmp_path / name).unlink()
    total, growth = map(int, output.split())
    assert total == cube.sum(dtype="f8")
    assert growth < cube.nbytes / 2


def test_frames_of_a_scan_far_larger_than_memory(tmp_path):
    frame = disc_cube((), (256, 256))
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        shape = (2048, 2048, 256, 256)
        file.create_dataset("data", shape, "u2", chunks=(1, 1, 256, 256))[2047, 5] = frame
    with open_frames(tmp_path / "scan.h5") as source:
        np.testing.assert_array_equal(source.read([2047 * 2048 + 5])[0], frame)
