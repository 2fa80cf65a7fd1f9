"""Both code paths against the paper, and against each other where the paper is silent."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import paper
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft
from toy import give, noise, relative_error, toy_scan

from ptypy_lorepie import DivergenceError, InputError, denoise
from ptypy_lorepie.model.compiled.frames import frame_table
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.priors.denoise import Denoiser
from ptypy_lorepie.solver.pie import Pie
from ptypy_lorepie.solver.visit import Rule
from ptypy_lorepie.solver.visitor import Visitor

FAST_SHAPES = [(16, 32), (48, 80), (64, 144), (128, 128), (192, 192), (256, 256), (512, 32)]


def run(scan, pie, sweeps=2):
    return [pie.sweep([scan], WorkerPool(), index)[0] for index in range(sweeps)][-1]


@pytest.mark.parametrize("keep", [None, (0.05, 0.05), (1e-9, 0.3), (1.0, 0.1)])
@pytest.mark.parametrize("shape", [*FAST_SHAPES, (21, 30)])
def test_sweeps_follow_algorithm_1(shape, keep):
    scan, _ = toy_scan(shape, side=2)
    assert (frame_table(scan) is not None) == (shape in FAST_SHAPES)
    orders = [np.random.default_rng((7, index, 0, 0)).permutation(4) for index in range(2)]
    start = scan.frames, scan.corners(), scan.obj[0], scan.probe[0]
    obj, probe = paper.algorithm_1(*start, orders, 0.6, 0.3, keep)
    run(scan, Pie(0.6, 0.3, keep and Denoiser(*keep), seed=7))
    # In a large patch, rounding may swap the K-th term for the next, which is as small.
    tolerance = 2e-3 if keep and scan.probe.size > 10_000 else 2e-5
    assert relative_error(scan.obj, obj) < tolerance
    assert relative_error(scan.probe, probe) < tolerance


@given(
    modes=st.integers(1, 3),
    dtype=st.sampled_from([np.uint8, np.uint16, np.uint32, np.float32]),
    masks=st.sampled_from([None, (), (9,)]),
    object_first=st.booleans(),
    probe_step=st.sampled_from([0, 0.4]),
    denoiser=st.sampled_from([None, Denoiser(0.1, 0.2), lambda patch: (patch + patch.mean()) / 2]),
    descan=st.booleans(),
    phase=st.sampled_from([0, 1.5, 3]),
)
def test_compiled_path_matches_numpy(
    modes, dtype, masks, object_first, probe_step, denoiser, descan, phase
):
    fast, _ = toy_scan((16, 32), modes=modes, dtype=dtype)
    rng = np.random.default_rng(0)
    fast.obj *= np.exp(1j * phase)
    give(fast, descan=np.array([[0.01, -0.02, 0.3], [0.02, 0.01, -0.2]]) if descan else None)
    fast.masks = None if masks is None else rng.random((*masks, 16, 32)) > 0.2
    fast.exits = noise(rng, 9, modes, 16, 32).astype(np.complex64)
    plain = deepcopy(fast)
    rule = Rule(0.7, probe_step, denoiser, object_first)
    visits = np.arange(9), fast.corners()
    errors = Visitor(fast, rule, frame_table(fast)).visit(*visits, fast.obj, fast.probe)
    expected = Visitor(plain, rule, None).visit(*visits, plain.obj, plain.probe)
    np.testing.assert_allclose(errors, expected, rtol=1e-4)
    for name in ("obj", "probe", "exits"):
        assert relative_error(getattr(fast, name), getattr(plain, name)) < 2e-5


def compiled_denoise(patch, *keep):
    scan, _ = toy_scan(patch.shape, side=1)
    scan.obj[0] = patch
    run(scan, Pie(0, 0, Denoiser(*keep)), sweeps=1)
    return scan.obj[0]


@given(st.floats(-4, 0), st.floats(1e-4, 0.9), st.integers(0, 99))
def test_compiled_selection_keeps_exactly_k_at_any_scale(exponent, fraction, seed):
    rng = np.random.default_rng(seed)
    terms = rng.permutation(np.linspace(1, 2, 32 * 48)).reshape(32, 48) * 0.1 * 10**exponent
    patch = np.exp(1j * fft.idctn(terms * rng.choice([-1, 1], terms.shape), norm="ortho"))
    kept = fft.dctn(np.angle(compiled_denoise(patch, 1, fraction)), norm="ortho").ravel()[1:]
    assert np.count_nonzero(abs(kept) > terms.min() / 2) == max(1, round(fraction * terms.size)) - 1


@pytest.mark.parametrize("count", range(2, 30))
def test_compiled_selection_keeps_exactly_k_of_a_symmetric_patch(count):
    profile = np.random.default_rng(0).uniform(0, 0.2, 32)
    amplitude = np.abs(compiled_denoise(1 + profile + profile[:, None], count / 32**2, 1))
    assert np.count_nonzero(abs(fft.dctn(amplitude, norm="ortho")) > 1e-4) == count


@pytest.mark.parametrize("kind", ["flat", "wrapping", "noise", "empty corner", "turned"])
def test_compiled_denoiser_agrees_on_awkward_patches(kind):
    rng = np.random.default_rng(3)
    patch = {
        "flat": np.full((32, 48), -1 + 0j),
        "wrapping": np.exp(0.4j * np.arange(48)) + 0.05 * noise(rng, 32, 48),
        "noise": noise(rng, 32, 48),
        "empty corner": np.triu(1 + 0.1 * noise(rng, 32, 48), -20),
        "turned": np.triu(1 + 0.1 * noise(rng, 32, 48), -20) * np.exp(0.8j),
    }[kind]
    patch = patch.astype(np.complex64)
    np.testing.assert_allclose(compiled_denoise(patch, 0.05, 0.05), denoise(patch), atol=2e-5)


@pytest.mark.parametrize("bases", [("dct", "db2"), ("dft", "dct")])
def test_other_bases_reach_the_sweep(bases):
    patch = toy_scan(side=1)[0].obj[0]
    expected = denoise(patch, 0.1, 0.2, amplitude_basis=bases[0], phase_basis=bases[1])
    assert np.array_equal(compiled_denoise(patch, 0.1, 0.2, *bases), expected)


def test_a_denoiser_of_ones_own_sees_every_patch():
    own, _ = toy_scan()
    builtin = deepcopy(own)
    run(own, Pie(0.5, 0.2, lambda patch: paper.regularise(patch, 0.05, 0.05)))
    run(builtin, Pie(0.5, 0.2, Denoiser()))
    assert relative_error(own.obj, builtin.obj) < 2e-5
    with pytest.raises(InputError, match="must return the denoised patch"):
        run(own, Pie(0.5, 0.2, lambda patch: None))


def test_masked_pixels_may_hold_anything():
    clean, _ = toy_scan()
    clean.masks = np.random.default_rng(0).random((32, 32)) > 0.1
    rough = replace(deepcopy(clean), frames=np.where(clean.masks, clean.frames, np.nan))
    for scan in (clean, rough):
        run(scan, Pie(0.5, 0.2))
    assert np.array_equal(clean.obj, rough.obj)


@pytest.mark.parametrize("shape", [(32, 32), (20, 20)])
@pytest.mark.parametrize("denoiser", [None, Denoiser()])
def test_failures_name_their_cause(shape, denoiser):
    def fresh():
        return toy_scan(shape)[0]

    with pytest.raises(DivergenceError, match=r"object step \(50\)"):
        run(fresh(), Pie(50, 50, denoiser), sweeps=20)
    with pytest.raises(DivergenceError, match="not zero"):
        run(replace(fresh(), probe=np.zeros((1, *shape), np.complex64)), Pie(0.1, 0, denoiser))
    with pytest.raises(InputError, match="outside the object"):
        run(replace(fresh(), centres_px=fresh().centres_px + 1), Pie(0.1, 0.1, denoiser))
    holed = fresh()
    holed.frames[4, 3, 3] = np.nan
    with pytest.raises(InputError, match="frames hold NaN"):
        run(holed, Pie(0.1, 0.1, denoiser))
