"""Wrapped readings, repeated frames, and frames that are no diffraction patterns."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptypy_lorepie import simulate
from ptypy_lorepie.cleaning.wrapping import find_wrapping

DISC = np.hypot(*(np.indices((32, 32)) - 16)) < 8


def readings(level, noise, seed=0):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(level * DISC + 0.1, (40, 32, 32))
    return counts + np.rint(rng.normal(0, noise, counts.shape)).astype(int)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from(["u1", "u2", "u4"]), st.integers(2, 170), st.floats(0.3, 4), st.integers(0, 9)
)
def test_unwrapping_restores_every_reading(dtype, level, noise, seed):
    wrapping = find_wrapping(readings(level, noise, seed).astype(dtype))
    unseen = readings(level, noise, seed + 1)
    assert np.array_equal(wrapping.undone(unseen.astype(dtype)), unseen)


@pytest.mark.parametrize("dtype", ["u1", "u2", "u4"])
@pytest.mark.parametrize("fault", ["saturated", "bright", "flagged", "hot", "spikes", "flashes"])
def test_other_high_readings_are_not_wrapped(dtype, fault):
    top, rng = np.iinfo(dtype).max, np.random.default_rng(0)
    frames = readings(30, 0)
    if fault in ("saturated", "bright"):
        frames = (frames * top / (25 if fault == "saturated" else 36)).clip(0, top)
        frames[::9] = 0
    elif fault == "flagged":
        frames[:, 5], frames[:, :, 7] = top, top - 1
    elif fault == "hot":
        frames[:, 3] = top - rng.integers(0, 5, (40, 32))
    elif fault == "spikes":
        frames[rng.random(frames.shape) < 0.01] = top
    else:
        frames[::9] = top
    assert find_wrapping(frames.astype(dtype)) is None


@pytest.mark.parametrize("level", [235, 250, 262])
def test_counts_that_overflow_are_not_negative(level):
    assert find_wrapping(readings(level, 0).astype("u1")) is None


@pytest.mark.parametrize("saved_as", ["u2", "f4"])
def test_wrapped_frames_are_prepared_as_signed_ones(scan, prepared, saved_as):
    noise = np.rint(np.random.default_rng(0).normal(0, 2, scan.frames.shape))
    signed = (scan.frames + noise).astype("i4")
    signed[..., 3, 5] = -1
    wrapped = prepared(signed.astype("u2").astype(saved_as))
    assert "wrapped" in wrapped.warnings[0] and not wrapped.mask[3, 5]
    assert np.array_equal(wrapped.frames, prepared(signed).frames)


def test_a_repeated_frame_is_left_out(scan, prepared):
    frames = scan.frames.copy()
    frames[4, 6] = frames[4, 7] = frames[4, 5]
    rough = prepared(frames)
    assert rough.left_out.tolist() == [46, 47] and "2 repeated frames" in " ".join(rough.notes)


def test_vacuum_without_noise_is_no_repeat(prepared):
    empty = simulate(specimen="empty", scan_shape=(12, 10), frame_size=32, noise=False)
    assert not len(prepared(empty.frames).left_out)


@pytest.mark.parametrize("kind", ["constant", "noise", "dark", "images", "axes first"])
def test_frames_without_a_pattern_are_named(scan, prepared, kind):
    rng, shape = np.random.default_rng(0), scan.frames.shape
    frames = {
        "constant": np.ones(shape, "u1"),
        "noise": rng.poisson(0.3, shape),
        "dark": rng.normal(100 + rng.normal(0, 3, shape[2:]), 2, shape),
        "images": rng.poisson(np.broadcast_to(50 + 40 * np.sin(np.arange(32) / 2), shape)),
        "axes first": scan.frames.transpose(2, 3, 0, 1),
    }[kind]
    assert any("no disc" in line or "no bright" in line for line in prepared(frames).warnings)


def test_x_rays_and_given_probes_need_no_disc(scan, prepared):
    bell = 50 * np.exp(-np.hypot(*(np.indices((32, 32)) - 16)) / 6)
    frames = np.random.default_rng(0).poisson(bell, scan.frames.shape)
    assert "no bright-field disc" in prepared(frames).warnings[0]
    for beam in ({"probe": scan.probe}, {"xray": True, "energy": "630keV"}):
        assert "disc" not in " ".join(prepared(frames, **beam).warnings)
