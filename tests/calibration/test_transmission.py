"""A loss of electrons tells holes in a film from particles, whose shape is their negative's."""

import json
import math

import numpy as np
import pytest
from scipy import ndimage

from ptypy_lorepie import simulate
from ptypy_lorepie.calibration.twin import SignEvidence
from ptypy_lorepie.findings import codes
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings


def spots(absorption, height, defocus):
    """Discs on a film: holes if `height` is negative."""
    centres = np.random.default_rng(0).random((260, 260)) < 6e-4
    discs = ndimage.gaussian_filter(1.0 * (ndimage.distance_transform_edt(~centres) < 9), 1)
    return simulate(
        specimen=np.exp((1j - absorption) * (0.8 + height * discs)),
        scan_shape=(26, 26),
        frame_size=48,
        semiangle="4mrad",
        step="0.6nm",
        defocus=defocus,
        rotation="70deg",
        fluence="600e/A2",
    )


def blind(frames, settings, **more):
    known = {name: settings[name] for name in ("energy", "semiangle", "step")}
    return prepare(frames, Settings.from_user(**known, **more))


@pytest.mark.parametrize("height", [-0.8, 0.8], ids=["holes", "particles"])
@pytest.mark.parametrize("defocus", ["400nm", "-400nm"])
def test_either_shape_gets_its_sign(height, defocus):
    scan = spots(0.04, height, defocus)
    found = blind(scan.frames, scan.settings)
    assert math.degrees(found.geometry.rotation) == pytest.approx(70, abs=2)
    assert not found.warnings
    assert not prepare(scan.frames, Settings.from_user(**scan.settings)).warnings


def test_holes_that_are_given_as_particles_are_a_fault():
    scan = spots(0.04, -0.8, "400nm")
    twin = scan.settings | {"rotation": "-110deg", "defocus": "-400nm"}
    assert "negative_geometry" in codes(prepare(scan.frames, Settings.from_user(**twin)).findings)


@pytest.mark.parametrize("defocus", ["400nm", "-400nm"])
def test_what_a_phase_moves_under_a_mask_is_no_loss(defocus):
    mask = np.hypot(*(np.indices((48, 48)) - 24)) > 3
    scan = spots(0, 0.8, defocus)
    found = blind(scan.frames, scan.settings, mask=mask)
    assert math.degrees(found.geometry.rotation) == pytest.approx(70, abs=2)
    assert not found.warnings


def test_a_loss_outranks_any_shape_but_not_another_loss():
    holes = SignEvidence(skewness=-30, dark_field=-10, transmission=4)
    assert (holes.leaning, holes.for_twin().leaning) == (1, -1) and holes.is_decisive
    faint = SignEvidence(skewness=-30, transmission=3)
    assert faint.leaning == 1 and not faint.is_decisive
    assert not SignEvidence(absorption=-4.5, transmission=5).is_decisive


def test_holes_from_another_simulator(real_data):
    case = np.load(real_data / "gallery" / "holes_large.npz")
    told = json.loads(str(case["geometry"]))
    found = blind(case["frames"], told)
    assert found.geometry.defocus == pytest.approx(-900e-9, rel=0.03) and not found.warnings
    assert not prepare(case["frames"], Settings.from_user(**told)).warnings


def test_noise_does_not_feign_the_absorption_of_a_negative():
    """In this recording, the fit of the absorption ends on a spike far from zero."""
    optics = {"scan_shape": (64, 64), "every": 2, "frame_size": 64, "rotation": "20deg"}
    film = simulate(specimen="film", **optics, fluence="3e/A2", seed=11, noise=False)
    frames = np.random.default_rng(0).poisson(film.frames)
    found = prepare(frames, Settings.from_user(**film.settings)).findings
    assert "negative_geometry" not in codes(found)
