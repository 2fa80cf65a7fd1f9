"""What the adaptive method measures of the detector, against the simulator's own flaws."""

import numpy as np
import pytest
from scipy import ndimage

from ptypy_lorepie import InputError, metrics, reconstruct, simulate

SMALL = {"scan_shape": (36, 36), "every": 2, "frame_size": 64, "fluence": "400e/A2", "seed": 2}


def run(scan, frames=None, **settings):
    frames = scan.frames if frames is None else frames
    return reconstruct(frames, **scan.settings | settings, workers=1, progress=False)


def contrast(scan, result):
    *waves, inside = metrics.align(scan, result)
    true, found = (np.angle(wave[inside]) for wave in waves)
    return np.polyfit(true, found, 1)[0]


@pytest.mark.parametrize(
    ("specimen", "blur"), [("particles", 0), ("crystal", 0), ("film", 0.7), ("crystal", 1.5)]
)
def test_the_blur_is_measured(specimen, blur):
    scan = simulate(specimen=specimen, scan_shape=(10, 10), frame_size=64, detector_blur=blur)
    assert run(scan, iterations=1).report["blur_px"] == pytest.approx(blur, abs=0.1 * bool(blur))


def test_modelling_the_blur_brings_the_phase_back():
    scan = simulate(**SMALL, detector_blur=1.5)
    found, ignored = run(scan), run(scan, detector_blur=0)
    assert 0.9 < contrast(scan, found) < 1.1 and contrast(scan, ignored) < 0.85
    assert found.validation.score > ignored.validation.score


def test_an_inelastic_background_does_not_weaken_the_phase():
    scan = simulate(**SMALL, noise=False)
    halo = 0.4 * ndimage.gaussian_filter(scan.frames.mean((0, 1)), 9, mode="wrap")
    frames = np.random.default_rng(0).poisson(scan.frames + halo)
    assert contrast(scan, run(scan, frames)) > 0.9
    assert contrast(scan, run(scan, frames, background=False)) < 0.85


def test_jitter_is_measured_only_where_there_is_some():
    scan, rng = simulate(**SMALL, noise=False, detector_blur=1), np.random.default_rng(0)
    moved = [
        np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(frame), rng.normal(0, 0.2, 2))).real
        for frame in scan.frames.reshape(-1, 64, 64)
    ]
    frames = rng.poisson(np.reshape(moved, scan.frames.shape).clip(0))
    found, ignored = run(scan, frames), run(scan, frames, descan=False)
    assert 0.1 < found.report["jitter_px"] < 0.22  # The object takes up a part of it.
    assert ignored.report["jitter_px"] == 0
    assert metrics.compare(scan, found).correlation > metrics.compare(scan, ignored).correlation
    assert run(scan, rng.poisson(scan.frames)).report["jitter_px"] == 0


def test_epie_refuses_a_blur_by_name():
    with pytest.raises(InputError, match="epie cannot use detector_blur"):
        run(simulate(scan_shape=(3, 3), frame_size=32), method="epie", detector_blur=1)
