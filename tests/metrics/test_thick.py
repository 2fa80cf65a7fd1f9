"""The figures of merit where a specimen's columns gather many turns."""

from dataclasses import replace

import numpy as np
import pytest

from ptypy_lorepie import Result, metrics, physics, simulate

CRYSTAL = {"specimen": "crystal", "frame_size": 32, "scan_shape": (12, 12), "noise": False}


@pytest.fixture(scope="module")
def truth():
    return simulate(**CRYSTAL, thickness="40nm")


def as_result(truth, count=8, scale=1.0, **fields):
    phase = np.angle(truth.slices).sum(axis=0) * scale / count
    slices = np.repeat([np.abs(truth.obj) ** (1 / count) * np.exp(1j * phase)], count, axis=0)
    slices = slices.astype(np.complex64)
    return Result(
        obj=slices.prod(axis=0),
        probe=truth.probe[None],
        positions=truth.positions,
        pixel_size=truth.pixel_size,
        origin=truth.origin,
        slices=slices,
        slice_thickness=truth.slice_thickness * len(truth.slices) / count,
        geometry={"wavelength": physics.electron_wavelength(300e3)},
        **fields,
    )


def test_lost_contrast_is_scored_in_unwrapped_radians(truth):
    weak = as_result(truth, scale=0.8)
    phase = as_result(truth).phase.astype(float)
    assert np.ptp(phase) > 2.5 * np.pi
    expected = 20 * np.log10(np.ptp(phase) / (0.2 * phase.std()))
    for scores in (metrics.compare(truth, weak), metrics.compare(phase, weak.phase)):
        assert scores.correlation > 0.999
        assert scores.unscaled_psnr_db == pytest.approx(expected, abs=0.5)


def test_align_gives_the_products(truth):
    result = as_result(truth)
    moved = replace(result, origin=result.origin + 2 * result.pixel_size)
    first, second, inside = metrics.align(truth, moved)
    assert np.abs(first - second)[inside].mean() < 0.05
    assert np.abs(first).min() == pytest.approx(np.abs(truth.obj).min(), abs=0.03)


def test_frames_are_predicted_through_the_slices(truth):
    frames, result = truth.frames.reshape(-1, 32, 32)[::5], as_result(truth, len(truth.slices))
    thick, thin = (
        metrics.validate(each, frames, truth.positions[::5]).score
        for each in (result, replace(result, slices=None))
    )
    assert thick > 0.9999 and thin < 0.8


def test_frames_are_predicted_through_the_blur():
    scan = simulate(**CRYSTAL, thickness="2nm", defocus="8nm", detector_blur=1.2)
    frames = scan.frames.reshape(-1, 32, 32)[::5]
    blurred, sharp = (
        metrics.validate(as_result(scan, 4, report=report), frames, scan.positions[::5]).score
        for report in ({"blur_px": 1.2}, {})
    )
    assert blurred > 0.999 and sharp < 0.95
