"""--probe takes what users have, and says what it took it for."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from ptypy_lorepie import InputError, simulate
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.preparation.probe import best_shift, far_field
from ptypy_lorepie.settings import Settings


@pytest.fixture(scope="module")
def scan():
    return simulate(
        scan_shape=(12, 12), frame_size=64, step="1.5nm", defocus="3um", fluence="1000e/A2"
    )


def prepared(scan, frames=None, **changes):
    told = Settings.from_user(**scan.settings | changes)
    return prepare(scan.frames if frames is None else frames, told)


def likeness(first, second):
    return abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)


def vacuum(scan, shape=(), shift=(0, 0), exposure=1.0):
    pattern = ndimage.shift(np.abs(far_field(scan.probe)) ** 2, shift, order=1) * exposure
    return np.random.default_rng(0).poisson(pattern, (*shape, 64, 64))


@pytest.mark.parametrize(
    ("recording", "binning"),
    [
        ({}, 1),
        ({"shape": (50,), "exposure": 0.002}, 1),
        ({"shape": (3, 4), "shift": (6.5, -9.3)}, 1),
        ({"shift": (-4, 3), "exposure": 30}, 2),
    ],
)
def test_counts_through_vacuum_give_the_aperture(scan, recording, binning):
    frames = np.roll(scan.frames, (3, -2), (2, 3))
    ready = prepared(scan, frames, probe=vacuum(scan, **recording), bin=binning, defocus=None)
    assert any("through vacuum" in note for note in ready.notes)
    assert ready.geometry.defocus == pytest.approx(3e-6, rel=0.05)
    assert likeness(ready.probe, prepared(scan, frames, bin=binning).probe) > 0.97


def test_the_aperture_is_the_vacuums_and_not_the_frames(scan):
    counts = vacuum(scan, exposure=100)
    counts[30:34, 30:34] *= 0
    field = np.abs(far_field(prepared(scan, probe=counts).probe[0]))
    assert field[32, 32] < 0.8 * field[32, 40]


@pytest.mark.parametrize("shape", [(), (5,), (2, 3)])
def test_they_may_be_in_a_file(scan, shape, tmp_path):
    np.save(tmp_path / "vacuum.npy", vacuum(scan, shape).astype(np.uint16))
    assert likeness(prepared(scan, probe=tmp_path / "vacuum.npy").probe, scan.probe) > 0.97


def test_a_real_wave_is_still_a_wave(scan):
    wave = np.abs(scan.probe)
    ready = prepared(scan, probe=wave)
    assert not any("vacuum" in note for note in ready.notes)
    assert likeness(np.abs(ready.probe), wave) > 0.999


def test_a_stack_of_other_images_is_refused(scan):
    with pytest.raises(InputError, match="not like the frames"):
        prepared(scan, probe=np.random.default_rng(0).poisson(3, (40, 64, 64)))


@pytest.mark.parametrize("binning", [1, 2])
def test_a_wave_on_the_corner_is_centred(scan, binning):
    ready = prepared(scan, probe=np.fft.ifftshift(scan.probe), bin=binning)
    assert any("corner" in note for note in ready.notes)
    assert likeness(ready.probe, prepared(scan, probe=scan.probe, bin=binning).probe) > 0.9999


def test_a_far_field_that_is_off_by_a_fraction_is_moved(scan):
    y, x = np.indices((64, 64)) - 32
    ready = prepared(scan, probe=scan.probe * np.exp(2j * np.pi * (2.4 * y - 0.3 * x) / 64))
    assert any("far field by" in note for note in ready.notes)
    assert likeness(ready.probe, scan.probe) > 0.9995
    assert not any("far field by" in note for note in prepared(scan, probe=scan.probe).notes)


def test_a_ptyr_may_hold_the_probe_alone(scan, tmp_path):
    with h5py.File(tmp_path / "probe.ptyr", "w") as file:
        file["content/probe/S00/data"] = scan.probe[None]
        file["content/probe/S00/_psize"] = np.full(2, scan.pixel_size)
    assert likeness(prepared(scan, probe=tmp_path / "probe.ptyr").probe, scan.probe) > 0.9999


@given(st.floats(-6, 6), st.floats(-6, 6))
def test_a_shift_is_found_to_a_fraction(down, across):
    y, x = np.indices((32, 40))
    first, second = (
        np.exp(-((y - 16 - a) ** 2 + (x - 20 - b) ** 2) / 8) for a, b in ((0, 0), (down, across))
    )
    assert best_shift(first, second)[0] == pytest.approx([down, across], abs=0.02)
