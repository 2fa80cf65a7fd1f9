import runpy
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from toy import toy_scan

from ptypy_lorepie import reconstruct
from ptypy_lorepie.errors import InputError
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.solver.adaptive.method import Adaptive
from ptypy_lorepie.solver.adaptive.step_control import StepControl
from ptypy_lorepie.solver.pie import Pie
from ptypy_lorepie.solver.terms import with_given

CRYSTAL = {"specimen": "crystal", "scan_shape": (24, 24), "every": 1, "frame_size": 32}


@pytest.fixture(scope="module")
def finished(particles):
    method = Adaptive()
    return method, particles.run(method)


def test_it_stops_itself_ahead_of_epie_with_its_best_blur(particles, finished):
    method, scan = finished
    epie = particles.run(Pie(0.5, 0.01), sweeps=range(50)).obj
    best = max(particles.psnr(ndimage.gaussian_filter(epie, (0, s, s))) for s in (0, 1, 2, 3))
    assert method.report()["sweeps"] < 40
    assert particles.psnr(scan.obj) > best + 2


@pytest.mark.parametrize("scale", [0.25, 4, 1e-9, 3e6])
def test_the_detectors_gain_is_measured_and_changes_nothing(particles, finished, scale):
    method, start = Adaptive(), particles.experiment.start()
    start.frames = (start.frames * scale).astype(np.float32)
    start.probe *= scale**0.5
    found = particles.run(method, start)
    assert method.report()["gain"] == pytest.approx(scale, rel=0.15)
    assert np.angle(found.obj / finished[1].obj)[0][particles.area].std() < 0.003


@pytest.mark.parametrize("done", [7, 14])
def test_resuming_and_repeating_give_the_same_bits(particles, finished, done):
    first, second = Adaptive(), Adaptive()
    scan = particles.run(first, sweeps=range(done), finish=False)
    second.restore({name: value.copy() for name, value in first.state().items()})
    particles.run(second, scan, range(done, 100))
    np.testing.assert_array_equal(scan.obj, finished[1].obj)
    np.testing.assert_array_equal(scan.probe, finished[1].probe)
    assert second.report() == finished[0].report()
    np.testing.assert_array_equal(second.validation.sums, finished[0].validation.sums)


def test_workers_give_the_serial_image(particles, finished):
    found = particles.run(workers=2)
    assert np.angle(found.obj / finished[1].obj)[0][particles.area].std() < 0.003


def test_nothing_grows_in_an_empty_field(case):
    empty = case(specimen="empty", fluence="100e/A2")
    aligned, inside = empty.judge.align(empty.run().obj[0])
    assert np.abs(np.angle(aligned)[inside]).max() < 0.04


def test_a_vacancy_stays(case):
    holed, whole = (case(**CRYSTAL, fluence="30000e/A2", vacancy=flag) for flag in (True, False))
    site = (holed.truth.vacancy - holed.experiment.origin) / holed.experiment.pixel_size
    method = Adaptive()
    phases = [np.angle(each.obj[0]) for each in (holed.run(method), whole.run())]
    assert method.report()["positivity"] == 1
    hole, atom = (
        ndimage.map_coordinates(phase, site[:, None])[0] - np.median(phase[holed.area])
        for phase in phases
    )
    assert atom > 0.2 and abs(hole) < 0.06


def test_sub_pixel_positions_help_at_high_dose(case):
    bright = case(**CRYSTAL, fluence="1e7e/A2")
    fine, whole = (bright.psnr(bright.run(Adaptive(subpixel=flag)).obj) for flag in (True, False))
    assert fine > whole + 5


def test_probes_that_hardly_overlap_do_not_diverge(case):
    sparse = case(**CRYSTAL | {"scan_shape": (32, 32), "every": 2})
    assert sparse.psnr(sparse.run().obj) > sparse.psnr(sparse.experiment.start().obj) + 3


