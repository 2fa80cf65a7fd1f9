"""Flaws that are undone: uneven gain, spikes, read-out noise, a cut or patterned disc, a bar."""

import numpy as np
import pytest
from scipy import ndimage

from ptypy_lorepie import InputError, metrics, reconstruct, simulate
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings

SCAN = {"scan_shape": (16, 16), "frame_size": 64, "step": "3.125nm", "fluence": "40e/A2"}
SCAN |= {"rotation": "-35deg", "seed": 11}
Y, X = np.indices((64, 64)) - 32
RADIUS = np.hypot(Y, X)
DISC_PX = 1.034e-3 / 66.16e-6
INSIDE = RADIUS < DISC_PX - 2


@pytest.fixture(scope="module")
def scan():
    return simulate(**SCAN)


@pytest.fixture(scope="module")
def prepared(scan):
    def run(frames, **keywords):
        return prepare(frames, Settings.from_user(**scan.settings | keywords), trials=False)

    return run


@pytest.fixture(scope="module")
def clean(scan, prepared):
    return prepared(scan.frames)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def codes(experiment):
    return [each.code for each in experiment.findings]


def likeness(one, other):
    return abs(np.vdot(one, other)) / np.linalg.norm(one) / np.linalg.norm(other)


def recorded(scan, aperture=1.0, screen=1.0):
    """Frames of `scan` through a further `aperture`, and with a `screen` on its specimen."""
    spectrum = np.fft.fft2(scan.probe) * np.fft.ifftshift(aperture * np.ones((64, 64)))
    obj, frames = scan.obj * screen, []
    for centre in (scan.positions - scan.origin) / scan.pixel_size:
        y, x = whole = np.rint(centre).astype(int)
        probe = np.fft.ifft2(ndimage.fourier_shift(spectrum, centre - whole))
        wave = probe * obj[y - 32 : y + 32, x - 32 : x + 32]
        frames.append(np.fft.fftshift(np.abs(np.fft.fft2(wave, norm="ortho")) ** 2))
    return np.random.default_rng(1).poisson(frames).reshape(scan.frames.shape)


def lines(gain, *places):
    return np.where(np.isin(np.arange(64), places), gain, 1.0)


GAINS = {
    "bright seams": np.outer(lines(3, 31, 32), lines(3, 31, 32)),
    "dim seams": np.outer(lines(0.5, 25, 26, 27), lines(0.5, 36)),
    "chips": np.where(Y < -3, np.where(X < 2, 1.4, 0.8), np.where(X < 2, 0.8, 1.1)),
    "fixed pattern": np.random.default_rng(2).lognormal(0, 0.2, (64, 64)),
}


@pytest.mark.parametrize("kind", GAINS)
def test_an_uneven_gain_is_divided_out(scan, prepared, clean, kind):
    found = prepared(np.fft.ifftshift(scan.frames * GAINS[kind], (2, 3)))
    ratio = found.mean_frame[INSIDE] / clean.mean_frame[INSIDE]
    assert ratio.std() / ratio.mean() < 0.03 and found.mask is None
    assert "gain_measured" in codes(found) and not found.warnings


def test_a_given_gain_overrules_the_measured_one(scan, prepared):
    frames = scan.frames * GAINS["chips"]
    kept = prepared(frames, gain=np.ones((64, 64))).frames
    assert np.allclose(kept, frames.reshape(-1, 64, 64))


@pytest.mark.parametrize(
    "aperture",
    [1 + X / 100, 1 + 0.1 * np.cos(X * 1.3), 1 + 0.15 * np.cos(RADIUS) * (RADIUS > 10)],
    ids=["slope", "fringes", "rings"],
)
def test_an_uneven_beam_is_no_gain(scan, prepared, aperture):
    assert "gain_measured" not in codes(prepared(recorded(scan, aperture)))


