import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie import InputError
from ptypy_lorepie.settings import Settings


def test_quantities_become_si():
    settings = Settings.from_user(energy="300 kV", step="31.25Å", defocus="13.3µm", rotation="-90°")
    assert settings.geometry.energy_ev == 300e3
    assert settings.geometry.step == pytest.approx(3.125e-9, abs=0, rel=1e-12)
    assert settings.geometry.defocus == pytest.approx(13.3e-6, abs=0, rel=1e-12)
    assert settings.geometry.rotation == pytest.approx(-math.pi / 2)


@pytest.mark.parametrize("shape", ["12x7", "12 X 7", "12,7", "(12, 7)", (12, 7), np.array([12, 7])])
def test_spellings_of_a_scan_shape(shape):
    assert Settings.from_user(scan_shape=shape).scan_shape == (12, 7)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"energy": 300}, "energy '300' has no unit.*300keV"),
        ({"defocus": "3mrad"}, "not a valid length"),
        ({"step": "-3nm"}, "above zero"),
        ({"keep_phase": 5}, r"fraction in \(0, 1\].*5%"),
        ({"keep_phase": 0}, "fraction"),
        ({"object_step": float("nan")}, "object_step 'nan'"),
        ({"object_step": 0}, "above 0"),
        ({"iterations": 2.5}, "whole number"),
        ({"iterations": True}, "whole number"),
        ({"seed": -1}, "0 or more"),
        ({"method": "epi"}, "Did you mean 'epie'"),
        ({"semi_angle": "1mrad"}, "Did you mean 'semiangle'"),
        ({"scan_shape": 64}, "like 64x64"),
        ({"position_unit": "5nm"}, "px"),
        ({"transpose": "maybe"}, "true or false"),
        ({"mask": 3}, "path or an array"),
        ({"denoiser": "dct"}, "function"),
    ],
)
def test_bad_values_are_named(keywords, message):
    with pytest.raises(InputError, match=message):
        Settings.from_user(**keywords)


def test_each_method_has_its_defaults():
    lorepie = Settings.from_user(method="LoRePIE", keep_phase="2%").for_method()
    assert (lorepie.object_step, lorepie.probe_step, lorepie.iterations) == ("auto", "auto", 50)
    assert (lorepie.keep_amplitude, lorepie.keep_phase, lorepie.seed) == ("auto", 0.02, 0)
    epie = Settings.from_user(method="epie", object_step=" Auto", probe_step=0).for_method()
    assert (epie.object_step, epie.probe_step, epie.keep_phase) == ("auto", 0, None)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "epie", "keep_phase": 0.1}, "keep_phase.*epie.*--method lorepie"),
        ({"method": "epie", "positivity": False}, "positivity.*adaptive"),
        ({"merges": 2}, "merges.*adaptive, the default"),
        ({"method": "adaptive", "object_step": 0.1}, "object_step.*adaptive.*--method lorepie"),
        ({"method": "adaptive", "denoiser": abs}, "denoiser.*--method lorepie"),
        ({"method": "lorepie", "denoiser": abs, "phase_basis": "dft"}, "phase_basis.*your own"),
    ],
)
def test_what_a_method_would_ignore_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        Settings.from_user(**keywords).for_method()


@given(st.floats(-1e6, 1e6), st.sampled_from(["A", "nm", "um"]), st.floats(-720, 720))
def test_settings_come_back_to_the_last_bit(length, unit, angle):
    first = Settings.from_user(defocus=f"{length!r}{unit}", rotation=f"{angle!r}deg")
    second = Settings.from_user(**first.to_user())
    assert (second.geometry.defocus, second.geometry.rotation) == (
        first.geometry.defocus,
        first.geometry.rotation,
    )


@given(
    whole=st.integers(26, 9_999_999),
    decimals=st.sampled_from(["", "5", "25", "0625"]),
    marks=st.sampled_from([",.", " .", " ,", "\u202f,", "\u2009.", "\u00a0,", "'.", "\u2019,"]),
)
def test_thousands_are_read_or_called_ambiguous(whole, decimals, marks):
    text = f"{whole:,}".replace(",", marks[0]) + (marks[1] + decimals if decimals else "") + " eV"
    if marks[0] == "," and 1000 <= whole < 10**6 and not decimals:
        with pytest.raises(InputError, match=f"ambiguous.* or {whole} eV"):
            Settings.from_user(energy=text)
    else:
        assert Settings.from_user(energy=text).geometry.energy_ev == float(f"{whole}.{decimals}")


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("energy", "1.000.000 eV", 1e6),
        ("energy", "300.000 keV", 3e5),
        ("energy", "708.125eV", 708.125),
        ("energy", "530.000eV", 530),
        ("defocus", "1.250,5 nm", 1250.5e-9),
        ("defocus", "1.250nm", 1.25e-9),
        ("semiangle", "1,03mrad", 1.03e-3),
        ("keep_phase", "0,125", 0.125),
        ("keep_phase", "2,5 %", 0.025),
        ("iterations", "1 000", 1000),
        ("iterations", "1,500", 1500),
        ("iterations", "50,0", 50),
    ],
)
def test_marks_that_can_mean_one_thing(key, text, value):
    assert Settings.from_user(**{key: text}).value(key) == pytest.approx(value, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("key", "text", "cause"),
    [
        ("energy", "300.000 V", "ambiguous"),
        ("energy", "12.398 eV", "ambiguous"),
        ("semiangle", "1,034mrad", "ambiguous"),
        ("thickness", "1,500nm", "ambiguous"),
        ("detector_offset", "1,024", "ambiguous"),
        ("iterations", "1.000", "ambiguous"),
        ("step", "3 12nm", "not a valid"),
        ("step", "3,1,2nm", "not a valid"),
    ],
)
def test_marks_that_cannot_are_refused(key, text, cause):
    with pytest.raises(InputError, match=cause):
        Settings.from_user(**{key: text})


@pytest.mark.parametrize(("theirs", "ours"), [("convergence_angle", "semiangle"), ("ht", "energy")])
def test_another_programs_name_leads_to_ours(theirs, ours):
    with pytest.raises(InputError, match=f"Did you mean '{ours}'"):
        Settings.from_user(**{theirs: "1"})
