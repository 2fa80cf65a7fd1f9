"""The object step's filters and passes, compiled and plain, against SciPy and NumPy."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import fft, ndimage

from ptypy_lorepie.priors.bands import box_mean
from ptypy_lorepie.priors.convolution import Convolution, padded_shape
from ptypy_lorepie.solver.adaptive.accelerated import CompiledConvolution
from ptypy_lorepie.solver.adaptive.momentum import ObjectIterates, to_wave

SIDES = st.integers(1, 330)


@pytest.mark.parametrize("convolution", [Convolution(), CompiledConvolution()])
@given(SIDES, SIDES, st.integers(1, 2))
@example(32, 32, 1)
@example(257, 721, 2)
def test_a_filter_is_a_product_of_spectra(convolution, rows, columns, channels):
    rng, padded = np.random.default_rng(0), padded_shape((rows, columns))
    images = rng.normal(size=(channels, rows, columns)).astype(np.float32)
    gains = rng.random((channels, padded[0], padded[1] // 2 + 1), np.float32)
    found = np.full_like(images, np.nan)

    def keep(band, outcome):
        found[:, band] = outcome

    convolution(lambda band: images[:, band], gains, keep, (rows, columns), padded)
    expected = fft.irfft2(fft.rfft2(images.astype(float), padded) * gains, padded)
    np.testing.assert_allclose(found, expected[:, :rows, :columns], atol=1e-5)


@given(SIDES, SIDES, st.sampled_from([1, 3, 5, 21]))
def test_the_box_mean_is_scipys(rows, columns, side):
    image, band = np.random.default_rng(0).random((rows, columns)), slice(rows // 3, rows)
    expected = ndimage.uniform_filter(image, side)[band]
    np.testing.assert_allclose(box_mean(image, band, side), expected, rtol=1e-6)


@given(SIDES, SIDES)
def test_the_wave_has_the_amplitude_and_the_phase(rows, columns):
    images = np.random.default_rng(0).uniform(-30, 30, (2, 2, rows, columns)).astype(np.float32)
    expected = images[:, 0] * np.exp(1j * images[:, 1].astype(float))
    np.testing.assert_allclose(to_wave(images), expected, rtol=1e-5)


def test_a_change_to_one_pixel_by_the_host_is_followed():
    phase = np.random.default_rng(0).normal(size=(1, 301, 299))
    iterates = ObjectIterates.at(np.exp(0.1j * phase))
    before, obj = iterates.ahead.copy(), to_wave(iterates.mean)
    iterates.follow(obj)
    np.testing.assert_array_equal(iterates.ahead, before)
    obj[0, -1, -1] *= np.exp(0.5j)
    before[0, 1, -1, -1] += 0.5
    iterates.follow(obj)
    np.testing.assert_allclose(iterates.ahead, before, atol=1e-6)


def test_drift_is_the_change_over_the_noise_and_over_the_contrast():
    phase, change = np.random.default_rng(0).normal(size=(2, 1, 300, 280)) * 0.1
    iterates = ObjectIterates.at(np.exp(1j * phase))
    iterates.mean[:, 1] += 2 + change
    iterates.noise, iterates.kept = 0.5, 0.04
    lit = np.ones((300, 280), np.float32)
    expected = change.std() / 0.1, change.std() / (phase + change).std()
    assert iterates.drift(lit) == pytest.approx(expected, rel=1e-4)
    assert iterates.drift(lit) == (0, 0)
