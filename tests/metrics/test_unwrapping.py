"""Phases that pass pi, from the object to the files and the scores."""

import io

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from ptypy_lorepie import Result, metrics
from ptypy_lorepie.metrics.unwrapping import unwrapped_phase
from ptypy_lorepie.output import overview, tiff

Y, X = np.indices((150, 163))
EVERYWHERE = np.ones(Y.shape, bool)
DIAMOND = np.abs(Y - 75) + np.abs(X - 81) < 80


def columns(height, sigma, pitch=11.3):
    """A lattice that falls differently on the pixels at each site, and fades outward."""
    dy, dx = ((axis + 0.17 * other) % pitch - pitch / 2 for axis, other in ((Y, X), (X, -Y)))
    return height * np.exp(-(dy**2 + dx**2) / (2 * sigma**2)) * hill(1, 90)


def hill(height, sigma=30):
    return height * np.exp(-((Y - 70) ** 2 + (X - 85) ** 2) / (2 * sigma**2))


def noise(sigma, seed=0):
    return np.random.default_rng(seed).normal(0, sigma, Y.shape)


def speckle(grain_px):
    field = ndimage.gaussian_filter(noise(1, 1) + 1j * noise(1, 2), grain_px)
    return field / field.std()


def result_of(obj):
    corners = np.array([(0, 0), (0, 162), (149, 0), (149, 162)], float)
    return Result(
        obj=obj.astype(np.complex64),
        probe=np.ones((1, 8, 8), np.complex64),
        positions=corners * 1e-10,
        pixel_size=1e-10,
        origin=np.zeros(2),
    )


def wrong_share(phase, truth, inside=EVERYWHERE):
    error = (phase - truth)[inside]
    return np.mean(np.abs(error - np.median(error)) > 1e-3)


SPECIMENS = {
    "narrow columns": columns(4.8, 0.6) + noise(0.05),
    "columns": columns(5.5, 1) + noise(0.1),
    "tall columns": columns(15, 3.5, pitch=24) + noise(0.1),
    "hill": hill(25),
    "steep hill": hill(60, 15) + noise(0.1),
    "narrow columns on a hill": hill(20) + columns(4.2, 0.7) + noise(0.05),
    "ramp": 0.4 * X + noise(0.2),
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", SPECIMENS)
def test_a_phase_comes_out_whole(name, sign):
    truth = sign * SPECIMENS[name]
    assert wrong_share(result_of(np.exp(1j * (truth + 2.5))).phase, truth) == 0


def test_a_hill_agrees_with_scikit_image():
    unwrap_phase = pytest.importorskip("skimage.restoration").unwrap_phase
    wave = np.exp(1j * (hill(-30) + noise(0.3)))
    assert wrong_share(unwrapped_phase(wave, EVERYWHERE), unwrap_phase(np.angle(wave))) == 0


def test_a_noisy_hill_has_no_streaks():
    truth = hill(20) + noise(1.0)
    phase = unwrapped_phase(np.exp(1j * truth), EVERYWHERE)
    assert wrong_share(phase, truth) < 0.01


def test_a_phase_without_jumps_is_left_alone():
    wave = np.exp(1j * (columns(2.5, 1) + noise(0.1)))
    wave[~DIAMOND] = speckle(0)[~DIAMOND]
    assert np.array_equal(unwrapped_phase(wave, DIAMOND), np.angle(wave))


@pytest.mark.parametrize("grain_px", [0, 0.7, 1.5])
@pytest.mark.parametrize("mean", [0, 0.5, 1, 2])
def test_speckle_gains_no_plateau(mean, grain_px):
    phase = unwrapped_phase(mean + speckle(grain_px), EVERYWHERE)
    assert np.ptp(ndimage.uniform_filter(phase, 15)) < (np.pi if mean else 2 * np.pi)
    assert phase.std() < 1.05 * np.angle(mean + speckle(grain_px)).std()


@pytest.mark.parametrize("corner", [np.exp(-2.5j), np.exp(2.5j), speckle(0), speckle(1)])
@pytest.mark.parametrize("name", ["columns", "hill"])
def test_unlit_corners_neither_spoil_the_scan_nor_gain_a_plateau(name, corner):
    wave = np.where(DIAMOND, np.exp(1j * SPECIMENS[name]), corner)
    phase = unwrapped_phase(wave, DIAMOND)
    assert wrong_share(phase, SPECIMENS[name], DIAMOND) == 0
    rim = np.median(phase[DIAMOND & ~ndimage.binary_erosion(DIAMOND)])
    further = np.abs(phase - rim) > np.abs(np.angle(wave) - rim) + 1e-3
    assert further[~DIAMOND].mean() < 0.02


def test_the_files_show_whole_columns():
    result = result_of(np.exp(1j * SPECIMENS["columns"]))
    in_tiff = tifffile.imread(io.BytesIO(tiff.encode(result, result.phase)))
    drawn = overview.draw(result).axes[0].images[0].get_array()
    assert wrong_share(in_tiff, SPECIMENS["columns"]) == 0
    assert wrong_share(np.asarray(drawn), SPECIMENS["columns"]) == 0


def test_scores_do_not_see_the_cut():
    truth, image = columns(4.5, 1.2), columns(3, 1.2) + noise(0.1)
    expected = np.corrcoef(truth.ravel(), image.ravel())[0, 1]
    scores = metrics.compare(np.exp(1j * truth), np.exp(1j * image))
    assert scores.correlation == pytest.approx(expected, abs=0.005)
