"""The data step against the misfit, written out plainly."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from toy import noise, relative_error, toy_scan

from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.solver.adaptive import subpixel
from ptypy_lorepie.solver.adaptive.residuals import CompiledResiduals, Detector, residuals_for
from ptypy_lorepie.solver.adaptive.survey import survey


def plain_misfit(scan, detector, shifts, frames):
    total, (rows, columns) = 0.0, scan.probe.shape[1:]
    for frame in frames:
        y, x = scan.corners()[frame]
        spectrum = ndimage.fourier_shift(np.fft.fft2(scan.probe), (0, *shifts[frame]))
        waves = np.fft.ifft2(spectrum)[:, None] * scan.obj[:, y : y + rows, x : x + columns]
        model = np.fft.fftshift((np.abs(np.fft.fft2(waves, norm="ortho")) ** 2).sum((0, 1)))
        model = model + detector.background + detector.offset
        gap = np.sqrt(scan.frames[frame].astype(float) + detector.offset) - np.sqrt(model)
        total += np.sum(gap**2 * scan.masks[frame])
    return total


@pytest.mark.parametrize(
    ("shape", "probes", "objects", "dtype", "compiled"),
    [
        ((32, 32), 1, 1, np.uint8, True),
        ((32, 48), 2, 1, np.float32, True),
        ((21, 30), 1, 1, np.uint16, False),
        ((32, 32), 2, 2, np.float32, False),
    ],
)
def test_pulls_are_the_misfits_gradient(shape, probes, objects, dtype, compiled):
    rng = np.random.default_rng(1)
    scan, _ = toy_scan(shape, modes=probes, dtype=dtype)
    scan.obj = (scan.obj + 0.1 * noise(rng, objects, *scan.obj.shape[1:])).astype(np.complex64)
    scan.masks = rng.random(scan.frames.shape) > 0.1
    detector, halves = Detector(0.4, rng.random(shape)), np.arange(9) % 2
    shifts = subpixel.rounded(rng.uniform(-0.5, 0.5, (9, 2)))
    assert isinstance(residuals_for(scan, detector)[0], CompiledResiduals) == compiled

    sums, errors = survey(scan, WorkerPool(), detector, halves, shifts)
    misfit = plain_misfit(scan, detector, shifts, range(9))
    assert errors[:, 2].sum() * np.prod(shape) == pytest.approx(misfit, rel=1e-4)
    for name, pull, frames in [
        ("obj", sums.object_pulls[0], range(0, 9, 2)),
        ("obj", sums.object_pulls[1], range(1, 9, 2)),
        ("probe", sums.probe_pulls.sum(0), range(9)),
    ]:
        nudge = 1e-5 * noise(rng, *pull.shape)
        moved = (replace(scan, **{name: getattr(scan, name) + sign * nudge}) for sign in (-1, 1))
        before, after = (plain_misfit(each, detector, shifts, frames) for each in moved)
        assert 4 * np.vdot(pull, nudge).real == pytest.approx(before - after, rel=2e-3)
    assert sums.object_light.sum() == pytest.approx(9 * np.sum(np.abs(scan.probe) ** 2), rel=1e-4)


def test_workers_change_only_rounding():
    scan, _ = toy_scan(side=10, step=2)
    job = Detector(0.4, np.zeros((32, 32))), np.arange(100) % 2, np.zeros((100, 2))
    (one, _), (three, _) = (survey(scan, WorkerPool(workers=count), *job) for count in (1, 3))
    for found, expected in zip(three.arrays(), one.arrays(), strict=True):
        assert relative_error(found, expected) < 1e-5


def test_a_patch_outside_the_object_is_refused():
    scan, _ = toy_scan()
    scan.centres_px[-1] += 1
    with pytest.raises(IndexError, match="outside the object"):
        survey(
            scan, WorkerPool(), Detector(1, np.zeros((32, 32))), np.zeros(9, int), np.zeros((9, 2))
        )
