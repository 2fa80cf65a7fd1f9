"""Aberrations are given, measured and refined, against the simulator's own."""

import json
import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie import metrics, reconstruct, simulate
from ptypy_lorepie.calibration.wavefront import fit_wavefront
from ptypy_lorepie.model import aberrations
from ptypy_lorepie.model.disc import Disc
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings

SCAN = {"scan_shape": (18, 18), "frame_size": 64, "step": "3.125nm", "rotation": "20deg", "seed": 3}
# About 3 rad of each at the rim.
FLAWS = {
    "coma": "2.5mm",
    "coma_angle": "40deg",
    "trefoil": "2.5mm",
    "trefoil_angle": "-15deg",
    "cs": "3m",
}
HIGHER = {"C12", "C21", "C23", "C30"}


def run(scan, **changes):
    told = {name: value for name, value in scan.settings.items() if name not in FLAWS}
    return reconstruct(scan.frames, **told | changes, workers=1, progress=False)


def warnings(result):
    return [note for note in result.notes if note.startswith("Warning")]


@pytest.fixture(scope="module")
def clean():
    return simulate(**SCAN, fluence="100e/A2")


@pytest.fixture(scope="module")
def flawed():
    return simulate(**SCAN, **FLAWS, fluence="400e/A2")


def test_given_aberrations_make_the_true_probe(flawed):
    (probe,) = prepare(flawed.frames, Settings.from_user(**flawed.settings | FLAWS)).probe
    norms = np.linalg.norm(probe) * np.linalg.norm(flawed.probe)
    assert abs(np.vdot(probe, flawed.probe)) > 0.98 * norms


def test_the_calibration_measures_them_and_blames_no_defocus(flawed):
    told = {name: value for name, value in flawed.settings.items() if name not in FLAWS}
    ready = prepare(flawed.frames, Settings.from_user(**told))
    found = ready.geometry
    assert not ready.warnings and found.origins["coma"] == "measured"
    assert (found.coma, found.trefoil) == pytest.approx((2.5e-3, 2.5e-3), rel=0.15)
    angles = np.degrees([found.coma_angle, found.trefoil_angle])
    assert angles == pytest.approx([40, -15], abs=5)


@pytest.mark.parametrize("wrong", [{"astigmatism": "4um"}, {"defocus": "10um"}])
def test_a_warning_of_another_value_does_not_drop_them(flawed, wrong):
    told = {name: value for name, value in flawed.settings.items() if name not in FLAWS}
    ready = prepare(flawed.frames, Settings.from_user(**told | wrong))
    found, (name,) = ready.geometry, wrong
    assert (found.coma, found.trefoil) == pytest.approx((2.5e-3, 2.5e-3), rel=0.15)
    assert [each.code for each in ready.findings if each.level != "note"] == [
        f"{name}_contradicted"
    ]


@pytest.mark.parametrize("wrong", [{"rotation": "50deg"}, {"transpose": True}])
def test_beside_a_wrong_orientation_they_would_mean_nothing(flawed, wrong):
    told = {name: value for name, value in flawed.settings.items() if name not in FLAWS}
    ready = prepare(flawed.frames, Settings.from_user(**told | wrong))
    named = {each.code for each in ready.findings} & {"rotation_contradicted", "scan_mirrored"}
    assert ready.geometry.coma is None and named


def test_a_run_reports_them(flawed):
    result = run(flawed)
    sizes = [result.report[name] for name in ("C10", "C21", "C23", "C30")]
    assert sizes == pytest.approx([-6.5e-6, 2.5e-3, 2.5e-3, 3.0], rel=0.12)
    angles = np.degrees([result.report["phi21"], result.report["phi23"]])
    assert angles == pytest.approx([40, -15], abs=3)
    assert "C12" not in result.report
    (note,) = (each for each in result.findings if each.code == "probe_aberrations")
    measured, errors = note.values["measured"], note.values["errors"]
    for name, true in {"defocus": 6.5e-6, "coma": 2.5e-3, "trefoil": 2.5e-3, "cs": 3.0}.items():
        assert abs(measured[name] - true) < 3 * errors[name] < 0.3 * true
        assert re.search(rf"{name} [\d.]+\w+ ± ", note.message)
    assert metrics.compare(flawed, result).correlation > 0.97


