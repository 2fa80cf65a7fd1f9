"""The positivity prior: its solver against SciPy's, and what it does and does not do to images."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage, optimize

from ptypy_lorepie import reconstruct, simulate
from ptypy_lorepie.priors.positivity import (
    QuadraticMisfit,
    SourceFit,
    first_sources,
    penalty_weights,
)
from ptypy_lorepie.priors.presence import neighbourhood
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
    fit = SourceFit(misfit, blur=blur)
    fit.improve(sources, weights, 3000)
    found, gain = fit.phase(sources), fit.gain(sources, weights)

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
    fit, sources = first_sources(misfit, 1.5 * LIT)
    blur, phase = fit.blur, fit.phase(sources)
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


def test_the_neighbourhood_is_a_ring_of_unit_weight():
    y, x = np.meshgrid(fft.fftfreq(48, 1 / 48), fft.fftfreq(32, 1 / 32), indexing="ij")
    radius = np.hypot(y, x) / 2.5
    ring = radius**4 * np.exp(-2 * radius**2)
    found = fft.irfft2(neighbourhood((48, 32), 0.24))
    np.testing.assert_allclose(found, ring / ring.sum(), atol=1e-7)


def measured(sites, seed):
    """Atoms that are each `sites` times the noise of the best filter, and one such atom's peak."""
    k = np.hypot(fft.fftfreq(100)[:, None], fft.rfftfreq(100))
    atom, passed = np.exp(-k / 0.2), PASSBAND * (k > 0)
    atom /= np.linalg.norm(fft.irfft2(atom * passed))
    white = np.random.default_rng(seed).normal(size=(2, *LIT.shape))
    noise, other = fft.irfft2(fft.rfft2(white) * passed)
    gradient = fft.irfft2(fft.rfft2(sites) * atom * passed) + noise
    return QuadraticMisfit(0 * LIT, gradient, other, LIT, PASSBAND, LIT.shape), fft.irfft2(
        atom
    ).max()


def shown(sites, seed, guided):
    """The phase after some sweeps, in the units of `sites`, if the guide's weights are `guided`."""
    misfit, peak = measured(sites, seed)
    fit, sources = SourceFit(misfit), np.zeros(LIT.shape)
    fit.improve(sources, guided * LIT, 40)
    for _ in range(4):
        fit.update(sources, guided * LIT)
    return ndimage.maximum_filter(fit.phase(sources), 3) / peak


def test_noise_makes_no_atoms_even_where_the_guide_holds_it():
    """A penalty of one deviation alone leaves over a hundred in each field."""
    fields = [shown(0 * LIT, seed, guided=1.0) for seed in range(10)]
    assert sum(ndimage.label(each > 1)[1] for each in fields) < len(fields)


def test_lone_atoms_above_the_noise_keep_their_height_though_the_guide_lacks_them():
    sites = 0 * LIT
    sites[10::20, 10::20] = 7
    found = shown(sites, 0, guided=3.5)[sites > 0] / 7
    assert np.mean(found > 0.5) > 0.9 and np.median(found) > 0.7


def test_faint_atoms_are_believed_among_others_and_not_alone():
    sites = 0 * LIT
    sites[::4, :48:4], sites[5::10, 65:90:10] = 3, 3
    sites[::8, :48:8] = 8
    kept = shown(sites, 0, guided=1.0) > 1
    assert kept[:, :50][sites[:, :50] == 3].mean() > 2 * kept[:, 50:][sites[:, 50:] == 3].mean()


@pytest.mark.parametrize("strength", [1, 10])
def test_overlapping_atoms_leave_no_floor_at_any_dose(strength):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        apart, crowded = (
            measured(strength * height * rng.poisson(density, LIT.shape), seed)[0]
            for height, density in ((4, 0.02), (1, 1.0))
        )
        assert SourceFit(apart).stands_on_a_floor()
        assert not SourceFit(crowded).stands_on_a_floor()


def test_a_twisted_bilayer_is_left_alone_with_every_seed(case):
    def layer(turn):
        """A honeycomb whose bonds are 3.5 pixels long."""
        y, x = np.indices((120, 120)) * 4 * np.pi / (3 * 3.5)
        angles = np.radians(turn + np.array([0, 120, 240]))
        along = [y * np.cos(angle) + x * np.sin(angle) for angle in angles]
        second = [along[n] - along[n - 1] for n in range(3)]
        return -0.04 * np.cos(along).sum(axis=0) + 0.02 * np.cos(second).sum(axis=0)

    optics = {"semiangle": "15mrad", "step": "0.6A", "defocus": "0nm", "rotation": "0deg"}
    both = case(**CRYSTAL | optics | {"specimen": layer(5) + layer(22)}, fluence="10000e/A2")
    for seed in range(3):
        both.run(method := Adaptive(seed))
        assert method.report()["positivity"] == 0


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
