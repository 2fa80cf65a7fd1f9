"""The positivity prior: its solver against SciPy's, and what it does and does not do to images."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage, optimize

from ptypy_lorepie import reconstruct, simulate
from ptypy_lorepie.priors.positivity import (
    QuadraticMisfit,
    first_sources,
    penalty_weights,
    sparse_phase,
)
from ptypy_lorepie.solver.adaptive.method import Adaptive
from ptypy_lorepie.solver.adaptive.parts import Parts

CRYSTAL = {"specimen": "crystal", "scan_shape": (24, 24), "every": 1, "frame_size": 32}
LIT = np.ones((100, 100), np.float32)
PASSBAND = 1.0 * (np.hypot(fft.fftfreq(100)[:, None], fft.rfftfreq(100)) < 0.35)
EVEN = QuadraticMisfit(0 * LIT, 0 * LIT, 0 * LIT, LIT, PASSBAND, LIT.shape)


@pytest.mark.parametrize("blur", [0, 0.5])
def test_the_sources_minimise_the_stated_objective(blur):
    rng, shape = np.random.default_rng(0), (10, 12)
    k = np.hypot(fft.fftfreq(10)[:, None], fft.rfftfreq(12))
    transfer, lit = k * np.exp(-4 * k), rng.uniform(0.5, 1, shape)
    phase, gradient, noise = rng.normal(size=(3, *shape)) * [[[1]], [[0.05]], [[0.01]]]
    weights, sources = rng.uniform(1, 2, shape), np.zeros(shape)
    misfit = QuadraticMisfit(phase, gradient, noise, lit, transfer, shape)
    found, gain = sparse_phase(misfit, weights, sources, 3000, blur=blur)

    def filtered(image, gain):
        return fft.irfft2(fft.rfft2(image) * gain, shape)

    relative = k / np.average(k**2, weights=transfer) ** 0.5
    atom = np.exp(-1.2 * relative - (blur * relative) ** 2 / 2)
    penalty = weights * np.sqrt(lit * np.sum(filtered(noise, atom) ** 2 * lit) / np.sum(lit**2))

    def objective(flat):
        change = filtered(flat.reshape(shape), atom) - phase
        felt = np.sum(lit * filtered(change, np.sqrt(transfer)) ** 2)
        return felt - 2 * np.sum(gradient * change) + 2 * penalty.ravel() @ flat

    best = optimize.minimize(objective, np.zeros(120), bounds=[(0, None)] * 120, tol=1e-12)
    assert 0 < np.count_nonzero(sources) < 100 and sources.min() == 0
    assert objective(sources.ravel()) < best.fun + 1e-5
    np.testing.assert_allclose(found, filtered(sources, atom), atol=1e-5)
    assert gain == pytest.approx(objective(np.zeros(120)) - objective(sources.ravel()), rel=1e-4)


@pytest.mark.parametrize(("sigma_px", "is_wide"), [(0.6, False), (2.0, True)])
def test_wide_atoms_get_a_wide_profile_and_stay_whole(sigma_px, is_wide):
    rng, sites = np.random.default_rng(0), np.zeros(LIT.shape)
    sites[10::20, 10::20] = 1
    atoms = ndimage.gaussian_filter(sites, sigma_px)
    noise, other = fft.irfft2(fft.rfft2(rng.normal(size=(2, *LIT.shape))) * PASSBAND)
    gradient = fft.irfft2(fft.rfft2(15 * atoms / np.sqrt(np.sum(atoms**2) / 25)) * PASSBAND) + noise
    misfit = QuadraticMisfit(0 * LIT, gradient - gradient.mean(), other, LIT, PASSBAND, LIT.shape)
    _, blur, phase = first_sources(misfit, 1.5 * LIT, 100)
    peaks = (phase == ndimage.maximum_filter(phase, 3)) & (phase > phase.max() / 4)
    assert (blur > 0) == is_wide and peaks.sum() == 25


@given(st.integers(0, 99), st.floats(-9, 9), st.floats(1e-3, 1e3))
def test_only_sharp_peaks_on_a_floor_are_offered_to_it(seed, level, scale):
    rng = np.random.default_rng(seed)
    noise = ndimage.gaussian_filter(rng.normal(size=LIT.shape), 1)
    atoms = 20 * ndimage.gaussian_filter(1.0 * (rng.random(LIT.shape) < 0.02), 1)
    swell = 30 * ndimage.gaussian_filter(rng.normal(size=LIT.shape), 30)
    blobs = 200 * ndimage.gaussian_filter(np.pad(1.0 * (rng.random((60, 60)) < 0.004), 20), 3)
    for image in (noise, noise + swell, noise - atoms, blobs):
        assert not penalty_weights(level + scale * image, EVEN).size
    weights = penalty_weights(level + scale * (noise + atoms), EVEN)
    assert weights[atoms > 2].mean() < weights[atoms < 0.1].mean() / 2


def test_atoms_gain_from_it_and_it_says_so(case):
    dim = case(**CRYSTAL, fluence="1500e/A2")
    on, off = Adaptive(), Adaptive(parts=Parts(positivity=False))
    gain = dim.psnr(dim.run(on).obj) - dim.psnr(dim.run(off).obj)
    assert (on.report()["positivity"], off.report()["positivity"]) == (1, 0)
    assert gain > 1


def test_an_empty_field_beside_atoms_grows_none_through_it(case):
    sites = np.zeros((200, 200))
    sites[3::9, 4:96:9] = 6
    optics = {"semiangle": "21mrad", "step": "0.4A", "defocus": "0nm", "rotation": "0deg"}
    half = case(
        **CRYSTAL | optics | {"specimen": ndimage.gaussian_filter(sites, 1)}, fluence="5000e/A2"
    )
    method = Adaptive()
    aligned, inside = half.judge.align(half.run(method).obj[0])
    found, true = np.angle(aligned), np.angle(half.judge.reference)
    empty = inside & (ndimage.maximum_filter(np.abs(ndimage.laplace(true)), 9) < 0.01)
    assert method.report()["positivity"] == 1 and empty.sum() > inside.sum() / 4
    peaks = found - ndimage.median_filter(found, 9)
    assert peaks[empty].max() < peaks[inside].max() / 5


@pytest.mark.parametrize("specimen", ["film", "empty", "holes", "particles"])
def test_a_specimen_that_is_not_atoms_is_left_alone(case, specimen):
    holes = -ndimage.gaussian_filter(
        6.0 * (np.random.default_rng(0).random((200, 200)) < 0.01), 1.5
    )
    other = case(specimen=holes if specimen == "holes" else specimen, fluence="20e/A2")
    method = Adaptive()
    other.run(method)
    assert method.report()["positivity"] == 0


def test_both_hosts_name_it_and_can_turn_it_off(ptypy, capsys):
    import xray

    from ptypy_lorepie import electron_scan

    scan = simulate(**CRYSTAL, fluence="3000e/A2")
    for on in (True, False):
        result = reconstruct(scan.frames, **scan.settings, iterations=12, positivity=on)
        loaded = electron_scan(scan.frames, **scan.settings)
        xray.run({"name": "AdaptiveLoRePIE", "numiter": 12, "positivity": on}, scans=[loaded])
        said = capsys.readouterr().out
        assert ["--no-positivity turns" in said, "positivity=False turns" in said] == [on, on]
        assert any("positivity prior acted" in line for line in result.notes) == on
