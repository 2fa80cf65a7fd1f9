"""The joint score test, and a new parameter as docs/development.md adds it."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from toy import give, noise, toy_scan

from ptypy_lorepie import simulate
from ptypy_lorepie.model.instrument import Estimate, Instrument
from ptypy_lorepie.model.prediction import predict
from ptypy_lorepie.model.scan import Scan
from ptypy_lorepie.output import tree
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.solver import terms
from ptypy_lorepie.solver.adaptive.method import Adaptive
from ptypy_lorepie.solver.departures import Departures
from ptypy_lorepie.solver.score_test import ScoreTest
from ptypy_lorepie.solver.selection import central_part

POOL = WorkerPool()


@given(st.integers(0, 1000), st.integers(2, 5))
def test_the_significance_is_that_of_a_plain_regression(seed, count):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(50, count))
    values = design @ rng.normal(size=count) + 2 * rng.normal(size=50)
    test = ScoreTest(design.T @ values, design.T @ design, 4 * design.T @ design)
    first, everything = np.arange(count) == 0, np.ones(count, bool)
    (found, left), (_, without) = (
        np.linalg.lstsq(each, values, rcond=None)[:2] for each in (design, design[:, 1:])
    )
    np.testing.assert_allclose(test.step(everything), found, atol=1e-9)
    assert test.significance(first, ~first) ** 2 == pytest.approx((without - left)[0] / 4, abs=1e-6)


class Contrast(terms.Screened):
    name, nudge = "contrast", 0.01

    def applied(self, scan, amount):
        return replace(scan, obj=scan.obj ** np.float32(1 + amount))


class Shift(terms.Screened):
    name, nudge = "shift", 0.02

    def applied(self, scan, amount):
        return replace(scan, centres_px=scan.centres_px + np.array([amount, 0]))


@pytest.fixture(scope="module")
def true():
    scan, truth = toy_scan(side=8, step=3)
    obj = np.pad(np.exp(0.3j * np.angle(truth)), 2, "edge")[None].astype(np.complex64)
    return replace(scan, obj=obj, centres_px=scan.centres_px + 2, probe=10 * scan.probe)


def screened(true, changed, seed):
    frames = np.random.default_rng(seed).poisson(predict(changed))
    sample = Departures(replace(true, frames=frames), POOL)
    return terms.screen(sample, [Contrast(), Shift()], POOL)


def test_only_the_term_that_the_frames_hold_is_called_for(true):
    assert screened(true, true, 0) == {}
    found = screened(true, Shift().applied(true, 0.05), 0)
    assert found.keys() == {"shift"} and found["shift"].value == pytest.approx(0.05, rel=0.2)


def test_the_stated_error_is_the_scatter(true):
    changed = Contrast().applied(true, 0.1)
    found = [screened(true, changed, seed)["contrast"] for seed in range(40)]
    scatter = np.std([each.value for each in found], ddof=1)
    assert np.mean([each.error for each in found]) == pytest.approx(scatter, rel=0.3)


class Softness(terms.Screened):
    """A further variance of the detector's blur, in square pixels."""

    name, setting, when, nudge = "softness", "softness", (5, 10, 20, 30), 0.05


@pytest.mark.parametrize(("given", "expected"), [(None, 0.8), (False, 0), (0.3, 0.3)])
def test_a_new_parameter_takes_a_class_and_its_place_in_the_model(monkeypatch, given, expected):
    def blur_px(scan):
        return (1 + scan.instrument.value("softness", 0.0)) ** 0.5

    monkeypatch.setattr(Scan, "blur_px", property(blur_px))
    monkeypatch.setattr(terms, "TERMS", [*terms.TERMS, Softness()])
    scan = simulate(scan_shape=(14, 14), frame_size=48, fluence="1e5e/A2", detector_blur=1.8**0.5)
    start = prepare(scan.frames, Settings.from_user(**scan.settings)).start()
    start.probe[0] = scan.probe
    start.instrument = terms.with_given(start.instrument, {"softness": given})
    method = Adaptive(update_probe=False)
    for index in range(31):
        method.sweep([start], POOL, index)
    assert method.report()["softness"] == pytest.approx(expected, rel=0.1)


@given(st.integers(1, 3), st.integers(1, 3), st.sampled_from([0, 1.0]), st.booleans())
def test_a_batch_is_predicted_as_its_frames_are_plainly(modes, slices, blur, is_cropped):
    scan, rng = toy_scan(side=4, step=3, modes=modes)[0], np.random.default_rng(0)
    scan.obj = (1 + 0.1 * noise(rng, slices, *scan.obj.shape[1:])).astype(np.complex64)
    scan.centres_px += rng.uniform(-0.4, 0.4, (16, 2))
    descan, halo = 0.03 * rng.normal(size=(2, 3)), np.full((32, 32), 0.5)
    give(scan, slices=slices, thickness=5.0 * slices, blur_px=blur, descan=descan, background=halo)
    k, expected = np.fft.fftfreq(32), []
    onward = np.exp(-5j * np.pi * (k[:, None] ** 2 + k**2))
    for centre in scan.centres_px:
        y, x = whole = np.round(centre).astype(int)
        spectrum = ndimage.fourier_shift(np.fft.fft2(scan.probe), (0, *centre - whole))
        spectrum = spectrum * np.exp(5j * np.pi * (k[:, None] ** 2 + k**2) * (slices - 1) / 2)
        for layer in scan.obj[:, y - 16 : y + 16, x - 16 : x + 16]:
            waves = np.fft.ifft2(spectrum) * layer
            spectrum = np.fft.fft2(waves) * onward
        waves *= np.exp(2j * np.pi * np.tensordot(descan @ (y, x, 1), np.indices((32, 32)), 1) / 32)
        counts = np.fft.fftshift((np.abs(np.fft.fft2(waves, norm="ortho")) ** 2).sum(axis=0))
        expected.append(ndimage.gaussian_filter(counts, blur, mode="wrap", truncate=3) + halo)
    scan.frames = expected
    part = central_part(scan, POOL, 3) if is_cropped else scan
    np.testing.assert_allclose(predict(part), part.frames, rtol=1e-3, atol=1e-3)


def test_an_instrument_comes_back_from_a_file_whole(tmp_path):
    scan = simulate(scan_shape=(14, 14), frame_size=48, descan=(1, 0, 0, 1), fluence="1e3e/A2")
    optics = {name: scan.settings[name] for name in ("energy", "semiangle", "step")}
    known = prepare(scan.frames, Settings.from_user(**optics, descan=(1, 0, 0, 1))).instrument
    known.terms["softness"] = Estimate(0.5, "measured", 0.1)
    (tmp_path / "file").write_bytes(tree.encode({"instrument": known.stored()}))
    with h5py.File(tmp_path / "file") as file:
        again = Instrument.from_stored(tree.load(file["instrument"]))
    assert again.geometry.errors["rotation"] > 0 and again.terms["descan"].origin == "given"
    np.testing.assert_equal(again.stored(), known.stored())
