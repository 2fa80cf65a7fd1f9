"""A header's nominal value yields to the disc, and no header overrules the user."""

import h5py
import numpy as np
import pytest

from ptypy_lorepie.findings import codes
from ptypy_lorepie.findings import readers as found
from ptypy_lorepie.model.disc import Disc
from ptypy_lorepie.preparation.geometry import stated_geometry, with_disc
from ptypy_lorepie.readers import Header
from ptypy_lorepie.settings import Settings

DISC = Disc((32, 32), 20.0)
OPTICS = {"energy": "200keV", "step": "1A"}


def settled(header, **keywords):
    findings = list(header.findings)
    geometry = stated_geometry(Settings.from_user(**keywords), header, "step", findings)
    return with_disc(geometry, DISC, findings), codes(findings)


@pytest.mark.parametrize(
    ("stated", "pixel", "said"),
    [
        (1.01e-3, 1.01e-3, set()),
        (1.03e-3, 1e-3, {"file_pixel_yields"}),
        (0.92e-3, 1e-3, {"file_pixel_yields"}),
        (2e-3, 1e-3, {"file_pixel_far_off"}),
    ],
)
def test_the_files_pixel_yields_to_a_given_semiangle(stated, pixel, said):
    per_metre = stated / 2.5079e-12
    for header in (Header().stating(detector_pixel=stated), Header(reciprocal_pixel=per_metre)):
        geometry, findings = settled(header, **OPTICS, semiangle="20mrad")
        assert (geometry.detector_pixel, findings) == (pytest.approx(pixel, rel=1e-4), said)


def test_the_files_pixel_holds_where_nothing_is_surer():
    header = Header().stating(detector_pixel=1.07e-3)
    geometry, said = settled(header, **OPTICS)
    assert (geometry.semiangle, said) == (pytest.approx(21.4e-3), {"scale_from_file"})
    geometry, said = settled(header, energy="9keV", xray=True, step="9nm", semiangle="20mrad")
    assert (geometry.detector_pixel, said) == (1.07e-3, set())


def test_the_files_semiangle_yields_to_a_given_pixel():
    geometry, said = settled(Header().stating(semiangle=30e-3), **OPTICS, detector_pixel="1mrad")
    assert (geometry.semiangle, said) == (pytest.approx(20e-3), {"file_semiangle_yields"})


def test_half_a_camera_from_the_file_overrules_nothing():
    header = Header().stating(camera_length=0.14, pixel_pitch=75e-6)
    for keywords in (
        {"pixel_pitch": "150um", "semiangle": "20mrad"},
        {"camera_length": "150mm", "detector_pixel": "1mrad"},
    ):
        assert settled(header, **OPTICS, **keywords)[0].detector_pixel == pytest.approx(1e-3)


@pytest.mark.parametrize(
    ("stated", "given", "xray", "said"),
    [
        (8e3, {}, True, set()),
        (8e3, {"energy": "12keV"}, True, set()),
        (70e3, {"energy": "71keV"}, True, set()),
        (8e3, {"energy": "200keV"}, False, {"file_photons_overruled"}),
        (8e3, {"energy": "30keV", "xray": False}, False, set()),
        (8e3, {"xray": False}, False, {"energy_of_the_other_beam"}),
    ],
)
def test_the_files_photons_belong_to_its_own_energy(stated, given, xray, said):
    header = Header().stating(energy_ev=stated, xray=True)
    geometry, findings = settled(header, step="9nm", detector_pixel="1mrad", **given)
    assert (geometry.xray, findings) == (xray, said)


def test_a_doubt_of_the_files_value_goes_with_that_value():
    header = Header().stating(step=1e-9).noting(found.empad_scan_size_ignored(0.5))
    optics = {"energy": "200keV", "semiangle": "20mrad"}
    assert settled(header, **optics)[1] == {"empad_scan_size_ignored"}
    assert settled(header, **optics, step="5A")[1] == set()


def test_a_files_probe_and_positions_swallow_no_setting(scan, prepared, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(data=scan.frames.reshape(-1, 32, 32), probe=scan.probe)
        file.create_dataset("positions", data=scan.positions).attrs["units"] = "m"
    unstated = {"defocus": None, "astigmatism": None, "astigmatism_angle": None}
    assert "probe_from_file" in codes(prepared(tmp_path / "a.h5", **unstated).findings)
    assert "probe_from_file" not in codes(
        prepared(tmp_path / "a.h5", **unstated, cs="1mm").findings
    )
    assert "position_unit_unused" in codes(prepared(tmp_path / "a.h5", position_unit="nm").findings)


def test_level_frames_are_a_fault_unless_the_probe_is_known(scan, prepared):
    images = np.random.default_rng(0).poisson(20, scan.frames.shape)
    for probe, level in ((None, "fault"), (scan.probe, "warning")):
        findings = prepared(images, probe=probe).findings
        assert [each.level for each in findings if each.code == "no_pattern"] == [level]
