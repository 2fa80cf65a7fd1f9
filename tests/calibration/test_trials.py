"""What trial reconstructions settle, on scans that the bright field alone leaves open."""

import math
import re

import numpy as np
import pytest
from scipy import ndimage

from ptypy_lorepie import InputError, preparation, simulate
from ptypy_lorepie.preparation.trial_scan import TrialScan
from ptypy_lorepie.settings import Settings

UNKNOWN = dict.fromkeys(["rotation", "transpose", "defocus", "astigmatism", "astigmatism_angle"])


def prepared(scan, trials=True, frames=None, **keywords):
    frames = scan.frames if frames is None else frames
    settings = Settings.from_user(**scan.settings | keywords)
    return preparation.prepare(frames, settings, trials=trials)


def assert_geometry(found, rotation_deg, defocus, transpose=False, within_deg=1):
    geometry = found.geometry
    assert abs(math.remainder(math.degrees(geometry.rotation) - rotation_deg, 360)) < within_deg
    assert geometry.defocus == pytest.approx(defocus, rel=0.05, abs=5e-10)
    assert geometry.transpose is transpose


def advice(found):
    return dict(re.findall(r"--(rotation|defocus) (-?[\d.]+\w+)", " ".join(found.warnings)))


@pytest.fixture(scope="module")
def columns():
    """An overfocused lattice of strong columns, for which the first-order model has no sign."""
    sites = np.zeros((330, 330))
    sites[::19, ::23] = 1
    phase = ndimage.gaussian_filter(sites, 1.3) + 0.03 * ndimage.gaussian_filter(
        np.random.default_rng(0).standard_normal(sites.shape), 1.3
    )
    optics = {"semiangle": "15mrad", "defocus": "-15nm", "step": "0.6A", "rotation": "20deg"}
    size = {"scan_shape": (24, 24), "frame_size": 48}
    return simulate(specimen=2.5 * phase / phase.max(), fluence="3000e/A2", **size, **optics)


@pytest.fixture(scope="module")
def dim_crystal():
    optics = {"rotation": "-140deg", "transpose": True, "fluence": "8000e/A2"}
    return simulate(specimen="crystal", scan_shape=(28, 28), frame_size=32, **optics)


def test_a_trial_settles_the_sign(columns):
    assert "ambiguous" in " ".join(prepared(columns, trials=False, **UNKNOWN).warnings)
    found = prepared(columns, **UNKNOWN)
    assert_geometry(found, 20, -15e-9)
    assert not found.warnings and "trial reconstruction" in found.notes[-1]


def test_right_values_pass_in_silence(columns, dim_crystal):
    assert not prepared(columns).warnings and not prepared(dim_crystal).warnings


@pytest.mark.parametrize(
    "given",
    [
        {"defocus": "15nm"},
        {"defocus": "15nm", "rotation": "-160deg"},
        {"defocus": "-15nm", "rotation": "-160deg"},
        {"defocus": "15nm", "rotation": "125deg"},
    ],
    ids=str,
)
def test_the_wrong_sign_is_used_as_given_and_the_advice_mends_it(columns, given):
    found = prepared(columns, **UNKNOWN | given)
    for name, value in given.items():
        assert found.geometry.value(name) == Settings.from_user(**{name: value}).value(name)
    mended = prepared(columns, **UNKNOWN | given | advice(found))
    assert_geometry(mended, 20, -15e-9)
    assert not mended.warnings


def test_the_sign_is_tested_where_the_geometry_cannot_be(dim_crystal):
    found = prepared(dim_crystal, rotation="40deg")
    assert "negative image" in found.warnings[0] and advice(found)["rotation"] == "-140.0deg"


def test_trials_decide_what_the_bright_field_refuses_and_always_alike(dim_crystal):
    with pytest.raises(InputError, match="Cannot measure"):
        prepared(dim_crystal, trials=False, **UNKNOWN)
    found, again = (prepared(dim_crystal, **UNKNOWN) for _ in range(2))
    assert_geometry(found, -140, 0, transpose=True, within_deg=5)
    assert "predicts unseen frames" in " ".join(found.notes)
    assert (found.geometry, found.notes) == (again.geometry, again.notes)


def test_a_lattice_on_a_coarse_raster_is_measured_with_a_warning():
    optics = {"defocus": "10nm", "step": "1.3A", "rotation": "65deg"}
    scan = simulate(specimen="crystal", scan_shape=(20, 20), frame_size=32, **optics)
    found = prepared(scan, **UNKNOWN)
    assert_geometry(found, 65, 10e-9)
    assert "may be wrong" in found.warnings[0]


def test_shuffled_frames_are_still_refused(dim_crystal):
    frames = np.random.default_rng(0).permutation(dim_crystal.frames.reshape(-1, 32, 32))
    with pytest.raises(InputError, match="Cannot measure"):
        prepared(dim_crystal, frames=frames.reshape(dim_crystal.frames.shape), **UNKNOWN)


@pytest.mark.parametrize("specimen", ["film", "thick film"])
def test_a_trial_invents_no_sign(record, specimen):
    frames = record(specimen, shape=(20, 20)).frames.reshape(20, 20, 48, 48)
    settings = Settings.from_user(energy="300keV", semiangle="1mrad", step="1.6nm")
    (warning,) = preparation.prepare(frames, settings).warnings
    assert "ambiguous" in warning and "trial reconstruction" in warning


@pytest.mark.parametrize("given", [{}, {"rotation": "37deg", "defocus": "6um"}], ids=str)
def test_no_trial_runs_where_the_bright_field_decides(dots, given, monkeypatch):
    tried = []
    monkeypatch.setattr(TrialScan, "run", lambda _, geometry: tried.append(geometry))
    settings = Settings.from_user(energy="300keV", semiangle="1mrad", step="1.6nm", **given)
    found = preparation.prepare(dots.frames.reshape(26, 26, 48, 48), settings)
    assert not tried and not found.warnings


def test_the_leakage_of_a_thick_lattice_does_not_bias_it(real_data):
    frames = np.load(real_data / "gallery" / "ordinary_silicon.npz")["frames"]
    settings = Settings.from_user(energy="300keV", semiangle="20mrad", step="0.8A")
    found = preparation.prepare(frames, settings).geometry
    assert abs(found.rotation - math.radians(80)) < 2 * found.errors["rotation"] < math.radians(2)
    assert abs(found.defocus - 14e-9) < 2 * found.errors["defocus"] < 1.4e-9
    assert not found.astigmatism
