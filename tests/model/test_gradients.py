"""The data step against the misfit, written out plainly."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from toy import give, noise, relative_error, toy_scan

from ptypy_lorepie.model.compiled.frames import frame_table
from ptypy_lorepie.model.forward import Detector
from ptypy_lorepie.model.gradients import GradientModel, Gradients
from ptypy_lorepie.model.scan import NearField
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.solver.gradient_pass import gradient_pass, rounded_shifts


def with_flaws(scan, rng, blur, slices, descan):
    layers = scan.obj ** (1 / slices) + 0.1 * noise(rng, slices, *scan.obj.shape[1:])
    scan.obj, matrix = (
        layers.astype(np.complex64),
        0.1 * rng.normal(size=(2, 3)) if descan else None,
    )
    return give(scan, slices=slices, thickness=7.0 * slices, blur_px=blur, descan=matrix)


def plain_waves(scan, spectrum, patch):
    if not scan.gap.distance_px2:
        return np.fft.ifft2(spectrum)[:, None] * patch
    y, x = np.meshgrid(*map(np.fft.fftfreq, patch.shape[1:]), indexing="ij")
    phase = -np.pi * scan.gap.distance_px2 * (y**2 + x**2)
    spectrum = spectrum * np.exp(-1j * phase * (len(patch) - 1) / 2)
    for layer in patch:
        waves = np.fft.ifft2(spectrum) * layer
        spectrum = np.fft.fft2(waves) * np.exp(1j * phase)
    return waves[:, None]


def plain_misfit(scan, detector, shifts, frames):
    total, (rows, columns) = 0.0, scan.probe.shape[1:]
    for frame in frames:
        y, x = scan.corners()[frame]
        spectrum = ndimage.fourier_shift(np.fft.fft2(scan.probe), (0, *shifts[frame]))
        waves = plain_waves(scan, spectrum, scan.obj[:, y : y + rows, x : x + columns])
        if (descan := scan.instrument.value("descan")) is not None:
            turns = descan @ (y + rows // 2, x + columns // 2, 1) / (rows, columns)
            waves = waves * np.exp(2j * np.pi * np.tensordot(turns, np.indices((rows, columns)), 1))
        model = np.fft.fftshift((np.abs(np.fft.fft2(waves, norm="ortho")) ** 2).sum((0, 1)))
        model = ndimage.gaussian_filter(model, scan.blur_px, mode="wrap", truncate=3)
        model = model + detector.background_at(scan.descan_px(np.array([y, x]))) + detector.offset
        counts = scan.frames[frame].astype(float) + detector.offset
        # Poisson's, continued by three times ePIE's where the counts are over 25 times the model.
        knee = np.maximum(model, counts / 25)
        beyond = (np.sqrt(counts) - np.sqrt(model)) ** 2 - (np.sqrt(counts) - np.sqrt(knee)) ** 2
        total += np.sum(((knee - counts * np.log(knee)) / 2 + 3 * beyond) * scan.masks[frame])
    return total


@pytest.mark.parametrize(
    ("shape", "probes", "objects", "dtype", "compiled", "slices"),
    [
        ((32, 32), 1, 1, np.uint8, True, 0),
        ((32, 48), 2, 1, np.float32, True, 0),
        ((32, 48), 2, 1, np.float32, True, 3),
        ((21, 30), 1, 1, np.float32, False, 2),
        ((21, 30), 1, 1, np.uint16, False, 0),
        ((32, 32), 2, 2, np.float32, False, 0),
    ],
)
def test_the_sums_are_the_misfits_gradient(shape, probes, objects, dtype, compiled, slices):
    rng = np.random.default_rng(1)
    scan, _ = toy_scan(shape, modes=probes, dtype=dtype)
    scan.obj = (scan.obj + 0.1 * noise(rng, objects, *scan.obj.shape[1:])).astype(np.complex64)
    scan = with_flaws(scan, rng, 1.0, slices, True) if slices else scan
    scan.masks = rng.random(scan.frames.shape) > 0.1
    detector, halves = Detector(0.4, rng.random(shape)), np.arange(9) % 2
    shifts = rounded_shifts(rng.uniform(-0.5, 0.5, (9, 2)))
    assert (frame_table(scan) is not None) == compiled

    give(scan, poisson_offset=detector.offset, background=detector.background)
    sums, _ = gradient_pass(scan, WorkerPool(), halves, shifts)
    for name, gradient, frames in [
        ("obj", sums.obj[0], range(0, 9, 2)),
        ("obj", sums.obj[1], range(1, 9, 2)),
        ("probe", sums.probe.sum(0), range(9)),
    ]:
        nudge = 1e-5 * noise(rng, *gradient.shape)
        moved = (replace(scan, **{name: getattr(scan, name) + sign * nudge}) for sign in (-1, 1))
        before, after = (plain_misfit(each, detector, shifts, frames) for each in moved)
        assert 4 * np.vdot(gradient, nudge).real == pytest.approx(before - after, rel=2e-3)
    assert slices or sums.object_illumination.sum() == pytest.approx(
        9 * np.sum(np.abs(scan.probe) ** 2), rel=1e-4
    )


@given(
    shape=st.sampled_from([(16, 32), (48, 16), (80, 32), (128, 64), (16, 256)]),
    modes=st.integers(1, 3),
    dtype=st.sampled_from([np.uint8, np.uint16, np.uint32, np.float32]),
    masks=st.sampled_from([None, (), (9,)]),
    offset=st.sampled_from([0, 0.3, 5]),
    background=st.booleans(),
    blur=st.sampled_from([0, 0.7, 1.2, 5]),
    slices=st.integers(1, 3),
    descan=st.booleans(),
    near=st.booleans(),
    jitter=st.sampled_from([0, 0.02]),
)
def test_the_compiled_form_matches_numpy(
    shape, modes, dtype, masks, offset, background, blur, slices, descan, near, jitter
):
    (scan, _), rng = toy_scan(shape, modes=modes, dtype=dtype), np.random.default_rng(0)
    scan = with_flaws(scan, rng, blur, slices, descan)
    scan.optics = NearField(20.0) if near else scan.optics
    scan.masks = None if masks is None else rng.random((*masks, *shape)) > 0.2
    halo = rng.random(shape) if background else None
    give(scan, poisson_offset=offset, background=halo, jitter=jitter)
    (model,) = GradientModel.for_threads(scan, 1)
    job = (np.arange(9), scan.corners(), rng.integers(-1, 2, size=9)), scan.obj, scan.probe
    fast, plain = (Gradients.zeros(scan.obj, scan.probe) for _ in range(2))
    np.testing.assert_allclose(model.add_compiled(*job, fast), model.add_plain(*job, plain), 1e-4)
    for found, expected in zip(fast.arrays(), plain.arrays(), strict=True):
        assert relative_error(found, expected) < 5e-5


def test_workers_change_only_rounding():
    scan, _ = toy_scan(side=10, step=2)
    give(scan, poisson_offset=0.4)
    job = np.arange(100) % 2, np.zeros((100, 2))
    (one, _), (three, _) = (
        gradient_pass(scan, WorkerPool(workers=count), *job) for count in (1, 3)
    )
    for found, expected in zip(three.arrays(), one.arrays(), strict=True):
        assert relative_error(found, expected) < 1e-5


def test_a_patch_outside_the_object_is_refused():
    scan, _ = toy_scan()
    scan.centres_px[-1] += 1
    with pytest.raises(IndexError, match="outside the object"):
        gradient_pass(scan, WorkerPool(), np.zeros(9, int), np.zeros((9, 2)))