def test_the_printed_ones_can_be_given_as_they_stand():
    scan = simulate(**SCAN, astigmatism="1um", astigmatism_angle="25deg", fluence="100e/A2")
    result = run(scan, defocus=None, astigmatism=None, astigmatism_angle=None)
    notes = {each.code: each.message for each in result.findings}
    for code in ("geometry_measured", "probe_aberrations"):
        pairs = re.findall(r"(defocus|astigmatism(?: angle)?) (-?[\d.]+\w+)", notes[code])
        told = Settings.from_user(**{name.replace(" ", "_"): text for name, text in pairs}).geometry
        assert (told.defocus, told.astigmatism) == pytest.approx((6.5e-6, 1e-6), rel=0.1)
        assert math.degrees(told.astigmatism_angle) == pytest.approx(25, abs=3)
    assert math.degrees(result.report["phi12"]) == pytest.approx(-65, abs=3)


def test_a_clean_scan_gets_none(clean):
    result = run(clean)
    assert not HIGHER & result.report.keys() and "coma" not in result.geometry
    assert result.report["C10"] == pytest.approx(-6.5e-6, rel=0.01)
    assert not warnings(result)


@pytest.mark.parametrize("defocus", ["4um", "6um", "9um"])
def test_a_given_defocus_is_no_trap(clean, defocus):
    result = run(clean, defocus=defocus)
    assert result.report["C10"] == pytest.approx(-6.5e-6, rel=0.02)
    assert metrics.compare(clean, result).correlation > 0.97


def test_without_refinement_the_given_ones_stay(clean):
    start = prepare(clean.frames, Settings.from_user(**clean.settings | {"defocus": "6um"})).probe
    result = run(clean, defocus="6um", refine_aberrations=False)
    to_start, to_truth = (
        abs(np.vdot(result.probe, each)) / np.linalg.norm(each) for each in (start, clean.probe)
    )
    assert to_start > to_truth and "C10" not in result.report


@given(st.lists(st.floats(-3, 3), min_size=8, max_size=8))
def test_a_wavefront_is_read_back(terms):
    y, x = (np.indices((48, 48)) - 24) / 20
    radius, azimuth, chi = np.hypot(y, x), np.arctan2(y, x), 0.3 * x + 1
    for name in aberrations.TERMS:
        size, angle = aberrations.polar(np.array(terms), name)
        order, folds = int(name[1]) + 1, int(name[2])
        chi = chi + size * radius**order * np.cos(folds * (azimuth - (angle or 0))) / order
    found = fit_wavefront(np.exp(-1j * chi), Disc((24, 24), 20), np.full(8, 0.1), 0.0)
    assert found == pytest.approx(terms, abs=1e-6)


def test_speckle_is_no_wavefront():
    field = np.exp(2j * np.pi * np.random.default_rng(0).random((48, 48)))
    assert fit_wavefront(field, Disc((24, 24), 20), np.zeros(8), 0.0) is None


def test_a_coarse_real_scan_starts_without_them(real_data):
    optics = {"energy": "300keV", "detector_pixel": "16.54urad", "defocus": "13.3um", "bin": 2}
    told = Settings.from_user(
        **optics, step="3.125nm", rotation="-120.5deg", transpose=True, every=5
    )
    found = prepare(real_data / "rotavirus" / "scan.h5", told).geometry
    assert (found.coma, found.trefoil, found.cs) == (None, None, None)


def test_the_signs_are_abtems(real_data):
    case = np.load(real_data / "gallery" / "mos2_aberr_100000.npz")
    true = json.loads(str(case["extra"]))["abtem_aberrations"]
    told = json.loads(str(case["geometry"]))
    result = reconstruct(case["frames"], **told, workers=1, progress=False)
    assert not warnings(result) and "C23" not in result.report
    for name in ("C12", "C21", "C30"):
        assert result.report[name] == pytest.approx(true[name] * 1e-10, rel=0.05)
    for name in ("phi12", "phi21"):  # abTEM's x axis is the first of its arrays.
        assert result.report[name] == pytest.approx(math.pi / 2 - true[name], abs=0.05)
