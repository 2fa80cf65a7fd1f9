"""The search for fractions and steps, and the validation of ePIE and LoRePIE."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from ptypy_lorepie.model.scan import FarField, Scan
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.priors.denoise import Denoiser
from ptypy_lorepie.solver.pie import Pie
from ptypy_lorepie.solver.pie_trials import PieTrials
from ptypy_lorepie.solver.search import EPIE_START, Choice, Search
from ptypy_lorepie.solver.tuned import TunedPie

SWEEPS = 50
AUTO = dict.fromkeys(Choice._fields, "auto")
PAPER = {"keep_amplitude": 0.05, "keep_phase": 0.05, "object_step": 0.03, "probe_step": 0.01}
FINE, SMOOTH = {"grain_px": 0.5, "counts": 1e5}, {"grain_px": 4, "counts": 500}


def scan_of(grain_px, counts, side=14, particle_rad=0, step=3):
    """A flat start with the true probe, and the true phase."""
    rng = np.random.default_rng(0)
    corners = step * np.mgrid[:side, :side].reshape(2, -1).T
    phase = ndimage.gaussian_filter(rng.normal(size=corners.max(0) + 32), grain_px)
    phase *= 0.2 / phase.std()
    if particle_rad:
        y, x = np.indices(phase.shape) - len(phase) / 2
        columns = (np.cos(0.7 * y + 0.3 * x) * np.cos(0.7 * x - 0.3 * y)) ** 2
        phase += particle_rad * columns * np.sqrt(np.clip(1 - (y**2 + x**2) / 20**2, 0, None))
    k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(32)] * 2))
    probe = np.fft.fftshift(np.fft.ifft2((k < 0.3) * np.exp(90j * k**2)))
    probe *= counts**0.5 / np.linalg.norm(probe)
    waves = [probe * np.exp(1j * phase[y : y + 32, x : x + 32]) for y, x in corners]
    frames = rng.poisson(np.abs(np.fft.fftshift(np.fft.fft2(waves, norm="ortho"), (1, 2))) ** 2)
    start = probe[None].astype(np.complex64), np.ones((1, *phase.shape), np.complex64)
    return Scan(frames.astype("f4"), corners + 16.0, *start, FarField.centred((32, 32))), phase


def lorepie(settings, denoiser=None, **options):
    return TunedPie(Pie(denoiser=denoiser or Denoiser()), settings, SWEEPS, **options)


def run(scan, method, sweeps=range(SWEEPS), workers=1):
    scan, pool = (
        replace(scan, obj=scan.obj.copy(), probe=scan.probe.copy()),
        WorkerPool(None, workers),
    )
    for index in sweeps:
        method.sweep([scan], pool, index)
    method.finish([scan], pool)
    return scan


def correlation(scan, phase):
    return np.corrcoef(
        np.angle(scan.obj[0, 16:-16, 16:-16]).ravel(), phase[16:-16, 16:-16].ravel()
    )[0, 1]


def slope(scan, phase):
    inner = np.s_[16:-16, 16:-16]
    return np.polyfit(phase[inner].ravel(), np.angle(scan.obj[0][inner]).ravel(), 1)[0]


@pytest.mark.parametrize(("specimen", "wants_all_terms"), [(FINE, True), (SMOOTH, False)])
def test_the_choice_is_as_good_as_the_better_of_epie_and_the_paper(specimen, wants_all_terms):
    (scan, phase), method = scan_of(**specimen), lorepie(AUTO)
    epie, paper = (
        correlation(run(scan, pie), phase) for pie in (Pie(0.1, 0.01), Pie(0.03, 0.01, Denoiser()))
    )
    assert (epie > paper) == wants_all_terms
    assert correlation(run(scan, method), phase) > max(epie, paper) - 0.02
    assert (method.report()["keep_phase"] == 1) == wants_all_terms
    assert not method.findings


def test_a_slight_lead_does_not_buy_a_step_that_loses_the_slow_phase():
    scan, phase = scan_of(grain_px=1.5, counts=1e3)
    method = TunedPie(Pie(), {"object_step": "auto", "probe_step": 0.01}, SWEEPS)
    slow, found = (correlation(run(scan, each), phase) for each in (Pie(0.01, 0.01), method))
    assert found > slow + 0.03


def test_sparse_frames_of_a_strong_particle_do_not_leave_its_image_half_formed():
    scan, phase = scan_of(grain_px=0.5, counts=30, side=20, particle_rad=4, step=2)
    methods = lorepie(AUTO), Pie(0.03, 0.01), Pie(0.03, 0.01, Denoiser())
    found, plain, paper = (run(scan, method) for method in methods)
    assert correlation(found, phase) > max(correlation(plain, phase), correlation(paper, phase))
    assert slope(found, phase) > 0.85 * slope(plain, phase)


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("given", [{}, {"keep_amplitude": 0.3, "probe_step": 0.0}, PAPER])
def test_the_image_is_that_of_a_plain_run_with_the_same_values(given, workers):
    (scan, _), method = scan_of(**FINE), lorepie(AUTO | given)
    found = run(scan, method, range(3), workers)
    assert method.report().keys() == AUTO.keys() - given.keys()
    values = Choice(**method.report(), **given)
    plain = run(scan, Pie(*values[2:], Denoiser(*values[:2])), range(3), workers)
    assert np.array_equal(found.obj, plain.obj) and np.array_equal(found.probe, plain.probe)


@pytest.mark.parametrize("sweeps", [10, 50])
@pytest.mark.parametrize("specimen", [FINE, SMOOTH])
def test_search_and_validation_at_most_double_the_work(monkeypatch, specimen, sweeps):
    work, sweep = {True: 0, False: 0}, Pie.sweep

    def counted(pie, scans, *rest):
        work[len(scans[0].frames) == 196] += len(scans[0].frames) * (2 if pie.denoiser else 1)
        return sweep(pie, scans, *rest)

    monkeypatch.setattr(Pie, "sweep", counted)
    run(scan_of(**specimen)[0], replace(lorepie(AUTO), sweeps=sweeps), range(sweeps))
    assert 0.3 * work[True] < work[False] <= work[True]


def test_a_restored_run_keeps_its_choice():
    (scan, _), whole, first, second = scan_of(**FINE), *(lorepie(AUTO) for _ in range(3))
    expected = run(scan, whole, range(4))
    halfway = run(scan, first, range(2))
    second.restore(first.state())
    assert np.array_equal(run(halfway, second, range(2, 4)).obj, expected.obj)
    assert (second.report(), second.validation.score) == (whole.report(), whole.validation.score)


def test_given_fractions_are_warned_of_only_if_they_erase_detail():
    harmful, helpful = lorepie(PAPER), lorepie(PAPER)
    run(scan_of(**FINE)[0], harmful)
    run(scan_of(**SMOOTH)[0], helpful)
    (warning,) = harmful.findings
    assert "--keep-amplitude and --keep-phase" in warning.message
    assert not helpful.findings


@pytest.mark.parametrize("blur_px", [0, 2])
def test_a_denoiser_with_a_memory_gives_its_own_image_and_is_judged(blur_px):
    def denoiser():
        rng = np.random.default_rng(0)
        return lambda patch: ndimage.gaussian_filter(patch, blur_px) + 1e-5 * rng.random()

    scan, _ = scan_of(**FINE, side=8)
    method = lorepie({"object_step": 0.3, "probe_step": 0.01}, denoiser())
    plain = run(scan, Pie(0.3, 0.01, denoiser()), range(3))
    assert np.array_equal(run(scan, method, range(3)).obj, plain.obj)
    assert ["your denoiser" in warning.message for warning in method.findings] == [True] * bool(
        blur_px
    )


def test_a_trial_that_diverges_loses():
    def build(choice):
        return Pie(50, 50) if choice.object_step >= 0.1 else Pie(choice.object_step, 0.01)

    trials = PieTrials([scan_of(**FINE)[0]], WorkerPool(), SWEEPS, (0, 0))
    search = Search(trials, build, ["object_step"], reserve=lambda _: 0)
    assert search.best_from(EPIE_START).object_step < 0.1
    assert search.tried[EPIE_START] is None


def test_shuffled_frames_score_nothing_even_after_an_object_was_fitted_to_them():
    scan, _ = scan_of(**FINE)
    sound, shuffled = (TunedPie(Pie(), {"object_step": 0.5, "probe_step": 0}, 20) for _ in range(2))
    run(scan, sound, range(20))
    run(
        replace(scan, frames=np.random.default_rng(0).permutation(scan.frames)), shuffled, range(20)
    )
    assert sound.validation.score > 0.7
    assert abs(shuffled.validation.score) < 4 * shuffled.validation.standard_error < 0.2


def test_too_few_frames_keep_the_papers_values():
    method = lorepie(AUTO)
    run(scan_of(**FINE, side=3)[0], method, range(2))
    assert method.report() == PAPER and method.validation is None
