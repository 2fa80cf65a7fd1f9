"""Each step of the NumPy model against its adjoint, and the likelihood against its slope."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage
from scipy.special import xlogy
from scipy.stats import poisson
from toy import noise

from ptypy_lorepie.model import forward, multislice
from ptypy_lorepie.model.forward import Detector, ForwardModel
from ptypy_lorepie.model.scan import FarField, Gap, NearField, Propagator

shapes = st.tuples(st.integers(2, 12), st.integers(2, 12))
modes, rngs = st.integers(1, 3), st.integers(0, 999).map(np.random.default_rng)


def assert_adjoint(x, forward_x, y, adjoint_y):
    assert np.vdot(y, forward_x) == pytest.approx(np.vdot(adjoint_y, x), rel=1e-5, abs=1e-5)


def fresnel_binned(shape, rng):
    """A near-field path onto pixels of two rows each."""
    chirp = np.exp(1j * rng.random(shape))
    return Propagator(
        lambda wave: fft.ifft2(fft.fft2(wave) * chirp),
        lambda wave: fft.ifft2(fft.fft2(wave) * chirp.conj()),
        lambda intensity: intensity[::2] + intensity[1::2],
        lambda weight: weight.repeat(2, axis=0),
    )


def some_model(shape, wavelengths, rng, offset=0.0, blur=0.0):
    """With no wavelengths, the far field."""
    paths = [fresnel_binned(shape, rng) for _ in range(wavelengths)]
    frame_shape = (shape[0] // 2, shape[1]) if paths else shape
    detector = Detector(offset, rng.random(frame_shape))
    return ForwardModel(paths or FarField.centred(shape), detector, blur), frame_shape


@given(shapes, st.tuples(st.integers(0, 5), st.integers(0, 5)), rngs)
def test_cutting_a_patch(shape, corner, rng):
    obj, patch = noise(rng, 2, 17, 17), noise(rng, 2, *shape)
    spread = np.zeros_like(obj)
    forward.patch_at(spread, corner, shape)[:] += patch
    assert_adjoint(obj, forward.patch_at(obj, corner, shape), patch, spread)


@given(shapes, modes, rngs)
def test_shifting(shape, count, rng):
    x, y, shift = noise(rng, count, *shape), noise(rng, count, *shape), rng.uniform(-1, 1, 2)
    assert_adjoint(x, forward.shifted(x, shift), y, forward.shifted(y, -shift))
    np.testing.assert_allclose(forward.shifted(x, np.array([1, -2])), np.roll(x, (1, -2), (1, 2)))


@given(shapes, modes, modes, rngs)
def test_exit_waves(shape, probes, objects, rng):
    probe, patch = noise(rng, probes, *shape), noise(rng, objects, *shape)
    waves, exits = noise(rng, probes, objects, *shape), multislice.exit_waves([probe], patch)
    assert_adjoint(patch, exits, waves, multislice.onto_patch(probe, waves))
    assert_adjoint(probe, exits, waves, multislice.onto_probe(patch, waves))


@given(shapes, modes, st.integers(1, 4), rngs)
def test_slices(shape, probes, slices, rng):
    gap = Gap(3.0, tuple(rng.uniform(-0.2, 0.2, 2)))

    def exits(probe, patch):
        return multislice.exit_waves(multislice.incident_waves(probe, patch, gap), patch)

    (probe, on_probe), (patch, on_patch) = (
        noise(rng, 2, probes, *shape),
        noise(rng, 2, slices, *shape),
    )
    waves, incident = noise(rng, probes, 1, *shape), multislice.incident_waves(probe, patch, gap)
    to_patch, to_probe = multislice.onto_patch_and_probe(incident, patch, waves, gap)
    assert_adjoint(on_probe, exits(on_probe, patch), waves, to_probe)
    # The exit wave is linear in each slice.
    for depth in range(slices):
        changed = np.concatenate([patch[:depth], on_patch[depth : depth + 1], patch[depth + 1 :]])
        assert_adjoint(on_patch[depth], exits(probe, changed), waves, to_patch[depth])


def test_a_gaussian_beam_spreads_as_the_textbook_says():
    x, waist, distance = np.arange(128) - 64, 4.0, 150.0
    beam = np.exp(-(x[:, None] ** 2 + x**2) / waist**2).astype(complex)
    far = np.abs(NearField(distance).propagator().forward(beam)) ** 2
    rayleigh = np.pi * waist**2
    width = 2 * np.sqrt(np.average(x**2, weights=far.sum(0)))
    assert width == pytest.approx(waist * np.hypot(1, distance / rayleigh), rel=1e-3)


def test_descan_moves_the_frame_and_blur_is_gaussian():
    rng = np.random.default_rng(0)
    probe, patch = noise(rng, 2, 1, 24, 32)
    optics = FarField.centred((24, 32))
    sharp = ForwardModel(optics).frame(probe, patch)
    expected = ndimage.gaussian_filter(np.roll(sharp, (2, -1), (0, 1)), 1.0, mode="wrap", radius=3)
    found = ForwardModel(optics, blur_px=1.0).frame(probe, patch, np.array([2, -1]))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@given(shapes, st.integers(0, 2), st.sampled_from([0, 0.6, 2]), rngs)
def test_propagation_and_detection(half_shape, wavelengths, blur, rng):
    shape = (2 * half_shape[0], half_shape[1])
    model, frame_shape = some_model(shape, wavelengths, rng, blur=blur)
    descan = rng.normal(size=2)
    exits, nudge = noise(rng, 2, 2, 1, *shape)
    fields = model.propagate(exits, descan)
    other = noise(rng, *fields.shape)
    assert_adjoint(
        exits, fields, other, model.backpropagate(other, np.ones(frame_shape), descan).sum(0)
    )
    # The intensity is quadratic, so a central difference is its exact derivative.
    before, after = (
        model.detect(model.propagate(exits + sign * nudge, descan)) for sign in (-1, 1)
    )
    weight = rng.normal(size=frame_shape)
    slope = 4 * np.vdot(model.backpropagate(fields, weight, descan).sum(0), nudge).real
    assert np.sum(weight * (after - before)) == pytest.approx(slope, rel=1e-5, abs=1e-4)


@given(shapes, st.sampled_from([0, 0.3, 4]), rngs)
def test_the_likelihoods_slope(shape, offset, rng):
    model, _ = some_model(shape, 0, rng, offset)
    expected, mask = 0.5 + 5 * rng.random(shape), rng.random(shape) > 0.2
    counts, nudge = rng.poisson(expected), 1e-6 * rng.normal(size=shape)

    def plain(intensity):
        if offset:
            return -np.sum(mask * xlogy(counts + offset, intensity + offset) - mask * intensity) / 2
        return np.sum(mask * (np.sqrt(counts) - np.sqrt(intensity)) ** 2)

    weight, errors = model.likelihood(expected, counts, mask)
    pearson = np.sum(mask * (counts - expected) ** 2 / (expected + offset))
    assert errors[2] * expected.size == pytest.approx(pearson / 4 if offset else plain(expected))
    fall = plain(expected - nudge) - plain(expected + nudge)
    assert 2 * np.sum(weight * nudge) == pytest.approx(fall, rel=1e-4, abs=1e-12)


@pytest.mark.parametrize("electrons", [0.003, 0.1, 3])
def test_the_slope_is_unbiased_however_sparse_the_frames(electrons):
    counts = np.arange(40)
    model = ForwardModel(FarField.centred((1, 40)), Detector(0.1))
    weight, _ = model.likelihood(np.full(40, float(electrons)), counts, None)
    weighed = weight * poisson.pmf(counts, electrons)
    assert abs(weighed.sum()) < 1e-3 * np.abs(weighed).sum()


@given(shapes, rngs)
def test_a_far_field_frame_is_the_centred_power_spectrum(shape, rng):
    probe, patch = noise(rng, 2, *shape), noise(rng, 1, *shape)
    plain = np.fft.fftshift((np.abs(np.fft.fft2(probe * patch, norm="ortho")) ** 2).sum(0))
    found = ForwardModel(FarField.centred(shape)).frame(probe, patch)
    np.testing.assert_allclose(found, plain, rtol=1e-4, atol=1e-5)


def test_a_halo_moves_with_the_descan():
    def halo(y, x):
        return np.exp(-np.sum((np.indices((64, 64)).T - (y, x)).T ** 2, axis=0) / 200)

    moved = Detector(background=halo(32, 32)).background_at(np.array([0.8, -0.5]))
    assert np.abs(moved - halo(32.8, 31.5)).max() < 0.1 * np.abs(moved - halo(32, 32)).max()