@pytest.mark.parametrize(
    ("shape", "heights", "unit"),
    [((1, 1), (200, 400), 1), ((2, 2), (1000, 4000), 1), ((4, 4), (200, 9000), 1),
     ((1, 9), (200, 300), 0.01)],
)  # fmt: skip
def test_spikes_are_replaced_and_nothing_else(scan, prepared, rng, shape, heights, unit):
    true = scan.frames.reshape(-1, 64, 64).astype(np.float32)
    spikes = np.zeros_like(true)
    for frame in spikes[::5]:
        y, x = rng.integers(0, 55, 2)
        frame[y : y + shape[0], x : x + shape[1]] = rng.integers(*heights, shape)
    found = prepared(((true + spikes) * unit).reshape(scan.frames.shape))
    errors = np.abs(found.frames / unit - true)
    assert errors.max() < 40 and not len(found.left_out)
    assert (errors[spikes == 0] > 1e-3).sum() < 5


def test_a_caustic_is_no_spike(scan, prepared):
    frames = scan.frames.astype(np.uint16)
    frames[4, 4][RADIUS < 7] //= 8
    frames[4, 4, 32:34, 32:34] += np.uint16((scan.frames[4, 4].sum() - frames[4, 4].sum()) // 4)
    assert np.array_equal(prepared(frames).frames, frames.reshape(-1, 64, 64))


@pytest.mark.parametrize(("noise", "unit", "binning"), [(0.3, 1, 1), (1, 50, 2), (3, 0.1, 1)])
def test_read_out_noise_leaves_each_pixel_its_mean(scan, prepared, rng, noise, unit, binning):
    counts = rng.binomial(scan.frames, 0.05)
    found = prepared(unit * rng.normal(counts, noise), bin=binning)
    true = prepared(counts, bin=binning).mean_frame
    error, bright = found.mean_frame / unit - true, true > true.max() / 2
    assert found.frames.min() == 0
    assert found.detector["read_noise"] == pytest.approx(noise * unit, rel=0.06)
    assert abs(error[bright].mean()) < 0.02 * true[bright].mean()
    assert abs(error[~bright].mean()) < 0.08 * noise * binning


def test_the_contrast_that_cutting_the_noise_costs_is_known(scan, prepared, rng):
    true = 0.04 * scan.frames.mean((0, 1)) * rng.choice([0.7, 1.3], scan.frames.shape)
    found = prepared(rng.normal(rng.poisson(true), 3))
    expected = true.reshape(-1, 64, 64)[:, INSIDE].ravel()
    slope = np.polyfit(expected, found.frames[:, INSIDE].ravel(), 1)[0]
    assert slope < 0.9
    assert found.detector["contrast_lost_to_noise"] == pytest.approx(1 - slope, abs=0.05)


@pytest.mark.parametrize("seen", [np.s_[:, 25:], np.s_[:30, :], np.s_[24:, :40], np.s_[:36, 29:]])
def test_a_cut_disc_is_padded_and_its_probe_completed(scan, prepared, clean, seen):
    found, good = prepared(scan.frames[(..., *seen)]), np.zeros((64, 64), bool)
    good[seen] = True
    assert np.array_equal(found.mask, good) and np.array_equal(found.frames, clean.frames * good)
    assert likeness(found.probe, scan.probe) > 0.98 and "disc_cut" in codes(found)


def test_a_disc_that_wraps_around_is_not_cut(scan, prepared, clean):
    rolled = np.roll(scan.frames, 20, axis=3)
    assert np.array_equal(prepared(rolled, shadows=False).frames, clean.frames)


def test_a_disc_that_overfills_the_detector_is_named(scan, prepared):
    frames = scan.frames[..., 22:42, 22:42]
    assert "overfills" in " ".join(prepared(frames).warnings)
    with pytest.raises(InputError, match="overfills"):
        prepared(frames, detector_pixel=None)


@pytest.mark.parametrize(
    "aperture",
    [(RADIUS < 6) | (RADIUS > 8) & (RADIUS < 11) | (RADIUS > 13), (X + 0.4 * Y) % 6 < 3.5,
     np.sin(6 * np.arctan2(Y, X)) > -0.3],
    ids=["bullseye", "grating", "spokes"],
)  # fmt: skip
def test_a_patterned_aperture_goes_into_the_probe(scan, prepared, aperture):
    found = prepared(recorded(scan, aperture), detector_pixel=None)
    assert found.disc.radius_px == pytest.approx(DISC_PX, abs=0.3) and found.mask is None
    true = np.fft.ifft2(np.fft.fft2(scan.probe) * np.fft.ifftshift(aperture))
    assert likeness(found.probe, true) > 0.97 and "gain_measured" not in codes(found)


def across(scan):
    """How far each pixel of the object lies from a slanted line through its middle."""
    y, x = np.indices(scan.obj.shape) - np.array(scan.obj.shape)[:, None, None] / 2
    return 0.6 * y - 0.8 * x


@pytest.mark.parametrize("edges_px", [(-500, -5), (-35, -22)], ids=["grid bar", "wire"])
def test_the_specimen_beside_a_bar_comes_out(edges_px):
    scan = simulate(**SCAN | {"fluence": "100e/A2", "scan_shape": (18, 18)})
    hidden = (across(scan) > edges_px[0]) & (across(scan) < edges_px[1])
    frames = recorded(scan, screen=1 - ndimage.gaussian_filter(1.0 * hidden, 0.7))
    optics = {name: scan.settings[name] for name in ("energy", "semiangle", "step")}
    result = reconstruct(frames, **optics, workers=1, progress=False)
    assert metrics.compare(scan, result, mask=across(scan) > edges_px[1] + 6).correlation > 0.97


def test_a_bar_does_not_turn_a_crystals_sign():
    beam = {"step": "0.6A", "fluence": "30000e/A2", "defocus": "10nm", "rotation": "50deg"}
    scan = simulate(specimen="crystal", scan_shape=(22, 22), frame_size=64, seed=5, **beam)
    y, x = np.indices(scan.obj.shape) - np.array(scan.obj.shape)[:, None, None] / 2
    frames = recorded(scan, screen=ndimage.gaussian_filter(1.0 * (0.3 * y + 0.95 * x < 8), 0.7))
    optics = {name: scan.settings[name] for name in ("energy", "semiangle", "step")}
    found = prepare(frames, Settings.from_user(**optics)).geometry
    assert found.defocus == pytest.approx(10e-9, rel=0.1)


def test_only_opaque_matter_shades_frames(scan, prepared):
    def behind(amplitude, **keywords):
        screen = np.where(across(scan) > 0, amplitude, 1)
        return prepared(recorded(scan, screen=screen), **keywords)

    opaque, centres = behind(0.05), ((scan.positions - scan.origin) / scan.pixel_size).T
    distance = ndimage.map_coordinates(across(scan), centres, order=1)
    is_left_out = np.isin(np.arange(256), opaque.left_out)
    assert is_left_out[distance > -10].all() and not is_left_out[distance < -20].any()
    assert not len(behind(0.6).left_out) and behind(0.6).start_object is None
    assert "frames_shaded" not in codes(behind(0.05, shadows=False))


def test_binning_that_costs_contrast_is_named(scan, prepared):
    assert "binned_too_far" in codes(prepared(scan.frames, bin=2))
    narrow = simulate(**SCAN, defocus="3.5um")
    assert not prepared(narrow.frames, bin=2, defocus="3.5um").warnings


def test_a_stray_position_is_named_and_a_second_patch_is_not(scan, prepared):
    def strays(moved):
        positions = scan.positions.copy()
        positions[moved, 1] -= 250e-9
        table = {"positions": positions, "position_unit": "m", "step": None, "rotation": "0deg"}
        findings = prepared(scan.frames.reshape(-1, 64, 64), **table).findings
        return [each.values["frame"] for each in findings if each.code == "stray_position"]

    assert strays(40) == [40] and strays(np.s_[:64]) == []
