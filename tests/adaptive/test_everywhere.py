"""The one set of constants, at both ends of the dose and where the scan is awkward."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from toy import relative_error

from ptypy_lorepie import reconstruct, simulate
from ptypy_lorepie.model.scan import FarField, Scan
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.solver.adaptive.method import Adaptive
from ptypy_lorepie.solver.pie import Pie

CRYSTAL = {"specimen": "crystal", "scan_shape": (32, 32), "every": 1, "frame_size": 32, "seed": 2}


def against_truth(case, obj):
    """The correlation with the true phase, and the ratio of the two's contrast."""
    aligned, inside = case.judge.align(obj[0])
    found, true = (np.angle(each[inside]) for each in (aligned, case.judge.reference))
    return np.corrcoef(found, true)[0, 1], found.std() / true.std()


def test_as_the_dose_falls_the_image_fades_and_never_ends_below_an_early_sweep(case):
    contrasts = []
    for fluence, least in (("2000e/A2", 0.85), ("200e/A2", 0.4), ("20e/A2", 0)):
        dim, method = case(**CRYSTAL, fluence=fluence), Adaptive()
        scan = dim.run(method, sweeps=range(4), finish=False)
        early, _ = against_truth(dim, scan.obj)
        correlation, contrast = against_truth(dim, dim.run(method, scan, range(4, 100)).obj)
        assert correlation > max(least, early - 0.03)
        assert method.report()["gain"] == pytest.approx(1, abs=0.1)
        contrasts.append(contrast)
    assert dim.experiment.frames.sum(axis=(1, 2)).mean() < 4
    assert 1.1 > contrasts[0] > contrasts[1] > contrasts[2]


@pytest.mark.parametrize("scale", [0.013, 700])
def test_scaling_sparse_frames_changes_nothing(scale):
    scan = simulate(**CRYSTAL, fluence="200e/A2")
    plain, scaled = (
        reconstruct(frames, **scan.settings, workers=1, progress=False)
        for frames in (scan.frames, scan.frames * np.float32(scale))
    )
    assert relative_error(scaled.phase, plain.phase) < 0.02
    assert scaled.report["gain"] == pytest.approx(scale, rel=0.1)


@pytest.mark.parametrize("most_sweeps", [2, 5, 100])
def test_the_delivered_image_has_used_every_frame(particles, most_sweeps):
    def image(frames):
        method, start = Adaptive(most_sweeps=most_sweeps), particles.experiment.start()
        scan = particles.run(method, replace(start, frames=frames), range(min(most_sweeps, 5)))
        return scan.obj[0], method

    frames = particles.experiment.frames
    whole, method = image(frames)
    assert method.validation.frames == round(0.12 * len(frames))
    # Swapping two held-out frames leaves their mean alone, so only a fit to them can notice it.
    first = Adaptive()
    particles.run(first, sweeps=range(1), finish=False)
    pair, swapped = np.flatnonzero(first.state()["held_0_flags"])[[3, -3]], frames.copy()
    swapped[pair] = frames[pair[::-1]]
    assert np.abs(image(swapped)[0] - whole).max() > 1e-3


def test_a_step_of_half_a_lattice_constant_does_not_print_the_raster(case):
    pixel_A = 0.019687 / (48 * 1.67e-3)
    y, x = (np.indices((190, 190)) * pixel_A - 0.3) % 4 - 2
    optics = {"semiangle": "20mrad", "detector_pixel": "1.67mrad", "defocus": "12nm", "step": "2A"}
    scan = {"scan_shape": (12, 12), "every": 1, "frame_size": 48, "rotation": "0deg"}
    lattice = case(specimen=np.exp(-(y**2 + x**2) / 0.18), fluence="1e6e/A2", **optics, **scan)
    method = Adaptive()
    assert against_truth(lattice, lattice.run(method).obj)[0] > 0.985
    assert method.report()["lattice_in_step"]


def test_bright_frames_and_a_wrong_probe_end_as_well_as_in_epie():
    rng, side = np.random.default_rng(4), 32
    texture = ndimage.gaussian_filter(rng.normal(size=(3, 90, 90)), (0, 2, 2))
    truth, radius = np.exp(3 * texture[0] + 5j * texture[1]), np.hypot(*np.ogrid[-16:16, -16:16])
    probe = 1e3 * (radius < 9) * np.exp(3j * texture[2, :side, :side] + 0.02j * radius**2)
    corners = np.mgrid[0:50:5, 0:50:5].reshape(2, -1).T + rng.integers(5, size=(100, 2))
    waves = [probe * truth[y : y + side, x : x + side] for y, x in corners]
    frames = rng.poisson(np.fft.fftshift(abs(np.fft.fft2(waves, norm="ortho")) ** 2, (1, 2)))
    errors, ours = [], Adaptive()
    for method in (ours, Pie(1, 1)):
        start = [np.complex64(each)[None] for each in (1e3 * (radius < 6), np.ones_like(truth))]
        scan = Scan(np.float32(frames), corners + 16.0, *start, FarField.centred(probe.shape))
        for index in range(100):
            if not method.finished:
                (last,) = method.sweep([scan], WorkerPool(), index)
        errors.append(last[:, 0].mean())
    assert ours.finished and ours.report()["epie_sweeps"] > 0
    assert errors[0] < errors[1]
