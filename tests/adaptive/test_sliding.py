import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.priors.bands import ALONE
from ptypy_lorepie.priors.sliding import Noisy, SlidingDenoiser
from ptypy_lorepie.priors.sliding_scales import SlowPart, coarsened
from ptypy_lorepie.priors.sliding_tiles import Tiles, dct, grid, inverse_dct
from ptypy_lorepie.solver.adaptive.accelerated import CompiledTiles
from ptypy_lorepie.solver.adaptive.shared_bands import SharedBands

SIDES = st.integers(1, 90)


def denoised(clean, deviation, colour=0, bands=ALONE, **switches):
    rng = np.random.default_rng(0)
    noise = ndimage.gaussian_filter(rng.normal(size=(2, *clean.shape)), (0, 0, colour, colour))
    noise = (deviation * noise / noise.std()).astype(np.float32)
    noisy = Noisy(np.float32(clean + noise[0]), noise[1], np.ones(clean.shape[1:], np.float32))
    return SlidingDenoiser(**switches)(noisy, rng, bands).image


def blobs(absorption=0.0):
    spots = np.random.default_rng(1).random((160, 150)) < 0.002
    phase = 60 * ndimage.gaussian_filter(spots * 1.0, 3)
    return np.stack([1 - absorption * phase, phase])


def rms(image):
    return np.sqrt(np.mean(image**2))


def test_the_transform_is_scipys():
    tiles = np.random.default_rng(0).normal(size=(3, 2, 16, 16)).astype(np.float32)
    np.testing.assert_allclose(dct(tiles), fft.dctn(tiles, axes=(2, 3), norm="ortho"), atol=1e-5)
    np.testing.assert_allclose(inverse_dct(dct(tiles)), tiles, atol=1e-5)


@given(SIDES, SIDES, st.integers(0, 40), st.integers(0, 40))
def test_a_grid_covers_every_pixel_once(rows, columns, down, across):
    covered = np.zeros((rows, columns))
    for top, left in grid((rows, columns), 16, (down, across)):
        covered[max(top, 0) : top + 16, max(left, 0) : left + 16] += 1
    assert (covered == 1).all()


def test_a_slope_survives_coarsening():
    slope = np.tensordot([0.3, -0.7], np.indices((24, 40)), 1)[None].astype(np.float32)
    back = SlowPart.of(coarsened(slope), 1).enlarged(slice(2, 22), 40)
    np.testing.assert_allclose(back[..., 2:-2], slope[:, 2:-2, 2:-2], atol=1e-5)


@given(SIDES, SIDES, st.floats(2, 64))
def test_the_slow_part_is_a_filter_on_scipys_dct(rows, columns, period):
    image = np.random.default_rng(0).random((2, rows, columns), np.float32)
    frequency = np.hypot(np.arange(rows)[:, None] / rows, np.arange(columns) / columns) / 2
    terms = fft.dctn(image, axes=(1, 2)) * np.clip(2 - period * frequency, 0, 1)
    expected = fft.idctn(terms, axes=(1, 2))
    np.testing.assert_allclose(SlowPart.of(image, period).images(), expected, atol=1e-5)


@given(SIDES, SIDES, st.booleans())
def test_the_compiled_tiles_give_what_numpy_does(rows, columns, wiener):
    rng = np.random.default_rng(rows)
    image, noise = rng.normal(size=(2, 2, rows, columns)).astype(np.float32)
    image[:, : rows // 3] += 9 * ndimage.gaussian_filter(image[::-1], (0, 1, 1))[:, : rows // 3]
    lit = np.clip(np.add(*np.indices((rows, columns))) / -40 + 2, 0, 1).astype(np.float32)
    plain, compiled = (
        SlidingDenoiser(wiener=wiener)(
            Noisy(image, noise, lit), np.random.default_rng(0), ALONE, tiles
        )
        for tiles in (Tiles(), CompiledTiles())
    )
    np.testing.assert_allclose(compiled.image, plain.image, atol=1e-3)
    assert compiled[1:] == pytest.approx(plain[1:], rel=1e-3)


@given(SIDES, SIDES)
def test_without_noise_an_image_of_any_shape_is_kept(rows, columns):
    image = np.random.default_rng(0).random((2, rows, columns))
    np.testing.assert_allclose(denoised(image, 1e-9), image, atol=1e-4)


@pytest.mark.parametrize("colour", [0, 1])
@pytest.mark.parametrize("deviation", [0.003, 3.0])
def test_noise_of_any_level_and_colour_is_removed(deviation, colour):
    assert rms(denoised(np.zeros((2, 160, 150)), deviation, colour)) < 0.15 * deviation


def test_sparse_features_come_out_better_than_from_any_blur():
    clean = blobs()
    noisy = clean[1] + 0.3 * np.random.default_rng(0).normal(size=clean.shape[1:])
    best = min(rms(ndimage.gaussian_filter(noisy, width) - clean[1]) for width in (1, 1.5, 2, 3))
    assert rms(denoised(clean, 0.3)[1] - clean[1]) < best


def test_dense_texture_comes_close_to_the_ideal_wiener_filter():
    white = np.random.default_rng(2).normal(size=(192, 192))
    clean = np.stack([0 * white, ndimage.gaussian_filter(white, 1.5, mode="wrap")])
    spectrum = ndimage.fourier_gaussian(np.ones(white.shape), 1.5) ** 2
    ideal = np.sqrt(np.mean(spectrum * 0.09 / (spectrum + 0.09)))
    assert ideal < rms(denoised(clean, 0.3)[1] - clean[1]) < 1.12 * ideal
    assert rms(denoised(clean, 0.3, signal_spectrum=False)[1] - clean[1]) > 1.3 * ideal


def test_an_amplitude_that_follows_the_phase_helps_it():
    clean = blobs(absorption=1.0)
    joint, apart = (rms(denoised(clean, 0.3, coupled=flag)[1] - clean[1]) for flag in (True, False))
    assert joint < 0.85 * apart


def test_threads_change_no_bit():
    clean = np.tile(blobs(), (2, 2))
    threaded = denoised(clean, 0.3, bands=SharedBands(WorkerPool(workers=3)))
    np.testing.assert_array_equal(threaded, denoised(clean, 0.3))
