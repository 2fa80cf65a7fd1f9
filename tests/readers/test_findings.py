import h5py
import numpy as np
import pytest
from readers.scan_files import disc_cube

from ptypy_lorepie import InputError
from ptypy_lorepie.findings.hosts import COMMAND, OUR_LOADER, speaking_to
from ptypy_lorepie.readers import open_frames


@pytest.mark.parametrize(
    ("host", "advice"),
    [(COMMAND, "--dataset cbed:detector-last"), (OUR_LOADER, 'dataset="cbed:detector-last"')],
)
def test_a_finding_is_the_same_data_in_each_hosts_words(tmp_path, host, advice):
    np.savez(tmp_path / "scan.npz", cbed=disc_cube().transpose(2, 3, 0, 1))
    with speaking_to(host), open_frames(tmp_path / "scan.npz") as source:
        (finding,) = source.header.findings
    assert finding.code == "axis_order_judged" and advice in finding.message
    assert finding.values == {"shape": [24, 32, 5, 6], "detector_first": True}
    assert finding.remedy == {"dataset": "cbed:detector-last"}


@pytest.mark.parametrize(
    ("host", "advice"), [(COMMAND, '--dataset "scan 1":'), (OUR_LOADER, 'dataset="scan 1":')]
)
def test_a_refusal_can_be_pasted_into_its_host(tmp_path, host, advice):
    np.savez(tmp_path / "scan.npz", **{"scan 1": disc_cube(), "scan 2": disc_cube()})
    with speaking_to(host), pytest.raises(InputError, match=advice):
        open_frames(tmp_path / "scan.npz")


def test_a_warning_of_the_mask_does_not_lose_the_camera(tmp_path):
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["entry/detector/data"] = disc_cube()
        file["entry/detector/pixel_mask"] = np.zeros((3, 3), int)
        file["entry"].attrs.update(NX_class="NXentry", distance_m=2.0, x_pixel_size_um=55.0)
    with open_frames(tmp_path / "scan.nxs") as source:
        assert [each.code for each in source.header.findings] == ["file_mask_misfits"]
        assert source.header.geometry.detector_pixel == pytest.approx(27.5e-6)
