import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie.cleaning.disc import fit_disc


def disc(centre=(50.3, 44.6), radius=20.0, shape=(96, 96), stretch=1.0):
    """Drawn on a finer grid and binned, so that its rim lies between pixels."""
    y, x = (np.indices(np.multiply(shape, 4)) - 1.5) / 4
    fine = np.hypot((y - centre[0]) * stretch, (x - centre[1]) / stretch) < radius
    return fine.reshape(shape[0], 4, shape[1], 4).mean((1, 3))


def assert_found(found, centre=(50.3, 44.6), radius=20.0, within=0.2):
    assert found.centre_px == pytest.approx(centre, abs=within)
    assert found.radius_px == pytest.approx(radius, abs=within)


@given(st.floats(25, 45), st.floats(25, 60), st.floats(3, 22), st.sampled_from([1e-9, 1, 1e9]))
def test_any_place_size_and_gain(row, column, radius, gain):
    frame = gain * (disc((row, column), radius, (71, 86)) + 0.02)
    assert_found(fit_disc(frame), (row, column), radius)


def test_ellipse():
    found = fit_disc(disc(stretch=1.04))
    assert_found(found)
    assert found.ellipticity == pytest.approx(1.04**2 - 1, abs=0.01)
    assert found.long_axis_angle == pytest.approx(0, abs=0.05)


def test_hot_dead_and_undefined_pixels():
    frame, luck = disc(), np.random.default_rng(0).random((96, 96))
    frame[luck < 0.01], frame[luck > 0.98], frame[(luck > 0.5) & (luck < 0.51)] = 1e6, 0, np.nan
    frame[4:7, 4:7] = 1e7
    assert_found(fit_disc(frame))


def test_masked_gap_and_beam_stop():
    mask = np.ones((96, 96), bool)
    mask[46:52], mask[50:, 40:50] = False, False
    assert_found(fit_disc(np.where(mask, disc(), -1), mask), within=0.3)


def test_sparse_counts():
    assert_found(fit_disc(np.random.default_rng(0).poisson(0.3 * disc())), within=1)


def test_disc_cut_by_the_edge_of_the_frame():
    assert_found(fit_disc(disc((12.0, 44.6))), (12.0, 44.6), within=0.3)


@pytest.mark.parametrize("spacing", [14, 22, 30])
def test_bragg_discs_apart_or_overlapping(spacing):
    offsets = [(spacing, 0), (-spacing, 0), (0, spacing), (0, -spacing)]
    bragg = sum(disc(np.add((50.3, 44.6), offset), 13) for offset in offsets)
    assert_found(fit_disc(disc(radius=13) + 0.4 * bragg), radius=13, within=0.3)


@pytest.mark.parametrize(
    "frame",
    [
        np.zeros((64, 64)),
        np.ones((64, 64)),
        np.full((64, 64), np.nan),
        np.random.default_rng(0).poisson(5, (64, 64)),
        np.exp(-((np.indices((96, 96)) - 48) ** 2).sum(0) / 300),
        np.pad([[1000.0]], 30),
        np.fft.fftshift(disc((48, 48))),
        np.arange(6.0).reshape(2, 3),
    ],
    ids=["dark", "flat", "NaN", "noise", "bell", "one pixel", "in the corners", "tiny"],
)
def test_no_disc(frame):
    assert fit_disc(frame) is None


def test_rotavirus_disc_is_where_the_area_above_half_height_puts_it(real_data):
    with h5py.File(real_data / "rotavirus" / "scan.h5") as file:
        mean = file["data"][::8, ::8].mean((0, 1))
    bright = mean > np.median(mean[100:156, 100:156]) / 2
    centre, radius = np.argwhere(bright).mean(0), np.sqrt(bright.sum() / np.pi)
    assert_found(fit_disc(mean), tuple(centre), radius, within=0.6)
