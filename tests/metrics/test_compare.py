from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from ptypy_lorepie import InputError, metrics, simulate

Y, X = np.indices((96, 110))
DISC = np.hypot(Y - 48, X - 55) < 36


def blobs(shift=(0, 0), strength=0.4):
    """An object that can be worked out exactly at any shift."""
    spots = np.random.default_rng(1).uniform(-10, 120, (150, 2))
    y, x = Y - shift[0], X - shift[1]
    phase = sum(np.exp(-((y - row) ** 2 + (x - column) ** 2) / 12) for row, column in spots)
    return np.exp(1j * strength * phase)


@given(
    st.tuples(st.floats(-8, 8), st.floats(-8, 8)),
    st.floats(-np.pi, np.pi),
    st.floats(-0.5, 0.5),
    st.sampled_from([0.05, 0.4, 1.5]),
)
def test_shift_phase_ramp_and_scale_change_nothing(shift, offset, slope, strength):
    image = 3 * blobs(shift, strength) * np.exp(1j * (offset + slope * (Y - 0.6 * X)))
    scores = metrics.compare(blobs(strength=strength), image, mask=DISC)
    assert scores.nrmse_db > 35
    assert scores.frc > 0.8


def test_a_blank_image_takes_nothing_from_the_reference():
    reference = blobs() * np.exp(0.02j * X)
    _, aligned, _ = metrics.align(reference, np.ones(Y.shape, complex), mask=DISC)
    assert np.abs(np.angle(aligned)).max() < 1e-5
    scores = metrics.compare(reference, np.ones(Y.shape, complex), mask=DISC)
    assert (scores.correlation, scores.frc, scores.resolution) == (0, 0, None)
    assert scores.ssim < 0.1


def test_noise_scores_as_noise():
    noise = np.random.default_rng(0).normal(0, 0.1, Y.shape)
    scores = metrics.compare(np.angle(blobs()) + 0.01 * X, noise, mask=DISC)
    assert abs(scores.correlation) < 0.1
    assert scores.ssim < 0.05


def test_a_half_pixel_shift_does_not_smooth_noise_away():
    noise = np.exp(1j * np.random.default_rng(0).normal(0, 0.1, Y.shape))
    still, moved = (
        metrics.compare(blobs(), blobs(shift) * noise, mask=DISC) for shift in [(0, 0), (0.5, 0.5)]
    )
    assert still.nrmse_db == pytest.approx(20, abs=0.3)
    assert moved.nrmse_db == pytest.approx(still.nrmse_db, abs=0.1)


def test_only_the_unscaled_psnr_sees_lost_contrast():
    scores = metrics.compare(blobs(strength=0.4), blobs(strength=0.2))
    assert scores.psnr_db > 45
    assert scores.unscaled_psnr_db < 25


def test_pixels_shifted_out_of_the_image_are_left_out():
    _, _, mask = metrics.align(blobs(), blobs((5, 0)))
    assert mask[:-5].all()
    assert not mask[-5:].any()
    assert metrics.compare(blobs(), blobs((5, 0))).ssim > 0.99


def test_scans_are_compared_in_metres_and_only_where_scanned():
    truth = simulate(frame_size=32, scan_shape=(30, 24), every=23, rotation="30deg")
    spoilt = truth.obj.copy()
    spoilt[:14] = -1
    moved = replace(truth, obj=spoilt[3:, 7:], origin=truth.origin + truth.pixel_size * np.r_[3, 7])
    assert metrics.align(truth, moved)[2].sum() == pytest.approx((23 * 0.78125 / 0.465) ** 2, 0.03)
    assert metrics.compare(truth, moved).ssim > 0.999

    finer = ndimage.affine_transform(truth.obj, [0.5, 0.5], output_shape=(200, 200), order=5)
    scores = metrics.compare(truth, replace(truth, obj=finer, pixel_size=truth.pixel_size / 2))
    assert scores.ssim > 0.999
    assert scores.resolution == pytest.approx(2 * truth.pixel_size)

    with pytest.raises(InputError, match="share no area"):
        metrics.compare(truth, replace(truth, positions=truth.positions + 1e-6))
    with pytest.raises(InputError, match="one of each"):
        metrics.compare(truth, truth.obj)