@pytest.mark.parametrize("given_start", [False, True])
def test_a_phase_that_wraps(case, given_start):
    hill = 9 * np.exp(-np.sum((np.indices((200, 200)) - 100) ** 2, axis=0) / 30**2)
    steep = case(specimen=hill, fluence="3000e/A2", every=2)
    scan = steep.experiment.start()
    if given_start:
        scan.obj[:] = steep.run(sweeps=range(12)).obj
    aligned, inside = steep.judge.align(steep.run(scan=scan).obj[0])
    assert np.angle(aligned / steep.judge.reference)[inside].std() < 0.1


def test_a_wrong_probe_is_mended(case):
    astray = case({"astigmatism": "0nm"}, astigmatism="1um", fluence="2000e/A2")
    free, held = (astray.psnr(astray.run(Adaptive(update_probe=on)).obj) for on in (True, False))
    assert free > held + 3


@pytest.mark.parametrize("subpixel", [True, False])
def test_a_right_probe_does_not_soak_up_noise(case, subpixel):
    dim = case(fluence="10e/A2")
    methods = (Adaptive(update_probe=on, subpixel=subpixel, may_stop=False) for on in (True, False))
    free, held = (dim.psnr(dim.run(method, sweeps=range(24)).obj) for method in methods)
    assert free > held - 0.5


def test_a_halo_is_taken_for_background(case):
    hazy = case(fluence="400e/A2")
    frames = hazy.experiment.frames.astype(np.float32)
    halo = 0.25 * ndimage.gaussian_filter(frames.mean(0), 8)
    frames += np.random.default_rng(0).poisson(halo, frames.shape)
    scores, method = [], Adaptive()
    for each, settings in ((method, {}), (Adaptive(), {"background": False})):
        scan = replace(hazy.experiment.start(), frames=frames)
        scan.instrument = with_given(scan.instrument, settings)
        scores.append(hazy.psnr(hazy.run(each, scan).obj))
    share = method.report()["background_fraction"]
    assert share == pytest.approx(halo.sum() / frames.mean(0).sum(), rel=0.2)
    assert scores[0] > scores[1] + 1


def test_a_rising_misfit_shortens_the_steps_for_a_while():
    control = StepControl(sweeps=6, least_misfit=1.0)
    assert not control.overshot(1.01) and control.step_scale == 1
    assert control.overshot(1.2) and control.step_scale < 0.7
    assert not any(control.overshot(0.9) for _ in range(12)) and control.step_scale == 1


@pytest.mark.parametrize(("side", "shape"), [(1, (32, 32)), (2, (9, 14))])
def test_the_smallest_scans_stay_finite(side, shape):
    (scan, _), method = toy_scan(shape, side), Adaptive()
    errors = [method.sweep([scan], WorkerPool(), index)[0][:, 0].mean() for index in range(12)]
    assert np.isfinite(scan.obj).all() and errors[-1] < 1.1 * errors[0]


@pytest.mark.parametrize(("name", "value"), [("frames", np.nan), ("probe", 0), ("obj", np.inf)])
def test_unusable_input_is_named(name, value):
    scan, _ = toy_scan()
    getattr(scan, name)[0] = value
    with pytest.raises(InputError, match=name):
        Adaptive().sweep([scan], WorkerPool(), 0)


def test_the_rotavirus_scan_at_a_25th_of_its_dose(real_data):
    scorer, predictor = (real_data.parent / "tools" / name for name in ("score.py", "predict.py"))
    if not (scorer.exists() and predictor.exists()):
        pytest.skip("the scorers are absent")
    result = reconstruct(
        real_data / "rotavirus" / "scan.h5",
        energy="300keV",
        semiangle="1.03mrad",
        step="3.125nm",
        defocus="13.3um",
        detector_pixel="16.54urad",
        rotation="-120.5deg",
        transpose=True,
        every=5,
        bin=2,
        progress=False,
    )
    assert runpy.run_path(str(scorer))["score"](result.obj, result.centres_px, 5)["frc"] >= 0.435
    found = result.obj, result.probe, result.centres_px, result.pixel_size
    assert runpy.run_path(str(predictor))["score"](*found, 5)["explained"] >= 345
