"""A mask's convention is stated, known from its format, or guessed aloud."""

import h5py
import numpy as np
import pytest

from ptypy_lorepie import InputError
from ptypy_lorepie.cleaning.mask import good_pixels
from ptypy_lorepie.readers.source import ArrayFrames

RADIUS = np.hypot(*(np.indices((32, 32)) - 16))
FAULTS = np.random.default_rng(0).random((32, 32)) < 0.02


@pytest.fixture
def read(scan):
    def run(mask, marks=None):
        good, said = good_pixels(mask, marks, ArrayFrames(scan.frames), np.arange(120))
        notes = " ".join(each.message for each in said if each.level == "note")
        return good, notes, " ".join(each.message for each in said if each.level != "note")

    return run


@pytest.mark.parametrize("mask", [RADIUS > 9, RADIUS > 14, (RADIUS > 9).astype("u1")])
def test_a_mask_over_the_disc_is_kept_with_a_warning(read, mask):
    good, _, warned = read(mask)
    assert np.array_equal(good, mask) and "hides" in warned and "--mask-marks bad" in warned


@pytest.mark.parametrize("mask", [FAULTS, ~FAULTS])
def test_a_guess_is_said_and_the_flag_overrules_it(read, mask):
    good, noted, warned = read(255 * mask)
    assert np.array_equal(good, ~FAULTS) and "guess" in noted and not warned
    for marks, expected in {"good": mask, "bad": ~mask}.items():
        good, noted, _ = read(255 * mask, marks)
        assert np.array_equal(good, expected) and "guess" not in noted


def test_a_boolean_list_of_faults_still_works_with_a_warning(read):
    good, _, warned = read(FAULTS)
    assert np.array_equal(good, ~FAULTS) and "--mask-marks" in warned


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("entry/instrument/detector/detectorSpecific/pixel_mask", 0, 2),
        ("entry/instrument/detector/pixel_mask", 2**31, 16),
        ("entry_1/instrument_1/detector_1/mask", 0x1000, 4),
        ("bad_pixels", False, True),
        ("weights", 0.5, 0),
    ],
)
def test_formats_keep_their_own_convention(read, tmp_path, name, good, bad):
    with h5py.File(tmp_path / "mask.h5", "w") as file:
        file[name] = np.where(RADIUS > 14, good, bad)
    found, noted, _ = read(tmp_path / "mask.h5")
    assert np.array_equal(found, RADIUS > 14) and "guess" not in noted


def test_the_flag_needs_a_mask_and_must_leave_a_pixel(read):
    with pytest.raises(InputError, match="without --mask"):
        read(None, "bad")
    with pytest.raises(InputError, match="every pixel"):
        read(np.ones((32, 32)), "bad")
