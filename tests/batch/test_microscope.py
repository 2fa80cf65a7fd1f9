"""How the looks at several scans come to one microscope."""

import math
from dataclasses import asdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie.batch.microscope import Look, Microscope
from ptypy_lorepie.calibration.twin import SignEvidence
from ptypy_lorepie.findings import codes


def look(degrees, error=0.1, absorption=None, bad=(), **values):
    """It is sure of its sign, unless it has only so many sigmas of `absorption`."""
    doubt = {"sign_ambiguous": {"evidence": asdict(SignEvidence(absorption=absorption or 0.0))}}
    usual = {"rotation": math.radians(degrees), "transpose": False, "detector_pixel": 1e-5}
    doubts = {} if absorption is None else doubt
    return Look(usual | values, math.radians(error), doubts, [8, 8], list(bad), 4.6512e-10)


def agreed(*looks):
    return Microscope.agreed({f"scan{n}": each for n, each in enumerate(looks)})


def degrees_from(microscope, degrees):
    return math.remainder(math.degrees(microscope.values["rotation"]) - degrees, 360)


@given(st.floats(-180, 180), st.permutations(range(4)))
def test_the_precise_count_most_and_a_stranger_not_at_all(true, order):
    looks = [look(true, 0.1), look(true + 1, 0.3), look(true + 1, 0.3), look(true + 40, 0.02)]
    found = agreed(*(looks[n] for n in order))
    assert degrees_from(found, true) == pytest.approx(2 / 11, abs=1e-6)
    assert math.degrees(found.rotation_error) == pytest.approx(0.3 / 11**0.5)
    assert len(found.scans) == 3 and found.is_settled and found.pixel_size == 4.65e-10


def test_a_mirrored_scan_or_another_camera_length_is_a_stranger():
    strangers = look(20, 0.01, transpose=True), look(20, 0.01, detector_pixel=1.1e-5)
    found = agreed(look(20), look(20), *strangers)
    assert found.scans == ["scan0", "scan1"] and found.values["transpose"] is False


def test_one_scan_that_is_sure_of_its_sign_settles_it():
    found = agreed(look(20, 0.05, absorption=2), look(20, absorption=1), look(-160, 0.5))
    assert abs(degrees_from(found, -160)) < 1e-6 and not found.doubts


@pytest.mark.parametrize(("count", "is_open"), [(1, True), (2, True), (4, False)])
def test_faint_evidence_adds_up(count, is_open):
    found = agreed(*[look(20, absorption=-2.4)] * count)
    assert abs(degrees_from(found, -160)) < 1e-6
    assert ("sign_ambiguous" in codes(found.findings)) == is_open


def test_scans_that_are_sure_of_opposite_signs_leave_it_open():
    assert "sign_ambiguous" in codes(agreed(look(20), look(-160)).findings)


def test_a_flaw_needs_most_scans_and_a_bad_pixel_two():
    found = agreed(
        look(20, bad=[1, 2], detector_offset=30.0, detector_stretch=1.1),
        look(20, bad=[2, 3], detector_offset=31.0),
        look(20, bad=[3], detector_offset=35.0),
    )
    assert found.values["detector_offset"] == 31 and "detector_stretch" not in found.values
    assert found.bad_pixels == [2, 3]


def test_finished_images_stay_unless_the_microscope_is_overturned():
    first = agreed(look(20))
    assert first.serves_for(agreed(look(20), look(20.5)))
    assert not first.serves_for(agreed(look(20), look(-160), look(-160)))
    assert not agreed(look(20, absorption=1)).serves_for(first)
