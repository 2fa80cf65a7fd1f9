"""Whatever the format, the reconstruction is that of the array, with the file's own geometry."""

import numpy as np
import pytest
import scipy.io
import tifffile
from readers import scan_files

from ptypy_lorepie import physics, reconstruct
from ptypy_lorepie.simulation.scan import simulate

ENERGY_EV, STEP_NM, PIXEL_MRAD = 300e3, 3.0, 0.04
PER_NM = PIXEL_MRAD * 1e-12 / physics.electron_wavelength(ENERGY_EV)
STATED = {"energy": "300keV", "step": f"{STEP_NM}nm", "detector_pixel": f"{PIXEL_MRAD}mrad"}
UNSTATED = {"semiangle": "1.03mrad", "defocus": "8um", "rotation": "20deg", "transpose": False}
RUN = {"method": "epie", "iterations": 2, "workers": 1, "progress": False}


def hspy(path, cube):
    pytest.importorskip("rsciio")
    scales = [(10 * STEP_NM, "Å")] * 2 + [(PIXEL_MRAD, "mrad")] * 2
    metadata = {"Acquisition_instrument": {"TEM": {"beam_energy": 300}}}
    scan_files.write_with_rosettasciio(path, cube, scales, metadata)


def emd(path, cube):
    pytest.importorskip("rsciio")
    scales = [(STEP_NM, "nm")] * 2 + [(PER_NM / 10, "1/Å")] * 2
    scan_files.write_with_rosettasciio(path, cube, scales)


def dm4(path, cube):
    pytest.importorskip("rsciio")
    scan_files.write_dm4(path, cube, [(STEP_NM, "nm")] * 2 + [(PER_NM, "1/nm")] * 2, ENERGY_EV)


def arina(path, cube):
    scan = {"NumPixelsY": 5, "NumPixelsX": 6, "Pixel Size": STEP_NM, "High Tension": ENERGY_EV}
    scan_files.write_arina(path, cube, 7, scan=scan)


def folder(path, cube):
    path.mkdir()
    for row, column in np.ndindex(cube.shape[:2]):
        tifffile.imwrite(path / f"y{row}_x{column}.tif", cube[row, column])


def merlin(path, cube):
    scan_files.write_merlin(path, cube, hdr={"ScanY": 5, "ScanX": 6})


def matlab(path, cube):
    scipy.io.savemat(path, {"cbed": cube.transpose(2, 3, 0, 1).astype(float)})


@pytest.fixture(scope="module")
def cube():
    scan = simulate(scan_shape=(5, 6), frame_size=128, **STATED, **UNSTATED)
    return scan.frames.astype("u2")


@pytest.fixture(scope="module")
def expected(cube):
    return reconstruct(cube, **STATED, **UNSTATED, **RUN)


@pytest.mark.parametrize(
    ("name", "write", "needed"),
    [
        ("a.hspy", hspy, []),
        ("a.dm4", dm4, []),
        ("a.emd", emd, ["energy"]),
        ("a_master.h5", arina, ["detector_pixel"]),
        ("scan_x6_y5.raw", scan_files.write_empad_raw, STATED),
        ("a.mib", merlin, STATED),
        ("a.mat", matlab, STATED),
        ("frames", folder, STATED),
    ],
)
def test_same_image(tmp_path, cube, expected, name, write, needed):
    write(tmp_path / name, cube)
    given = {key: STATED[key] for key in needed}
    result = reconstruct(tmp_path / name, **given, **UNSTATED, **RUN)
    assert np.ptp(np.angle(expected.obj)) > 0.01
    np.testing.assert_allclose(result.obj, expected.obj, atol=1e-3)
