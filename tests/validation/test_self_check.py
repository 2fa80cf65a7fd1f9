"""The line that ends a run, for sound scans and for spoilt ones."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from ptypy_lorepie import reconstruct, simulate
from ptypy_lorepie.conclusion import conclude
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.solver.pie import Pie
from ptypy_lorepie.solver.self_check import residuals_of
from ptypy_lorepie.solver.validation import Validation

POOL = WorkerPool()
METHODS = ["adaptive", "lorepie"]


def structure_left(scan, pool):
    return residuals_of(scan, pool, True)[0]


def own_warning(result):
    """That of the self-check, and not the calibration's."""
    found = [note for note in result.notes if re.match("Warning: The (residuals|result pre)", note)]
    assert result.notes[-1].endswith("That is not sound." if found else "That is sound.")
    return "".join(found)


@pytest.mark.parametrize("method", [*METHODS, "epie"])
def test_a_sound_run_ends_with_the_line_and_no_warning(run, capsys, method):
    result = run(method=method, progress=True)
    out, err = capsys.readouterr()
    assert out.splitlines()[-1] == result.notes[-1] and not own_warning(result) and not err


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ({"rotation": "60deg"}, "smaller --rotation"),
        ({"rotation": "20deg"}, "larger --rotation"),
        ({"transpose": True}, "mirrored"),
    ],
    ids=str,
)
def test_a_wrong_geometry_is_named(run, capsys, method, fault, named):
    warning = own_warning(run(method=method, iterations=20, **fault))
    out, err = capsys.readouterr()
    assert named in warning and warning in err and not out


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("defocus", ["9.1um", "3.9um"])
def test_a_wrong_defocus_is_named(method, defocus):
    """The truth is 6.5um. A smaller probe would recover by itself."""
    scan = simulate(scan_shape=(24, 24), every=2, frame_size=64, fluence="100e/A2")
    changes = {"defocus": defocus, "method": method, "iterations": 16}
    if method == "adaptive":  # It would mend the defocus.
        changes["refine_aberrations"] = False
    result = reconstruct(scan.frames, **scan.settings | changes, workers=1, progress=False)
    assert "wrong defocus" in own_warning(result)


@pytest.mark.parametrize("method", METHODS)
def test_shuffled_frames_are_named(film, run, method):
    shuffled = np.random.default_rng(0).permutation(film.frames.reshape(-1, 32, 32))
    result = run(shuffled.reshape(film.frames.shape), method=method, iterations=20)
    assert re.search("no better than an empty field.*shuffled", own_warning(result))


def test_a_focused_probe_shows_a_rotation_too():
    scan = simulate(specimen="crystal", scan_shape=(16, 16), frame_size=32, fluence="100000e/A2")
    settings = scan.settings | {"workers": 1, "progress": False}
    assert not own_warning(reconstruct(scan.frames, **settings))
    turned = reconstruct(scan.frames, **settings | {"rotation": "20deg"})
    assert "smaller --rotation" in own_warning(turned)


def test_a_scan_of_few_frames_is_not_checked(film, run):
    result = run(film.frames[:3, :4], iterations=3)
    assert result.validation is None and "not checked" in result.notes[-1]


def test_few_held_out_frames_are_neither_proof_nor_fault(film, truth):
    def verdict(*crosses):
        method = Pie()
        method.validation = Validation(np.c_[crosses, np.ones((len(crosses), 2))])
        method.subpixel = True
        return conclude(method, [truth(film)], POOL, ())

    unsure = verdict(0.9, 0.1, 0.7, 0.0)
    assert unsure.sound is None and ["too few" in line for line in unsure.notes] == [True]
    empty = verdict(0.3, -0.1, 0.2, -0.3)
    assert empty.sound is False and "empty field" in empty.notes[0]


def test_the_share_is_that_of_the_missing_signal(truth):
    """A weak object that is the sum of two alike, of which the estimate holds one."""
    first, second = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(0, 0.2, (2, 200, 200)), (0, 1, 1)
    )
    optics = {"scan_shape": (20, 20), "frame_size": 32, "step": "1.2nm", "fluence": "1e5e/A2"}
    both, one = (simulate(specimen=each, **optics) for each in (first + second, first))
    assert structure_left(truth(both), POOL).unexplained < 0.02
    assert structure_left(truth(one, both.frames), POOL).unexplained == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("electrons", [1, 10, 300, 100_000])
def test_noise_blur_and_a_drifting_current_are_not_structure(truth, electrons):
    clean = simulate(specimen="film", scan_shape=(16, 16), frame_size=32, step="1.2nm", noise=False)
    current = 1 + 0.1 * np.sin(np.arange(256) / 20).reshape(16, 16, 1, 1)
    expected = clean.frames * current * electrons / clean.frames[0, 0].sum()
    for rng in map(np.random.default_rng, range(4)):
        frames = ndimage.gaussian_filter(7.3 * rng.poisson(expected), (0, 0, 0.8, 0.8))
        left, terms = residuals_of(truth(clean, frames), POOL, True)
        assert left.unexplained < 0.1 and abs(terms.get("rotation_error", 0)) < 0.02


@pytest.mark.parametrize("electrons", [30, 300, 3000])
@pytest.mark.parametrize("gain", [20.0, 500.0])
@pytest.mark.parametrize("detector", ["counting", "offset", "uneven", "clipped", "blurred"])
def test_the_noise_of_a_detector_with_a_gain_is_no_gross_misfit(truth, electrons, gain, detector):
    clean = simulate(specimen="film", scan_shape=(16, 16), frame_size=32, step="1.2nm", noise=False)
    rng = np.random.default_rng(0)
    counted = gain * rng.poisson(clean.frames * electrons / clean.frames[0, 0].sum())
    read = counted + rng.normal(0, 3, counted.shape)
    uneven = read + rng.normal(0, 3, counted.shape[2:])
    frames = {
        "counting": counted,
        "offset": read + 1000,
        "uneven": uneven,
        "clipped": uneven.clip(0),
        "blurred": ndimage.gaussian_filter(counted, (0, 0, 1, 1)),
    }
    assert not structure_left(truth(clean, frames[detector]), POOL).misfit


@pytest.mark.parametrize("electrons", [1, 10, 1000])
def test_an_empty_field_shares_nothing(truth, electrons):
    empty = simulate(specimen="empty", scan_shape=(16, 16), frame_size=32, noise=False)
    frames = np.random.default_rng(0).poisson(empty.frames * electrons / empty.frames[0, 0].sum())
    assert not structure_left(truth(empty, frames), POOL).shared


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scaling_the_frames_changes_nothing(film, truth, scale):
    scan = replace(
        truth(film), obj=ndimage.rotate(film.obj, 3, reshape=False, mode="nearest")[None]
    )
    scaled = replace(scan, frames=scan.frames * scale, probe=scan.probe * scale**0.5)
    (plain, terms), (found, shown) = (residuals_of(each, POOL, True) for each in (scan, scaled))
    assert terms and shown == pytest.approx(terms, rel=1e-3)
    assert plain.unexplained > 0.1
    assert vars(found) == pytest.approx(vars(plain), rel=1e-3)


def test_a_gallery_scan_of_sparse_frames(real_data):
    case = np.load(real_data / "gallery" / "zeolite5_100.npz")
    settings = json.loads(str(case["geometry"])) | {"workers": 1, "progress": False}
    frames = case["frames"][:24, :24]
    assert not own_warning(reconstruct(frames, **settings))
    assert own_warning(reconstruct(frames, **settings | {"transpose": True}))
