"""The unfiltered phase and its halves, against the truth and against a second scan."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

from ptypy_lorepie import load_result, metrics, reconstruct, simulate
from ptypy_lorepie.conclusion.error_bars import _measured
from ptypy_lorepie.metrics.area import regridded
from ptypy_lorepie.metrics.half_sets import resolution_of
from ptypy_lorepie.metrics.rings import RingCorrelation
from ptypy_lorepie.model.scan import FarField, Scan
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.solver.method import Halves

FILM = {"specimen": "film", "scan_shape": (36, 36), "every": 2, "frame_size": 64}
SCANS = {
    "dim": {"fluence": "14e/A2"},
    "bright": {"fluence": "600e/A2"},
    "little overlap": {"scan_shape": (60, 60), "every": 5, "fluence": "2000e/A2"},
    "thick": {"scan_shape": (28, 28), "fluence": "60e/A2", "thickness": "2um"},
}


def run(frames, scan, **settings):
    return reconstruct(frames, **scan.settings | settings, workers=1, progress=False)


@cache
def twice(name, gain=1, **settings):
    """The truth, and two results from counts that are independent."""
    scan = simulate(**FILM | SCANS[name])
    first = np.random.default_rng(0).binomial(scan.frames, 0.5)
    if name == "thick":
        settings |= {"thickness": "2um", "slices": 3, "iterations": 15}
    return scan, *(run(each * gain, scan, **settings) for each in (first, scan.frames - first))


def true_phase(scan, result):
    obj = regridded(scan, result.origin, result.pixel_size, result.obj.shape)
    return replace(result, obj=obj, slices=None).phase


def in_band(result, *images):
    """The Fourier terms from a quarter of the aperture's radius to all of it."""
    radius = result.geometry["semiangle"] / result.geometry["wavelength"] * result.pixel_size
    frequency = np.hypot(*np.meshgrid(*map(fft.fftfreq, images[0].shape), indexing="ij")) / radius
    return [fft.fft2(each)[(frequency > 0.25) & (frequency < 1)] for each in images]


def contrast(scan, result, image):
    true, found = in_band(result, true_phase(scan, result), image)
    return np.vdot(true, found).real / np.vdot(true, true).real


@pytest.mark.parametrize(
    ("name", "settings"), [*((name, {}) for name in SCANS), ("dim", {"reduce": True})]
)
def test_the_contrast_stays(name, settings):
    scan, one, other = twice(name, **settings)
    mean = (one.unfiltered_phase + other.unfiltered_phase) / 2
    assert one.unfiltered_phase.shape == one.phase.shape
    assert contrast(scan, one, mean) == pytest.approx(0.95, abs=0.12)


def test_the_denoised_phase_loses_it():
    scan, one, _ = twice("dim")
    assert contrast(scan, one, one.phase) < 0.6


@pytest.mark.parametrize(("name", "gain"), [*((name, 1) for name in SCANS), ("dim", 7.3)])
def test_the_halves_show_the_noise_between_two_scans(name, gain):
    _, one, other = twice(name, gain) if gain != 1 else twice(name)
    first, second = one.half_phases
    assert np.allclose((first + second) / 2, one.unfiltered_phase, atol=1e-6)
    between = (one.unfiltered_phase - other.unfiltered_phase) / 2**0.5
    shown, true = map(np.linalg.norm, in_band(one, (first - second) / 2, between))
    assert shown / true == pytest.approx(1, abs=0.15)
    assert one.phase_noise == pytest.approx(between.std(), rel=0.12)


def test_resolution_improves_with_dose_and_is_borne_out_by_the_truth():
    assert twice("bright")[1].resolution < 0.75 * twice("dim")[1].resolution
    for scan, one, other in map(twice, ("dim", "bright")):
        rings = metrics.ring_correlation(true_phase(scan, one), one.unfiltered_phase)
        frequency = one.pixel_size / one.resolution
        assert 0.4 < np.interp(frequency, rings.frequency, rings.correlation) < 0.8
        error = np.hypot(one.resolution_error, other.resolution_error)
        assert abs(one.resolution - other.resolution) < 3 * error < one.resolution


