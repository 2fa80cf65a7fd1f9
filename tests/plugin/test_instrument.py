"""What `electron_scan` finds out about the instrument reaches the engines."""

import numpy as np
import pytest
from scipy import ndimage

import ptypy_lorepie
from ptypy_lorepie import InputError, load_result, metrics, reconstruct, simulate

ENGINE = {"name": "AdaptiveLoRePIE", "numiter": 8, "random_seed": 0}
FAR = {"frame_size": 32, "scan_shape": (9, 9), "fluence": "2000e/A2", "rotation": "30deg"}


def from_both_hosts(xray, tmp_path, frames, /, engine=ENGINE, **settings):
    path, scan = str(tmp_path / "out.ptyr"), ptypy_lorepie.electron_scan(frames, **settings)
    xray.run(engine, scans=[scan], io={"rfile": path}).finalize()
    ours = reconstruct(frames, **settings, iterations=8, workers=1)
    return load_result(path), ours


def assert_alike(first, second):
    assert np.abs(first.phase - second.phase).std() < 0.02 * second.phase.std()


def test_the_near_field(xray, tmp_path):
    near = {"focus_distance": "3mm", "energy": "12keV", "xray": True}
    scan = simulate(**near, frame_size=32, scan_shape=(6, 6), specimen="film")
    assert_alike(*from_both_hosts(xray, tmp_path, scan.frames, **scan.settings))
    ptycho = xray.build(scans=[ptypy_lorepie.electron_scan(scan.frames, **scan.settings)])
    pod, frame = next(iter(ptycho.pods.values())), scan.frames.mean(axis=(0, 1))
    assert np.allclose(np.abs(pod.fw(pod.probe))[pod.mask] ** 2, frame.ravel(), rtol=0.02)


def test_descan_dark_and_gain(xray, tmp_path):
    dark, gain = np.random.default_rng(0).uniform(0.7, 1.3, (2, 32, 32))
    flaws = {"descan": (1.5, 0.5, -1, 1), "dark": 20 * dark, "gain": gain}
    scan = simulate(**FAR, **flaws)
    with pytest.warns(UserWarning, match="With Ptypy's own"):
        assert_alike(*from_both_hosts(xray, tmp_path, scan.frames, **scan.settings, **flaws))


def test_a_bar_a_seam_and_read_out_noise(xray, tmp_path):
    size = {"frame_size": 32, "scan_shape": (24, 24), "fluence": "300e/A2"}
    clean = simulate(**size)
    hidden = np.indices(clean.obj.shape)[1] > 0.6 * clean.obj.shape[1]
    scan = simulate(**size, specimen=clean.obj * ~hidden)
    frames = np.random.default_rng(0).normal(scan.frames * (1 + (np.arange(32) == 14)), 1)
    results = from_both_hosts(xray, tmp_path, frames, **scan.settings)
    for result in results:
        found = {each.code for each in result.findings}
        assert found >= {"frames_shaded", "gain_measured", "noise_zeroed"} and result.sound
    clear = ~ndimage.binary_dilation(hidden, iterations=4)
    theirs, ours = (metrics.compare(clean, each, mask=clear).correlation for each in results)
    assert theirs > ours - 0.02 > 0.85


@pytest.mark.parametrize("refine", [None, False])
def test_a_source_and_aberrations(xray, tmp_path, refine):
    flaws = {"source_size": "0.8A", "coma": "200nm"}
    scan = simulate(specimen="crystal", frame_size=32, scan_shape=(9, 9), **flaws)
    given = scan.settings | flaws | {"refine_aberrations": refine}
    theirs, ours = from_both_hosts(xray, tmp_path, scan.frames, **given)
    assert len(theirs.probe) == len(ours.probe) > 1
    assert_alike(theirs, ours)


@pytest.mark.parametrize("given", [None, 0.8])
def test_a_blur_is_measured_or_given(xray, tmp_path, given):
    scan = simulate(**FAR | {"frame_size": 48}, detector_blur=1.2)
    engine = ENGINE | {"detector_blur": given}
    theirs, ours = from_both_hosts(xray, tmp_path, scan.frames, engine, **scan.settings)
    assert theirs.report["blur_px"] == pytest.approx(given or ours.report["blur_px"], abs=0.01)
    assert given or theirs.report["blur_px"] == pytest.approx(1.2, abs=0.15)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [({"thickness": "20nm"}, "number_of_slices"), ({"detector_blur": 1}, "AdaptiveLoRePIE")],
)
def test_the_engines_settings_are_sent_there(ptypy, keywords, words):
    with pytest.raises(InputError, match=words):
        ptypy_lorepie.electron_scan(np.ones((3, 3, 16, 16)), **keywords)


@pytest.mark.parametrize("descan", [None, "off"])
def test_turning_the_descan_off_turns_the_jitter_off(xray, descan):
    scan = simulate(scan_shape=(14, 14), frame_size=48, noise=False, detector_blur=1)
    rng = np.random.default_rng(0)
    moved = [
        np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(frame), rng.normal(0, 0.3, 2))).real
        for frame in scan.frames.reshape(-1, 48, 48)
    ]
    frames = rng.poisson(20 * np.reshape(moved, scan.frames.shape).clip(0))
    loaded = ptypy_lorepie.electron_scan(frames, **scan.settings, descan=descan)
    jitter = xray.run(ENGINE, scans=[loaded]).runtime.lorepie["e0"]["jitter_px"]
    assert jitter > 0.1 if descan is None else jitter == 0


def test_a_saved_run_predicts_frames_as_the_commands_result_does(xray, tmp_path):
    flaws = {"descan": (1, 0, 0, 1), "detector_offset": 20}
    scan = simulate(**FAR | {"frame_size": 64}, **flaws)
    results = from_both_hosts(xray, tmp_path, scan.frames, **scan.settings, **flaws, bin=2)
    frames = scan.frames.reshape(-1, 64, 64)
    theirs, ours = (metrics.validate(each, frames, each.positions).score for each in results)
    assert ours > 0.5 and theirs == pytest.approx(ours, abs=0.01)
