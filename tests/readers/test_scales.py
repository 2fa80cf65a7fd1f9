import math

import numpy as np
import pytest
from readers.scan_files import said

from ptypy_lorepie.readers.scales import Axis, header_of_axes
from ptypy_lorepie.units import unit_of

SPELLINGS = {
    ("length", 1e-9): ["nm", "[n_m]", "nanometres", "NM", "nm/px"],
    ("length", 1e-10): ["A", "Å", "\u212b", "Angstrom", "ångström", r"$\AA$"],
    ("length", 1e-6): ["um", "µm", "μm", "microns"],
    ("reciprocal", 1e9): ["1/nm", "1 / nm", "nm^-1", "nm-1", "nm⁻¹", "[n_m^-1]", "k_nm^-1"],
    ("reciprocal", 1e10): ["1/Å", "A^-1", "1/angstrom", r"$A^{-1}$", r"$\AA^{-1}$"],
    ("angle", 1e-3): ["mrad", "milliradians", "mrad/pixel"],
    ("angle", math.pi / 180): ["deg", "°"],
    ("energy", 1e3): ["keV", "kV"],
    ("pixel", 1): ["pixels", "[pix]", "px"],
}


@pytest.mark.parametrize(("meaning", "texts"), SPELLINGS.items())
def test_spellings_of_units(meaning, texts):
    for text in texts:
        kind, size = unit_of(text)
        assert (kind, size / meaning[1]) == (meaning[0], pytest.approx(1)), text


@pytest.mark.parametrize("text", ["", "1", "[]", "<undefined>", "_None_", "a.u.", "s", "1/eV"])
def test_texts_that_are_no_units(text):
    assert unit_of(text) is None


def header_of(scan, detector):
    return header_of_axes([Axis(*scan)] * 2, [Axis(*detector)] * 2, (2, 3))


@pytest.mark.parametrize(
    ("scan", "detector"),
    [
        ((1, "pixels"), (1, "pixels")),
        ((2, "pixels"), (0.5, "")),
        ((1, "nm"), (1, "1/nm")),
        ((1, "nm"), (1, "mrad")),
        ((1, "m"), (1, "px")),
        ((0, "nm"), (math.nan, "1/nm")),
        ((0.5, "ms"), (55, "um")),
    ],
)
def test_placeholders_are_no_calibration(scan, detector):
    header = header_of(scan, detector)
    assert header.geometry.step is header.geometry.detector_pixel is header.reciprocal_pixel is None


def test_a_scale_of_one_is_believed_beside_a_real_calibration():
    assert header_of((1, "nm"), (0.02, "1/nm")).geometry.step * 1e9 == pytest.approx(1)
    assert header_of((0.3, "A"), (1, "mrad")).geometry.detector_pixel == pytest.approx(1e-3)
    assert header_of((0.3, "A"), (1, "1/A")).reciprocal_pixel is None


def test_unequal_steps_are_stated_and_unequal_pixels_give_a_warning():
    axes = [Axis(2, "nm"), Axis(30, "A"), Axis(0.1, "mrad"), Axis(0.2, "mrad")]
    header = header_of_axes(axes[:2], axes[2:], (2, 2))
    assert np.multiply(header.geometry.steps, 1e9) == pytest.approx((2, 3))
    assert header.positions is header.geometry.detector_pixel is None
    assert "not square" in said(header, "warning")[0]
