"""The figure of merit, its standard error, and the public function."""

from dataclasses import replace

import numpy as np
import pytest

from ptypy_lorepie import InputError, load_result, metrics, reconstruct, simulate
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.solver.validation import validate

POOL = WorkerPool()


def plain_sums(scan, good):
    """The formula of docs/validation.md, in double precision."""
    side = scan.probe.shape[-1]
    k, model = np.fft.fftfreq(side), []
    for centre in scan.centres_px:
        whole = np.round(centre).astype(int)
        dy, dx = centre - whole
        ramp = np.exp(-2j * np.pi * (k[:, None] * dy + k * dx))
        y, x = whole - side // 2
        wave = np.fft.ifft2(np.fft.fft2(scan.probe[0]) * ramp) * scan.obj[0, y:, x:][:side, :side]
        model.append(np.fft.fftshift(np.abs(np.fft.fft2(wave) / side) ** 2))
    counts, model = (np.array(stack, float) * good for stack in (scan.frames, model))
    mean = counts.mean(axis=0)
    p, m = (
        (each - each.mean(axis=0)) / np.sqrt(mean + mean.mean() / 20) for each in (model, counts)
    )
    return np.array([p * m, p * p, m * m]).sum(axis=(2, 3)).T


def plain_score(sums):
    cross, ours, theirs = sums.sum(axis=0)
    return cross / np.sqrt(ours * theirs)


@pytest.mark.parametrize("masked", [False, True])
def test_the_score_and_its_error_follow_the_formula(film, truth, masked):
    scan = truth(film).subset(np.arange(256) % 9 == 0)
    good = np.random.default_rng(0).random((32, 32)) >= 0.2 * masked
    sums = plain_sums(scan, good)
    if masked:
        scan = replace(scan, frames=np.where(good, scan.frames, np.nan), masks=good)
    found = validate(scan, POOL)
    others = [plain_score(np.delete(sums, frame, axis=0)) for frame in range(29)]
    assert found.frames == 29 and found.score == pytest.approx(plain_score(sums), rel=1e-4)
    assert found.standard_error == pytest.approx(np.sqrt(28 * np.var(others)), rel=1e-2)


@pytest.mark.parametrize("electrons", [10, 3000])
def test_the_standard_error_is_the_scatter_over_seeds(truth, electrons):
    clean = simulate(scan_shape=(24, 24), frame_size=16, step="3nm", noise=False)
    whole, found = truth(clean, clean.frames * electrons / clean.frames[0, 0].sum()), []
    for rng in map(np.random.default_rng, range(100)):
        scan = whole.subset(rng.permutation(24 * 24) < 40)
        found.append(validate(replace(scan, frames=rng.poisson(scan.frames)), POOL))
    scatter = np.std([each.score for each in found], ddof=1)
    # 100 seeds fix the scatter to 7%.
    assert np.mean([each.standard_error for each in found]) == pytest.approx(scatter, rel=0.21)


def test_the_truth_scores_one_without_noise_and_an_empty_field_nothing(truth):
    clean = simulate(specimen="film", scan_shape=(5, 5), frame_size=64, noise=False)
    scan = truth(clean)
    assert validate(scan, POOL).score > 0.999
    assert abs(validate(replace(scan, obj=np.ones_like(scan.obj)), POOL, False).score) < 1e-3


def test_a_result_keeps_its_validation_and_its_line(sound):
    result, path = sound
    loaded = load_result(path)
    assert isinstance(loaded.validation, metrics.Validation) and loaded.validation.frames == 31
    assert np.array_equal(loaded.validation.sums, result.validation.sums)
    assert loaded.notes[-1] == f"Validation: {result.validation}. That is sound."


@pytest.fixture(scope="module")
def fine():
    """A raster of which runs use every second row and column, and frames between those."""
    scan = simulate(specimen="film", scan_shape=(19, 19), frame_size=64, fluence="2000e/A2",
                    defocus="3um", rotation="25deg")  # fmt: skip
    frames = np.roll(scan.frames, (3, -2), (2, 3))
    between = np.s_[3:-3:2, 3:-3:2]
    positions = scan.positions.reshape(19, 19, 2)[between].reshape(-1, 2)
    return scan, frames, frames[between].reshape(-1, 64, 64), positions


@pytest.mark.parametrize("binning", [1, 2])
def test_users_can_score_raw_frames(fine, truth, binning):
    scan, frames, unseen, positions = fine
    result = reconstruct(frames, **scan.settings, every=2, bin=binning, workers=1, progress=False)
    found = metrics.validate(result, unseen, positions)
    assert found.frames == 49 and found.score > 0.9 * validate(truth(scan), POOL).score
    lead, error = found.lead_over(metrics.validate(result, unseen, positions[::-1]))
    assert lead > 0.8 * found.score and lead > 10 * error

    good = np.ones((64, 64), bool)
    good[30:33] = False
    masked = metrics.validate(result, np.where(good, unseen, np.nan), positions, mask=good)
    assert masked.score == pytest.approx(found.score, abs=0.03)


def test_bad_arguments_are_refused(film, sound):
    result, frames, positions = sound[0], film.frames[0], film.positions[:16]
    for arguments, mask, message in [
        ((film.frames, film.positions), None, "frame, row, column"),
        ((frames, positions[:5]), None, "frame, 2"),
        ((frames, positions * 1e9), None, "outside"),
        ((frames * np.nan, positions), None, "NaN"),
        ((frames, positions), np.ones((3, 3)), "mask"),
    ]:
        with pytest.raises(InputError, match=message):
            metrics.validate(result, *arguments, mask=mask)
    with pytest.raises(InputError, match="same ones"):
        result.validation.lead_over(metrics.validate(result, frames, positions))
