"""Rough data give the image that clean data give, and a line that says what was done."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from ptypy_lorepie import InputError, metrics, reconstruct, simulate
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings

PIXELS = np.s_[:, :, [3, 14, 17, 20, 29], [5, 16, 13, 19, 30]]
IN_DISC = np.s_[:, :, [14, 17, 20], [16, 13, 19]]


def changed(frames, where, value, dtype=None):
    rough = frames.astype(dtype or frames.dtype)
    rough[where] = value
    return rough


def scattered(frames, share):
    return np.random.default_rng(1).random(frames.shape) < share


def image(frames, scan, **keywords):
    method = {"method": "epie", "iterations": 10, "object_step": 0.3, "workers": 1}
    return reconstruct(frames, progress=False, **scan.settings, **method, **keywords)


@pytest.fixture(scope="module")
def clean_images(scan):
    return {binning: image(scan.frames, scan, bin=binning) for binning in (1, 2)}


@pytest.mark.parametrize(
    ("dtype", "kept"),
    [
        ("i1", "u1"),
        (">u2", "u2"),
        (">i2", "u2"),
        (">i4", "u4"),
        ("u8", "u4"),
        ("i8", "u4"),
        ("f2", "f4"),
        (">f4", "f4"),
        ("f8", "f4"),
    ],
)
def test_any_type_gives_the_same_counts(scan, prepared, clean, dtype, kept):
    rough = prepared(scan.frames.astype(dtype))
    assert rough.frames.dtype == kept and rough.notes == ()
    assert np.array_equal(rough.frames, clean.frames)


@pytest.mark.parametrize("binning", [1, 2])
@pytest.mark.parametrize(
    ("move", "words"),
    [
        (lambda f: np.roll(f, (3, -5), (2, 3)), "off-centre by +3.0 rows and -5.0 columns"),
        (lambda f: np.fft.ifftshift(f, (2, 3)), "from the corner"),
        (lambda f: np.roll(f, (19, 14), (2, 3)), "from the corner"),
        (lambda f: np.pad(f, ((0, 0), (0, 0), (0, 1), (7, 12))), "from 33 x 51 to 32 x 32"),
    ],
)
def test_a_moved_disc_gives_the_same_frames(scan, prepared, move, words, binning):
    rough = prepared(move(scan.frames), bin=binning)
    assert np.array_equal(rough.frames, prepared(bin=binning).frames)
    assert words in " ".join(rough.notes)


@pytest.mark.parametrize("move", [np.asarray, lambda f: np.fft.ifftshift(f, (2, 3))])
def test_a_few_electrons_a_frame_are_enough_to_centre_and_mask(prepared, move):
    disc = np.hypot(*(np.indices((128, 128)) - 64)) < 30
    frames = np.random.default_rng(4).poisson(5 * disc / disc.sum(), (20, 20, 128, 128))
    frames[:, :, 70, 50] += 1
    found = prepared(move(frames), detector_pixel=None)
    assert (~found.mask).sum() == 1 and len(found.left_out) == 0
    assert np.argwhere(~found.mask)[0] - found.disc.centre_px == pytest.approx([6, -14], abs=1.5)


def all_at_once(frames):
    rough = changed(changed(frames, PIXELS, 60000, ">f4"), np.s_[:, :, 12, 16], 0)
    rough[scattered(frames, 0.001)], rough[:, :, 18, 15] = np.nan, -3
    rough[2, 2], rough[8, 3] = 0, 60000
    return np.fft.ifftshift(np.roll(rough, 2, axis=2)[..., 1:], (2, 3))


ROUGH = {
    "all at once": (all_at_once, "Masked bad detector pixels: 1 negative, 5 hot, 1 dead"),
    "odd": (lambda f: f[..., 1:, 1:], "Padded the frames from 31 x 31"),
    "odd corner": (lambda f: np.fft.ifftshift(f[..., 1:, 1:], (2, 3)), "corner"),
    "oblong": (lambda f: f[..., 2:-2, :], "28 x 32"),
    "stuck": (lambda f: changed(f, PIXELS, 255), "5 hot"),
    "flagged": (lambda f: changed(f, PIXELS, 2**32 - 1, "u4"), "5 hot"),
    "hot": (lambda f: changed(f, PIXELS, f[PIXELS] + np.uint16(900), "u2"), "5 hot"),
    "hot block": (lambda f: changed(f, np.s_[:, :, 14:17, 15:18], 200), "9 hot"),
    "hot column": (lambda f: changed(f, np.s_[..., 14], 200), "32 hot"),
    "dead": (lambda f: changed(f, IN_DISC, 0), "3 dead"),
    "dead block": (lambda f: changed(f, np.s_[:, :, 14:17, 15:18], 0), "9 dead"),
    "chip gap": (lambda f: changed(f, np.s_[..., 15], 0), "32 dead"),
    "NaN": (lambda f: changed(f, PIXELS, np.nan, "f4"), "5 NaN"),
    "stray NaN": (lambda f: changed(f, scattered(f, 0.01), np.nan, "f8"), "NaN readings"),
    "stray inf": (lambda f: changed(f, scattered(f, 0.001), np.inf, "f4"), "NaN readings"),
    "negative": (lambda f: changed(f, PIXELS, -1, "i4"), "5 negative"),
    "stray negative": (lambda f: changed(f, scattered(f, 0.002), -90, "i2"), "negative readings"),
    "read-out noise": (
        lambda f: f + np.random.default_rng(2).normal(0, 0.25, f.shape),
        "read-out noise",
    ),
    "saturated": (lambda f: changed(f, scattered(f, 0.002), 255), "saturated readings"),
    "12 bit": (lambda f: changed(f, scattered(f, 0.002), 4095, "u2"), "saturated readings"),
    "empty": (lambda f: changed(f, np.s_[3, 4], 0), "1 empty frame (counting from 0: 34)"),
    "NaN frame": (lambda f: changed(f, np.s_[3, 4], np.nan, "f4"), "1 empty frame"),
    "flashed": (lambda f: changed(f, np.s_[0, 0], 255), "1 flashed frame (counting from 0: 0)"),
    "brighter": (lambda f: changed(f, np.s_[5, 5], 2 * f[5, 5]), "1 flashed frame"),
}


@pytest.mark.parametrize("binning", [1, 2])
@pytest.mark.parametrize("kind", ROUGH)
def test_rough_data_give_the_clean_image(scan, clean_images, kind, binning):
    spoil, words = ROUGH[kind]
    result = image(spoil(scan.frames), scan, bin=binning)
    assert words in " ".join(result.notes)
    assert metrics.compare(clean_images[binning], result).correlation > 0.95


def test_that_comparison_tells_a_spoilt_image(scan, clean_images):
    swapped = changed(scan.frames, np.s_[::2], scan.frames[::2, ::-1])
    assert metrics.compare(clean_images[1], image(swapped, scan)).correlation < 0.95


@pytest.mark.parametrize(
    ("where", "value", "rows"),
    [
        (np.s_[4], 0, range(40, 50)),
        (np.s_[7], 200, range(70, 80)),
        (np.s_[3:10], 0, range(30, 100)),
    ],
)
def test_bad_frames_keep_their_position_but_are_not_solved(
    scan, prepared, clean, where, value, rows
):
    rough = prepared(changed(scan.frames, where, value))
    assert rough.left_out.tolist() == list(rows)
    assert np.array_equal(rough.positions, clean.positions)
    assert np.array_equal(rough.frames, clean.frames[rough.own])
    assert len(rough.own) + len(rows) == 120


def test_the_users_array_is_left_alone(scan, prepared):
    rough = changed(scan.frames, PIXELS, np.nan, "f4")
    before = rough.copy()
    prepared(rough)
    assert np.array_equal(rough, before, equal_nan=True)


@pytest.mark.parametrize("as_stored", [lambda m: m, lambda m: ~m, lambda m: 8 * (~m).astype("u4")])
def test_a_mask_works_either_way_round(scan, prepared, tmp_path, as_stored):
    good = np.ones((32, 32), bool)
    good[10:13, 18:22] = False
    np.save(tmp_path / "mask.npy", as_stored(np.roll(good, 2, axis=0)))
    rough = prepared(np.roll(scan.frames, 2, axis=2), mask=tmp_path / "mask.npy")
    assert np.array_equal(rough.mask, good)
    assert "leaves out 12 of 1,024 pixels" in " ".join(rough.notes)


def test_a_mask_may_keep_only_the_bright_field(scan, prepared):
    good = np.hypot(*(np.indices((32, 32)) - 16)) < 11
    rough = prepared(mask=good)
    assert np.array_equal(rough.mask, good)
    assert abs(np.vdot(rough.probe, scan.probe)) > 0.99 * np.linalg.norm(
        rough.probe
    ) * np.linalg.norm(scan.probe)


def test_a_binned_pixel_makes_up_for_its_bad_part(scan, prepared):
    rough, clean = prepared(changed(scan.frames, IN_DISC, 255), bin=2), prepared(bin=2)
    assert rough.mask is None and rough.frames.dtype == clean.frames.dtype
    assert rough.mean_frame[7, 8] == pytest.approx(clean.mean_frame[7, 8], rel=0.03)


def test_pixels_that_clip_are_masked_if_few_and_warned_of_if_many(scan, prepared):
    frames = scan.frames.astype(np.uint16)
    frames[:, :, 15:17, 15:17] *= 2
    few = prepared(np.minimum(frames, 55))
    assert "4 saturated" in " ".join(few.notes) and not few.mask[15:17, 15:17].any()
    assert "often saturate at 27" in " ".join(prepared(np.minimum(scan.frames, 27)).warnings)


def test_a_detector_offset_that_is_left_in_is_warned_of(scan, prepared):
    experiment = prepared(scan.frames + 100, detector_offset=0)
    assert "--dark" in " ".join(experiment.warnings)


@settings(max_examples=60)
@given(
    scan_shape=st.tuples(st.integers(2, 4), st.integers(2, 4)),
    frame_shape=st.tuples(st.integers(4, 24), st.integers(4, 24)),
    dtype=st.sampled_from(["?", "u1", "i2", "u8", "i8", "f2", "f8"]),
    level=st.sampled_from([0.002, 0.3, 100]),
    oddity=st.sampled_from([0, -1, 1e300, np.nan, np.inf]),
    share=st.sampled_from([0.01, 0.5, 0.99]),
    binning=st.integers(1, 3),
)
def test_any_frames_are_refused_or_made_finite(
    prepared, scan_shape, frame_shape, dtype, level, oddity, share, binning
):
    rng = np.random.default_rng(0)
    frames = rng.poisson(level, scan_shape + frame_shape).astype(float)
    frames[rng.random(frames.shape) < share] = oddity
    with np.errstate(all="ignore"):
        frames = frames.astype(dtype)
    with contextlib.suppress(InputError):
        found = prepared(frames, bin=binning)
        assert np.isfinite(found.probe).all() and found.probe.any()
        assert np.isfinite(found.frames).all() and found.frames.min() >= 0


@pytest.mark.parametrize("specimen", ["particles", "crystal", "empty"])
@pytest.mark.parametrize("counts", [3, 40, 1e3, 1e7, None])
def test_clean_electron_data_raise_no_alarm(specimen, counts):
    step = 0.4 if specimen == "crystal" else 7.8125
    dose = {"fluence": f"{counts / step**2}e/A2"} if counts else {"noise": False}
    clean = simulate(specimen=specimen, scan_shape=(18, 18), frame_size=32, **dose)
    experiment = prepare(clean.frames, Settings.from_user(**clean.settings))
    assert (experiment.mask, experiment.notes, len(experiment.left_out)) == (None, (), 0)


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("diameter", [12, 24, 32])
def test_bright_pinhole_data_raise_no_alarm(diameter, opaque):
    rng = np.random.default_rng(3)
    probe = 1.0 * (np.hypot(*(np.indices((64, 64)) - 32)) < diameter / 2)
    obj = np.exp(4j * ndimage.gaussian_filter(rng.normal(size=(160, 160)), 2))
    if opaque:
        obj[ndimage.gaussian_filter(rng.normal(size=obj.shape), 14) > 0] *= 0.03
    corners = diameter // 4 * np.indices((12, 12)).reshape(2, -1).T
    exits = np.array([probe * obj[y : y + 64, x : x + 64] for y, x in corners])
    frames = rng.poisson(1e5 * abs(np.fft.fftshift(np.fft.fft2(exits, norm="ortho"), (1, 2))) ** 2)
    experiment = prepare(frames, Settings.from_user(positions=corners, probe=probe))
    assert experiment.mask is None and len(experiment.left_out) == 0
    assert experiment.frames.sum() == frames.sum()
