import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from ptypy_lorepie import InputError, metrics

PAPER = {
    "energy": "300keV",
    "semiangle": "1.034mrad",
    "defocus": "13um",
    "step": "3.125nm",
    "detector_pixel": "0.0165mrad",
    "fluence": "22.8e/A2",
}
WANG = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}


def noisy_pair(shape, seed=0):
    rng = np.random.default_rng(seed)
    clean = ndimage.gaussian_filter(rng.normal(size=shape), 2)
    return clean, clean + 0.05 * rng.normal(size=shape)


def test_the_papers_sampling():
    figures = [metrics.sampling(**PAPER, factor=factor) for factor in range(1, 6)]
    overlaps = [each.overlap for each in figures]
    assert overlaps == pytest.approx([0.85, 0.71, 0.56, 0.43, 0.30], abs=0.006)
    assert figures[0].oversampling == pytest.approx(19.05, abs=0.05)
    assert figures[0].wavelength * 1e12 == pytest.approx(1.9687, abs=5e-5)
    assert figures[2].subsampling == pytest.approx(1 / 9)
    assert figures[2].oversampling == pytest.approx(19.05 / 3, abs=0.02)
    assert figures[2].fluence == pytest.approx(22.8e20 / 9)


@given(st.integers(11, 40), st.integers(11, 40), st.integers(0, 99))
def test_ssim_and_psnr_match_scikit_image(rows, columns, seed):
    clean, noisy = noisy_pair((rows, columns), seed)
    span = np.ptp(clean)
    expected = structural_similarity(clean, noisy, data_range=span, **WANG)
    assert metrics.ssim(clean, noisy) == pytest.approx(expected, abs=1e-9)
    expected = peak_signal_noise_ratio(clean, noisy, data_range=span)
    assert metrics.psnr_db(clean, noisy) == pytest.approx(expected)


@pytest.mark.parametrize("figure", [metrics.ssim, metrics.psnr_db, metrics.nrmse_db])
def test_nothing_outside_the_mask_counts(figure):
    clean, noisy = noisy_pair((40, 50))
    mask = np.zeros(clean.shape, bool)
    mask[5:30, 10:45] = True
    expected = figure(clean[5:30, 10:45], noisy[5:30, 10:45])
    assert figure(clean, np.where(mask, noisy, np.nan), mask=mask) == pytest.approx(expected)


def test_nrmse_by_hand():
    # The best multiple of (1, 1) leaves (1/2, -1/2) of (1, 0): half of its energy.
    assert metrics.nrmse_db([[1, 0]], [[2j, 2j]]) == pytest.approx(10 * np.log10(2))
    assert metrics.nrmse_db([[1, 2]], [[2j, 4j]]) == np.inf
    assert metrics.nrmse_db([[1, 2]], [[0, 0]]) == pytest.approx(0)


def test_unsigned_images_do_not_wrap():
    assert metrics.psnr_db(np.uint8([[0, 100]]), np.uint8([[10, 110]])) == pytest.approx(20)


def test_ring_correlation_follows_the_signal_to_noise_ratio():
    signal, first, second = np.random.default_rng(0).normal(size=(3, 200, 260))
    rings = metrics.ring_correlation(signal + first, signal + second)
    assert rings.mean == pytest.approx(0.5, abs=0.03)
    assert rings.half_bit[-1] == pytest.approx(0.2071 / 1.2071, abs=0.07)
    assert rings.resolution_px == 2


def test_the_resolution_is_where_the_shared_signal_ends():
    signal, first, second = np.random.default_rng(0).normal(size=(3, 256, 256))
    k = np.fft.fftfreq(256)
    signal = np.fft.ifft2(np.fft.fft2(4 * signal) * (np.hypot(k[:, None], k) < 1 / 8)).real
    rings = metrics.ring_correlation(signal + first, signal + second)
    assert rings.resolution_px == pytest.approx(8, rel=0.08)


def test_unrelated_images_have_no_resolution_though_they_share_a_mask():
    first, second = 5 + np.random.default_rng(0).normal(size=(2, 128, 128))
    mask = np.hypot(*(np.indices(first.shape) - 64)) < 50
    rings = metrics.ring_correlation(first, second, mask=mask)
    assert rings.resolution_px is None
    assert abs(rings.mean) < 0.1


@given(st.integers(0, 1000), st.floats(0.2, 1.3))
def test_smooth_images_do_not_agree_on_the_steps_of_an_oblique_edge(seed, angle):
    noise = np.random.default_rng(seed).normal(size=(2, 160, 160))
    first, second = ndimage.gaussian_filter(noise, (0, 2.5, 2.5), mode="wrap", truncate=8)
    place = (np.add.outer(1j * np.arange(160), np.arange(160)) - 80 - 80j) * np.exp(1j * angle)
    mask = np.maximum(abs(place.real), abs(place.imag)) < 55
    assert metrics.ring_correlation(first, second, mask=mask).resolution_px is None


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.eye(20), np.eye(21)), r"\(20, 20\) and \(21, 21\)"),
        ((np.eye(20), 1j * np.eye(20)), "np.angle"),
        ((np.eye(20), np.full((20, 20), np.nan)), "NaN"),
        ((np.eye(8), np.eye(8)), "11 x 11"),
        ((np.ones((20, 20)), np.eye(20)), "data_range"),
    ],
)
def test_bad_images_are_refused(arguments, words):
    with pytest.raises(InputError, match=words):
        metrics.ssim(*arguments)
