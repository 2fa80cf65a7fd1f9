import numpy as np
import paper
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft
from toy import noise

from ptypy_lorepie import InputError, denoise
from ptypy_lorepie.priors import wavelets
from ptypy_lorepie.priors.bases import keep_largest

BASES = ["dct", "dft", "haar", "db4", "sym5"]
shapes = st.tuples(st.integers(1, 24), st.integers(1, 24))
fractions = st.floats(0.001, 1)
seeds = st.integers(0, 1000)


def weak_patch(shape, seed=0):
    return 1 + 0.15 * noise(np.random.default_rng(seed), *shape)


def count_terms(terms):
    return np.count_nonzero(np.abs(terms) > 1e-9)


@given(shapes, fractions, fractions, seeds)
def test_matches_the_paper(shape, keep_amplitude, keep_phase, seed):
    patch = weak_patch(shape, seed)
    expected = paper.regularise(patch, keep_amplitude, keep_phase)
    np.testing.assert_allclose(denoise(patch, keep_amplitude, keep_phase), expected, atol=1e-12)


def test_a_phase_of_pure_noise_is_not_unwrapped():
    patch = noise(np.random.default_rng(1), 40, 40)
    np.testing.assert_allclose(denoise(patch), paper.regularise(patch, 0.05, 0.05), atol=1e-12)


@given(shapes, st.sampled_from(BASES), st.floats(-7, 7), seeds)
def test_a_global_phase_changes_nothing(shape, basis, angle, seed):
    patch, turn = weak_patch(shape, seed), np.exp(1j * angle)
    bases = {"amplitude_basis": basis, "phase_basis": basis}
    turned = denoise(patch * turn, 0.3, 0.3, **bases)
    np.testing.assert_allclose(turned, denoise(patch, 0.3, 0.3, **bases) * turn, atol=1e-9)


@given(shapes, st.sampled_from(BASES))
def test_one_term_gives_a_constant(shape, basis):
    patch = weak_patch(shape)
    flat = denoise(patch, 1e-9, 1e-9, amplitude_basis=basis, phase_basis=basis)
    np.testing.assert_allclose(flat, flat[0, 0], atol=1e-9)
    assert abs(flat[0, 0]) == pytest.approx(np.abs(patch).mean())


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_keeping_all_changes_no_bit_and_precision_is_kept(basis, dtype):
    patch = weak_patch((9, 14)).astype(dtype)
    bases = {"amplitude_basis": basis, "phase_basis": basis}
    assert np.array_equal(denoise(patch, 1.0, 1.0, **bases), patch)
    assert denoise(patch, **bases).dtype == dtype


@pytest.mark.parametrize("count", [1, 2, 7, 30])
def test_exactly_k_survive_a_tie(count):
    spike = np.zeros((8, 8))
    spike[0, 0] = 1
    assert count_terms(fft.fft2(keep_largest(spike, count, "dft"))) == count
    checks = np.indices((16, 16)).sum(0) % 2 + 1.0
    assert count_terms(wavelets.forward(keep_largest(checks, count, "haar"), "haar")) == count
    symmetric = np.add.outer(*[np.random.default_rng(0).normal(size=32)] * 2)
    assert count_terms(fft.dctn(keep_largest(symmetric, count, "dct"))) == count


@given(shapes, st.integers(1, 60), seeds)
def test_fourier_terms_keep_their_values_and_go_in_pairs(shape, count, seed):
    image = 1 + np.random.default_rng(seed).normal(size=shape)
    before, after = fft.fft2(image), fft.fft2(keep_largest(image, count, "dft"))
    kept = np.abs(after) > 1e-9
    np.testing.assert_allclose(after[kept], before[kept])
    assert min(count, image.size) - 1 <= kept.sum() <= count


def test_wavelet_terms_are_those_of_pywavelets():
    image = np.random.default_rng(0).normal(size=(32, 32))
    with pytest.warns(UserWarning, match="Level"):
        terms, layout = pywt.coeffs_to_array(pywt.wavedec2(image, "db3", "periodization", level=5))
    terms[0, 0], constant = 0, terms[0, 0]
    terms[np.abs(terms) < np.sort(np.abs(terms), axis=None)[-49]] = 0
    terms[0, 0] = constant
    expected = pywt.waverec2(
        pywt.array_to_coeffs(terms, layout, "wavedec2"), "db3", "periodization"
    )
    np.testing.assert_allclose(keep_largest(image, 50, "db3"), expected, atol=1e-10)


@given(st.tuples(st.integers(1, 9), st.integers(1, 9)), st.sampled_from(BASES[2:]))
def test_wavelets_are_orthonormal_for_any_shape(shape, name):
    units = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
    matrix = np.array([wavelets.forward(unit, name).ravel() for unit in units])
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(len(units)), atol=1e-9)
    inverse = np.array([wavelets.inverse(unit, name).ravel() for unit in units])
    np.testing.assert_allclose(inverse, matrix.T, atol=1e-9)


def test_the_two_bases_are_chosen_apart():
    patch = weak_patch((16, 20))
    mixed = denoise(patch, 0.1, 0.2, amplitude_basis="haar", phase_basis="DCT")
    np.testing.assert_allclose(np.abs(mixed), keep_largest(np.abs(patch), 32, "haar"))
    np.testing.assert_allclose(np.angle(mixed), np.angle(paper.regularise(patch, 1, 0.2)))


@pytest.mark.parametrize(("offset", "swing"), [(np.pi, 0.5), (0, 5), (1, 14)])
def test_a_wrapping_phase_does_not_ring(offset, swing):
    wave = np.cos(np.pi * (np.arange(64) + 0.5) / 64)
    phase = offset + swing * np.outer(wave, 4 * wave**3 - 3 * wave)
    assert np.abs(denoise(np.exp(1j * phase)) - np.exp(1j * phase)).max() < 1e-9
    phase += np.random.default_rng(0).normal(0, 0.1, phase.shape)
    # Two wild neighbours make a pair of residues, which unwrapping along rows would smear out.
    phase[20, 30:32] += 2, -2
    expected = np.exp(1j * paper.hard_threshold(phase, 0.01))
    np.testing.assert_allclose(denoise(np.exp(1j * phase), 0.01, 0.01), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"keep_phase": 0}, "keep_phase"),
        ({"keep_amplitude": 5}, "keep_amplitude"),
        ({"keep_phase": float("nan")}, "keep_phase"),
        ({"phase_basis": "bior2.2"}, "phase_basis"),
        ({"amplitude_basis": "dmey"}, "amplitude_basis"),
        ({"patch": np.ones(5)}, "2-D"),
        ({"patch": np.full((4, 4), np.nan)}, "NaN"),
    ],
)
def test_bad_input_is_named(arguments, named):
    with pytest.raises(InputError, match=named):
        denoise(**{"patch": np.ones((4, 4)), **arguments})