@pytest.mark.parametrize("seed", range(3))
def test_an_empty_field_has_noise_but_no_resolution(seed):
    scan = simulate(**FILM | {"specimen": "empty", "seed": seed})
    result = run(scan.frames, scan)
    assert result.resolution is None and result.resolution_error is None
    assert result.phase_noise == pytest.approx(result.unfiltered_phase.std(), rel=0.1)
    assert "halves show no resolution" in result.notes[-2]


@pytest.mark.parametrize("method", ["adaptive", "epie"])
def test_a_shared_wrong_probe_and_start_object_make_no_agreement(method):
    scan = simulate(**FILM | {"specimen": "empty", "fluence": "1000e/A2"})
    probe = scan.probe * (1 + 0.2 * np.cos(np.arange(64) * 0.9))
    start = {"probe": probe, "object": twice("bright")[1].obj}
    few = {"iterations": 1} if method == "epie" else {}
    result = run(scan.frames, scan, method=method, half_sets=True, **start, **few)
    assert result.half_sets.resolution is None


def test_other_methods_have_no_halves_but_can_state_the_same_resolution():
    scan, adaptive, _ = twice("dim")
    frames = np.random.default_rng(0).binomial(scan.frames, 0.5)
    result = run(frames, scan, method="epie", iterations=1, half_sets=True)
    assert result.half_phases is result.unfiltered_phase is result.phase_noise is None
    assert result.half_sets.resolution == pytest.approx(adaptive.resolution, rel=0.1)
    assert adaptive.half_sets is None


@pytest.mark.parametrize("shape", [(2, 2), (1, 20)])
def test_a_few_frames_or_a_line_scan_have_noise_alone(shape):
    scan = simulate(scan_shape=shape, frame_size=64)
    result = run(scan.frames, scan, half_sets=True, iterations=3)
    assert result.resolution is None and "too small" in result.half_sets.notes[0]
    assert result.phase_noise > 0 and result.half_phases.shape == (2, *result.phase.shape)


@pytest.mark.parametrize("name", ["dim", "thick"])
def test_they_are_stored(name, tmp_path):
    result = twice(name)[1]
    result.save(tmp_path / "out.ptyr")
    again = load_result(tmp_path / "out.ptyr")
    assert np.array_equal(again.half_phases, result.half_phases)
    for figure in ("phase_noise", "resolution", "resolution_error"):
        assert getattr(again, figure) == getattr(result, figure) > 0


@given(st.floats(0, 0.6))
def test_a_faint_outer_reflection_moves_the_resolution_smoothly(outer):
    def found(level):
        correlation = np.zeros(48)
        correlation[[15, 29]] = 0.9, level
        return resolution_of(RingCorrelation(np.arange(1, 49) / 96, correlation, np.full(48, 0.3)))

    here, near = found(outer), found(outer + 0.01)
    assert 96 / 30.5 - 0.01 < near.period_px <= here.period_px < 96 / 16.5 + 0.01
    assert here.period_px < 1.05 * near.period_px
    assert min(abs(here.period_px - 96 / edge) for edge in (16.5, 30.5)) < 1.5 * here.error_px


def test_the_random_phase_of_an_opaque_wire_is_no_detail():
    _, clear, _ = twice("dim")
    halves = Halves(clear._half_offsets.copy(), 0.5)
    obj, wire = clear.obj.copy(), np.s_[:, 80:88]
    obj[wire] = 0.02 * np.exp(2j * np.random.default_rng(0).normal(size=obj[wire].shape))
    scan = Scan([], clear.centres_px, clear.probe, obj[None], FarField.centred(clear.probe.shape))
    found = _measured(halves, [scan], True, WorkerPool())
    assert found.resolution * clear.pixel_size == pytest.approx(clear.resolution, rel=0.25)
