"""`validate` predicts unseen frames with the instrument that the run had."""

from dataclasses import replace

import numpy as np
import pytest

from ptypy_lorepie import InputError, metrics, reconstruct, simulate

NEAR = {"focus_distance": "3mm", "energy": "12keV", "xray": True, "scan_shape": (9, 9)}


def unseen_score(scan, frames, **keywords):
    """Of a run on every second row and column, for the frames between them."""
    settings = scan.settings | {"every": 2, "workers": 1, "progress": False} | keywords
    result = reconstruct(frames, **settings)
    places = scan.positions.reshape(*frames.shape[:2], 2)[1:-1:2, 1:-1:2].reshape(-1, 2)
    return metrics.validate(result, np.concatenate(frames[1:-1:2, 1:-1:2]), places).score


@pytest.mark.parametrize("side", [48, 42])
def test_the_truth_predicts_the_near_field(side):
    scan = simulate(**NEAR, frame_size=side, detector_pixel="80urad", step="0.72um", noise=False)
    run = reconstruct(scan.frames, **scan.settings, iterations=1, workers=1, progress=False)
    probe = np.pad(scan.probe, (run.probe.shape[-1] - side) // 2, mode="edge")[None]
    truth = replace(run, obj=scan.obj, origin=scan.origin, probe=probe)
    # Fringes reach the rim from beyond the probe's window.
    middle = np.pad(np.ones((side - 10, side - 10), bool), 5)
    frames = np.concatenate(scan.frames)
    assert metrics.validate(truth, frames, scan.positions, mask=middle).score > 0.99


def test_an_image_that_has_passed_through_the_focus():
    scan = simulate(**NEAR, frame_size=32, specimen="film")
    upright = unseen_score(scan, scan.frames, iterations=10)
    turned = unseen_score(scan, scan.frames[..., ::-1, ::-1], iterations=10, focus_distance="-3mm")
    assert turned == pytest.approx(upright, abs=0.01) and upright > 0.4


@pytest.mark.parametrize(("transpose", "binning"), [(False, 1), (True, 2)])
def test_frames_are_predicted_with_descan_and_an_offset(transpose, binning):
    flaws = {"descan": (2, 0.5, -1, 1.5), "detector_offset": 30}
    optics = {"frame_size": 32 * binning, "defocus": "3um", "fluence": "2000e/A2"}
    scan = simulate(**optics, **flaws, scan_shape=(7, 11), rotation="30deg", transpose=transpose)
    frames, places = np.concatenate(scan.frames)[:40], scan.positions[:40]
    keywords = scan.settings | flaws | {"bin": binning, "workers": 1, "progress": False}
    run = reconstruct(scan.frames, **keywords, iterations=1)
    # Binning by 2 halves the window, and puts the axis a quarter of a pixel off a pixel's centre.
    middle = slice(16 * binning - 16, 16 * binning + 16)
    tilt = np.exp(0.5j * np.pi * (binning - 1) * np.arange(32) / 32)
    probe = (scan.probe[None, middle, middle] * np.outer(tilt, tilt)).astype(np.complex64)
    run = replace(run, obj=scan.obj, origin=scan.origin, probe=probe)

    def score(share):
        descan = {name: share * at for name, at in run.geometry.items() if "descan" in name}
        # As in a result of an earlier release, whose geometry alone holds the descan.
        former = replace(run, geometry=run.geometry | descan, _instrument=None)
        return metrics.validate(former, frames, places).score

    assert score(1) > max(0.7, score(0), score(0.7), score(1.4))
    assert metrics.validate(run, frames, places).score == pytest.approx(score(1), abs=5e-3)


@pytest.mark.parametrize("flaw", [{"detector_stretch": 1.5}, {"shadows": True}])
def test_a_correction_that_cannot_be_repeated_is_named(flaw):
    scan = simulate(frame_size=48, scan_shape=(7, 7), fluence="2000e/A2", **flaw)
    with pytest.raises(InputError, match=r"detector_stretch|shadow"):
        unseen_score(scan, scan.frames, iterations=1, **flaw)
