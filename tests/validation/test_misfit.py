"""The three views of the misfit, and the findings that come of their shapes."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from ptypy_lorepie import InputError, simulate
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.solver.counting import of_frames
from ptypy_lorepie.solver.misfit import account_of
from ptypy_lorepie.solver.shapes import shape_findings

POOL = WorkerPool()


@pytest.fixture(scope="module")
def clean():
    """The expected counts of 16 x 20 frames, about 100 in each pixel of the disc."""
    return simulate(
        specimen="film", scan_shape=(16, 20), frame_size=48, step="1.8nm", fluence="130e/A2",
        noise=False,
    )  # fmt: skip


def counted(clean, factor=1.0, seed=0):
    return np.random.default_rng(seed).poisson(clean.frames * factor).astype(np.float32)


@pytest.fixture(scope="module")
def account(clean, truth):
    def account(frames):
        """With the true object, and the true probe at the frames' brightness."""
        scan, scale = truth(clean, frames), frames.sum() / clean.frames.sum()
        return account_of(replace(scan, probe=scan.probe * np.float32(scale**0.5)), POOL, True)

    return account


def said(account):
    return account.counting.faults(False, True) or shape_findings(account, False)


def unmodelled(frames):
    return of_frames(frames.reshape(-1, *frames.shape[2:]), POOL).faults(False, False)


def centred(frames):
    stack = frames.reshape(-1, *frames.shape[2:])
    middle = np.array(ndimage.center_of_mass(stack.mean(axis=0)))
    moved = [ndimage.shift(each, middle - ndimage.center_of_mass(each), order=1) for each in stack]
    return np.reshape(moved, frames.shape)


@pytest.mark.parametrize("gain", [1, 37.5])
def test_a_model_that_fits_gives_one_in_each_view(clean, account, gain):
    misfit = account(gain * counted(clean)).misfit
    assert misfit.by_position == pytest.approx(1, abs=0.3)
    assert np.nanmean(misfit.by_pixel) == pytest.approx(1, abs=0.05)
    assert misfit.by_level == pytest.approx(1, abs=0.2)
    assert misfit.levels[-1] == pytest.approx(gain * clean.frames.mean(axis=(0, 1)).max(), rel=0.1)


def test_each_view_shows_added_noise_where_it_is(clean, account):
    """Noise as large as the counts' own doubles the misfit."""
    frames = counted(clean)
    more = counted(clean, seed=1) - clean.frames
    frames[3, 5] += more[3, 5]
    frames[..., 20:23, 27] += more[..., 20:23, 27]
    misfit = account(frames).misfit
    worst = misfit.by_position.argmax()
    assert misfit.by_position[worst] == pytest.approx(2, abs=0.35)
    place_px = (clean.positions[3 * 20 + 5] - clean.origin) / clean.pixel_size
    assert misfit.positions[worst] == pytest.approx(place_px, abs=0.2)
    assert misfit.by_pixel[20:23, 27].mean() == pytest.approx(2, abs=0.25)


def test_a_large_scan_is_sampled_all_over(truth):
    scan = simulate(specimen="film", scan_shape=(64, 64), frame_size=16, fluence="1e4e/A2")
    places = account_of(truth(scan), POOL, True).misfit.positions
    counts = np.histogram2d(*places.T, bins=4)[0]
    assert len(places) == 2048 and np.ptp(counts) < 40


@pytest.mark.parametrize("factor", [0.001, 0.03, 1, 300])
@pytest.mark.parametrize("detector", ["counting", "offset", "clipped", "blurred", "flickering"])
def test_a_linear_detector_shows_no_shape(clean, account, factor, detector):
    rng = np.random.default_rng(2)
    current = rng.uniform(0.8, 1.2, (16, 1, 1, 1)) if detector == "flickering" else 1
    frames = 20 * counted(clean, factor * current)
    if detector == "offset":
        frames += 20 * 40 * factor
    elif detector == "blurred":
        frames = ndimage.gaussian_filter(frames, (0, 0, 0.8, 0.8))
    if detector in ("clipped", "blurred"):
        frames = rng.normal(frames, 4).clip(0).astype(np.float32)
    assert not unmodelled(frames) and not said(account(frames))


