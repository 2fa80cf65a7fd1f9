from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from ptypy_lorepie import reconstruct, simulate
from ptypy_lorepie.conclusion.sign import shows_matter, shows_pits, sign_findings
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.settings import Settings

Y, X = np.indices((120, 120))
EVERYWHERE = np.ones(Y.shape, bool)
ATOMS = np.exp(-((Y % 12 - 6) ** 2 + (X % 12 - 6) ** 2) / 6)


def noise(seed, smoothing=1):
    white = np.random.default_rng(seed).normal(size=Y.shape)
    return ndimage.gaussian_filter(white, smoothing) * smoothing / 3


@pytest.mark.parametrize("inside", [EVERYWHERE, abs(Y - 60) + abs(X - 60) < 60])
def test_negative_atoms_are_pits_even_on_a_slope(inside):
    assert shows_pits(-ATOMS + noise(0) + X / 100, inside)


@pytest.mark.parametrize(
    "phase",
    [
        ATOMS,
        0 * ATOMS,
        -(np.hypot(Y - 60, X - 60) ** 2) / 1e3,
        X > 15,
        np.hypot(Y - 50, X - 70) > 9,
    ],
    ids=["atoms", "nothing", "bowl", "edge", "one hole"],
)
def test_other_lopsided_images_are_not(phase):
    assert not shows_pits(phase + noise(1) / 10, EVERYWHERE)


def test_noise_is_not():
    assert not any(shows_pits(noise(seed, 1 + seed % 8), EVERYWHERE) for seed in range(80))


def test_a_negative_image_gets_the_twin_geometry(truth):
    scan = simulate(specimen="crystal", scan_shape=(24, 24), frame_size=48, rotation="25deg")
    geometry = Settings.from_user(**scan.settings | {"defocus": "12nm"}).geometry
    true = truth(scan)
    true.instrument.geometry = geometry.with_values("measured", detector_pixel=1e-3)
    assert not sign_findings(true, WorkerPool())
    negative = replace(true, obj=true.obj.conj())
    (fault,) = sign_findings(negative, WorkerPool())
    assert "--rotation -155.0deg --defocus -12nm --no-transpose" in fault.message
    assert fault.remedy == {"rotation": "-155.0deg", "defocus": "-12nm", "transpose": False}
    negative.instrument.geometry = replace(negative.instrument.geometry, xray=True)
    assert not sign_findings(negative, WorkerPool())


def test_the_last_line_does_not_hide_a_warning():
    scan = simulate(scan_shape=(12, 12), frame_size=64, step="3.125nm", fluence="100e/A2")
    result = reconstruct(scan.frames, **scan.settings, iterations=6, progress=False)
    assert result.notes[-1].endswith("That is sound. But the run gave 1 warning.")


def test_pits_that_let_more_electrons_through_are_holes(truth):
    scan = simulate(specimen="crystal", scan_shape=(24, 24), frame_size=48)
    true = truth(scan)
    geometry = Settings.from_user(**scan.settings).geometry
    true.instrument.geometry = geometry.with_values("measured", detector_pixel=1e-3)
    phase = np.angle(true.obj)
    pores = replace(true, obj=np.exp((1j - 0.05) * (phase.max() - phase)))
    negative = replace(pores, obj=pores.obj.conj())
    assert not sign_findings(pores, WorkerPool())
    assert shows_matter(pores, WorkerPool()) and not shows_matter(negative, WorkerPool())
