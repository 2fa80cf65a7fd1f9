"""What preparation finds is data, in the words of the host that runs."""

import ast
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ptypy_lorepie
from ptypy_lorepie import InputError, simulate
from ptypy_lorepie.calibration import result
from ptypy_lorepie.findings import Finding, calibration, codes
from ptypy_lorepie.findings.hosts import OUR_LOADER, speaking_to
from ptypy_lorepie.model.geometry import Geometry
from ptypy_lorepie.preparation import orientation, prepare
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.units import show, show_length

PACKAGE = Path(ptypy_lorepie.__file__).parent


@pytest.fixture(scope="module")
def turned():
    return simulate(
        scan_shape=(18, 18),
        frame_size=64,
        step="3.125nm",
        rotation="20deg",
        astigmatism="3um",
        fluence="400e/A2",
        seed=3,
    )


def prepared(scan, known=None, **given):
    optics = {name: scan.settings[name] for name in ("energy", "semiangle", "step")}
    return prepare(scan.frames, Settings.from_user(**optics | given), known=known)


def only(experiment, code):
    (found,) = (each for each in experiment.findings if each.code == code)
    return found


@pytest.fixture(scope="module")
def blind(turned):
    return prepared(turned)


def test_a_remedy_can_be_passed_on_as_it_is(turned):
    found = only(prepared(turned, rotation="20deg", transpose=True), "scan_mirrored")
    assert found.level == "fault" and "--no-transpose --rotation " in found.message
    assert not prepared(turned, **found.remedy).warnings


def test_a_ptypy_script_is_told_its_own_keywords(turned):
    with speaking_to(OUR_LOADER):
        found = only(prepared(turned, rotation="20deg", transpose=True), "scan_mirrored")
        with pytest.raises(InputError, match=r"Give rotation and defocus, with transpose=True if"):
            prepared(replace(turned, frames=turned.frames[:3, :3]))
    assert re.search(r'they show transpose=False, rotation="[\d.]+deg"', found.message)


def test_no_flag_is_spelt_by_hand():
    for folder in ("cleaning", "calibration", "preparation", "findings"):
        for path in (PACKAGE / folder).glob("*.py"):
            nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            texts = (node for node in nodes if isinstance(node, ast.Constant))
            spelt = [
                node.value
                for node in texts
                if node not in docstrings and re.search(r"--(?!no-$)[a-z]", str(node.value))
            ]
            assert not spelt, path


def test_the_sets_of_codes_name_findings_that_exist():
    for name in calibration.GEOMETRY_DOUBTS | calibration.IF_THIN | calibration.ORIENTATION_NAMED:
        assert callable(getattr(calibration, name))
    assert "astigmatism_contradicted" not in calibration.ORIENTATION_NAMED


@pytest.mark.parametrize("listed", [False, True])
def test_a_further_warning_changes_no_geometry(turned, monkeypatch, listed):
    given = {"rotation": "20deg", "defocus": turned.settings["defocus"]}
    if listed:
        given = {"positions": turned.positions}
    before, conclude = prepared(turned, **given), result.conclude

    def with_warning(*arguments):
        geometry, findings = conclude(*arguments)
        return geometry, [*findings, Finding("new", "Something else.", "warning")]

    monkeypatch.setattr(result, "conclude", with_warning)
    after = prepared(turned, **given)
    assert "new" in codes(after.findings) and after.geometry == before.geometry


def test_the_errors_are_those_that_are_printed(blind):
    errors, words = blind.geometry.errors, only(blind, "geometry_measured").message
    assert errors.keys() == {"rotation", "defocus", "astigmatism"}
    assert all(type(error) is float and error > 0 for error in errors.values())
    assert f"± {show(errors['rotation'], 'deg', 1)}" in words
    assert f"± {show_length(errors['defocus'], 2)}" in words


def test_an_error_lasts_as_long_as_its_value():
    geometry = Geometry(rotation=1.0, defocus=1e-6, errors={"rotation": 0.1, "defocus": 1e-8})
    assert geometry.filled("assumed", rotation=0.0, cs=0.0).errors == geometry.errors
    assert geometry.with_values("given", defocus=2e-6).errors == {"rotation": 0.1}


def test_a_known_geometry_is_used_as_it_is(turned, blind, monkeypatch):
    monkeypatch.delattr(orientation, "calibrate")
    again = prepared(turned, known=blind.geometry)
    assert again.geometry == blind.geometry
    np.testing.assert_array_equal(again.probe, blind.probe)
    np.testing.assert_array_equal(again.positions, blind.positions)

    pixel = 1.02 * blind.geometry.detector_pixel
    other = replace(blind.geometry, detector_pixel=pixel, shown_defocus=1e-5)
    again = prepared(turned, known=other)
    assert again.geometry == other and "probe_refocused" in codes(again.findings)
    assert again.pixel_size == pytest.approx(blind.pixel_size / 1.02, rel=1e-9, abs=0)