@pytest.mark.parametrize(
    ("response", "cause"),
    [
        (np.sqrt, "squeezed"),
        (lambda counts: np.round(50 * np.log1p(counts)), "squeezed"),
        (lambda counts: counts.clip(0, 100), "saturation"),
        (lambda counts: counts - 0.7 * (counts - 95).clip(0), "saturation"),
        (lambda counts: np.round(1.1 * counts) % 128, "overflow"),
    ],
    ids=["root", "logarithm", "ceiling", "knee", "seven bits"],
)
def test_counts_that_are_not_linear(clean, account, response, cause):
    (found,) = said(account(response(counted(clean))))
    assert found.code == "counts_not_linear" and found.values["causes"][0] == cause


def test_a_soft_ceiling_is_like_a_logarithm(clean, account):
    (found,) = said(account(150 * np.tanh(counted(clean) / 120)))
    assert set(found.values["causes"]) == {"saturation", "squeezed"}


def test_frames_that_were_centred_one_by_one(clean):
    (found,) = unmodelled(centred(counted(clean)))
    assert found.level == "fault" and "centred one by one" in found.message


def from_elsewhere(part):
    def spoil(frames):
        frames[part] = frames[::-1, ::-1][part].copy()

    return spoil


def brighter(part):
    def spoil(frames):
        frames[(..., *part)] *= 1.7

    return spoil


def spiked(frames):
    frames[2::5, 3::7, 6, 9] += 30 * frames.max()


def trembling(frames):
    frames[::2, ::3] = np.roll(frames[::2, ::3], 1, axis=-1)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (from_elsewhere(np.s_[9]), "along scan row 9 of 16"),
        (from_elsewhere(np.s_[:, 0]), "at the start of every row"),
        (from_elsewhere(np.s_[:, -1]), "at the end of every row.*flyback"),
        (from_elsewhere(np.s_[:, 7]), "at frame 7 of every row"),
        (brighter(np.s_[:, 23:25]), "line of detector pixels.*seams"),
        (brighter(np.s_[24:, :]), "one half of the detector"),
        (spiked, "a few pixels of 9 single frames.*cause is spikes"),
        (trembling, "at the disc's rim"),
    ],
)
def test_a_shape_is_named_by_its_place(clean, account, spoil, words):
    frames = counted(clean, 5)
    spoil(frames)
    (found,) = said(account(frames))
    assert re.search(words, found.message)


@pytest.mark.parametrize("method", ["adaptive", "epie"])
def test_a_fault_of_the_frames_is_the_only_blame(film, run, method):
    result = run(np.log1p(film.frames, dtype=np.float32), method=method, iterations=12)
    warned = [each.code for each in result.findings if each.level != "note"]
    assert warned == ["counts_not_linear"] and result.sound is False


@pytest.mark.parametrize("level", [235, 265])
def test_an_overflow_is_named_before_the_first_sweep(level):
    """At these levels a few of the disc's readings pass 255, or most."""
    scan = simulate(scan_shape=(12, 12), frame_size=64, step="3.125nm", noise=False)
    counts = np.random.default_rng(0).poisson(scan.frames * level / scan.frames[..., 32, 32].mean())
    found = prepare(counts.astype(np.uint8), Settings.from_user(**scan.settings)).findings
    (warned,) = (each for each in found if each.level != "note")
    assert warned.values["causes"] == ["overflow"]


def test_a_refusal_does_not_blame_the_specimen_for_the_frames(film, run, capsys):
    """In this order, the frames show no geometry."""
    shuffled = np.random.default_rng(0).permutation(film.frames.reshape(-1, 32, 32))
    with pytest.raises(InputError, match="the fault that the warning names"):
        run(np.sqrt(shuffled.reshape(film.frames.shape)), rotation=None, defocus=None)
    assert "not linear" in capsys.readouterr().err
