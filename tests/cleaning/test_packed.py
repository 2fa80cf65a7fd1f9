"""Packed frames take less memory, and nothing else shows that they are packed."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie import reconstruct, simulate
from ptypy_lorepie.cleaning import store
from ptypy_lorepie.cleaning.store import FrameStore, Packing, pixel_bytes
from ptypy_lorepie.cleaning.sums import summed
from ptypy_lorepie.model.compiled.frames import frame_table
from ptypy_lorepie.model.packed import PackedFrames, joined
from ptypy_lorepie.model.scan import FarField, Scan
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.pipeline.identity import of_cleaned
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.preparation.extent import Extent
from ptypy_lorepie.settings import Settings
from ptypy_lorepie.solver.gradient_pass import gradient_pass
from ptypy_lorepie.study.store import digest

TYPES = ["u1", "u2", "u4", "f4"]


def speckled(rng, shape, dtype, share=0.1):
    values = rng.uniform(1, 250 ** min(np.dtype(dtype).itemsize, 3), shape)
    return (values * (rng.random(shape) < share)).astype(dtype)


def packed(frames, margin, rng, pixel_type="u2"):
    """They arrive in any order, and are more than was expected."""
    packing = Packing(frames.shape[1:], margin, 1.0, np.dtype(pixel_type))
    held = FrameStore(len(frames), packing, frames.dtype)
    for places in np.array_split(rng.permutation(len(frames)), 3):
        held.put(places, frames[places])
    return PackedFrames.of(held.frames)


@pytest.mark.parametrize("pixel_type", ["u1", "u2"])
@given(st.integers(0, 99), st.sampled_from(TYPES), st.sampled_from([0, 8, 16]), st.floats(0, 1))
def test_they_read_like_the_array(pixel_type, seed, dtype, margin, share):
    rng = np.random.default_rng(seed)
    frames = speckled(rng, (9, 40, 40), dtype, share)
    held = packed(frames, margin, rng, pixel_type)
    rows, flags = rng.integers(-9, 9, 5), rng.random(9) < 0.5
    assert (held.shape, held.dtype, held.size) == (frames.shape, frames.dtype, frames.size)
    for key in (4, -1, np.s_[:0], np.s_[::-2], rows, flags, np.s_[rows, 3:20, 9:], np.s_[2, 5:]):
        assert np.array_equal(held[key], frames[key])
    assert np.array_equal(list(held.subset(rows).subset(np.s_[1:])), frames[rows][1:])
    both = joined(held.subset(flags), held.subset(rows))
    assert np.array_equal(both, np.r_[frames[flags], frames[rows]]) and both.nbytes == held.nbytes
    assert np.array_equal(summed(held, rows), frames[rows].sum(axis=0, dtype=float))
    powers = [np.sum(frames[rows].astype(float) ** power, axis=0) for power in (1, 2)]
    np.testing.assert_allclose(held.subset(rows).moments(), powers, rtol=1e-14)
    assert digest(held) == digest(frames)
    held.blank(hot := rng.random((40, 40)) < 0.2)
    assert np.array_equal(held, frames * ~hot)


def test_events_widen_and_frames_are_left_out():
    frames = speckled(np.random.default_rng(0), (4, 32, 32), "u1").astype("u4")
    frames[2, 0, 1], frames[3, 16, 16] = 300, 70_000
    held = FrameStore(4, Packing((32, 32), 8), np.dtype("u1"))
    for place in range(4):
        held.put(np.array([place]), frames[place : place + 1])
    held.keep(np.array([True, False, True, True]))
    assert held.dtype == np.uint32 and np.array_equal(held.frames, frames[[0, 2, 3]])


def test_the_smallest_form_is_chosen():
    rng = np.random.default_rng(0)
    sparse, dense = (speckled(rng, (50, 128, 128), "u1", share) for share in (0.02, 0.4))
    disc = np.hypot(*np.indices((128, 128)) - 63.5) < 32
    assert pixel_bytes(sparse, 10**6) == pytest.approx(3 * 0.02, rel=0.05)
    hazy = speckled(rng, (50, 128, 128), "u1", 0.2)
    assert pixel_bytes(hazy, 10**6) == pytest.approx(2 * 0.2 + 4 / 256, rel=0.02)
    assert pixel_bytes(disc * (1 + dense), 10**6) == 64**2 / 128**2
    assert pixel_bytes(dense, 10**6) == pixel_bytes(sparse, 1000) == 1


@pytest.mark.parametrize(
    ("dtype", "side", "margin"),
    [("u1", 32, 16), ("u2", 48, 8), ("u4", 48, 16), ("f4", 32, 8), ("u1", 288, 136)],
)
@pytest.mark.parametrize("pixel_type", ["u1", "u2"])
def test_the_kernels_read_them(dtype, side, margin, pixel_type):
    rng = np.random.default_rng(0)
    frames = speckled(rng, (6, side, side), dtype)
    probe, obj = (np.exp(1j * rng.random((1, n, n))).astype("c8") for n in (side, side + 6))
    centres, mask = side // 2 + rng.uniform(0, 5, (6, 2)), rng.random((side, side)) > 0.1
    dense = Scan(frames, centres, probe, obj, FarField.centred(probe.shape), mask)
    chosen, halves, shifts = np.arange(6) != 1, np.arange(5) % 2, np.zeros((5, 2))
    part = replace(dense, frames=packed(frames, margin, rng, pixel_type)).subset(chosen)
    assert frame_table(part).margin == margin
    (found, errors), (expected, expected_errors) = (
        gradient_pass(scan, WorkerPool(), halves, shifts)
        for scan in (part, replace(part, frames=frames[chosen]))
    )
    assert np.array_equal(errors, expected_errors) and np.array_equal(found.obj, expected.obj)


@pytest.fixture(scope="module")
def dim():
    """A disc that fills an eighth of the frame."""
    return simulate(scan_shape=(8, 8), frame_size=64, fluence="4e/A2", detector_blur=1.0)


@pytest.fixture
def packing(monkeypatch):
    """From this call on, small scans are packed too."""
    return lambda: monkeypatch.setattr(store, "LEAST_SAVED_BYTES", 0)


@pytest.mark.parametrize(
    "keywords", [{"bin": 1, "descan": (1, 0, 0, 1)}, {"every": 2}, {"gain": np.full((64, 64), 2.0)}]
)
def test_cleaning_gives_the_same(dim, packing, keywords):
    frames = dim.frames.copy()
    frames[2, 4], frames[6, 6], frames[..., 3, 5] = 0, frames[6, 5], 200
    settings = Settings.from_user(**dim.settings | keywords)
    dense = prepare(frames, settings, trials=False)
    packing()
    found = prepare(frames, settings, trials=False)
    assert found.frames.nbytes < 0.67 * dense.frames.nbytes and len(found.left_out)
    assert found.findings == dense.findings and found.geometry == dense.geometry
    for name in ("frames", "mean_frame", "mask", "left_out", "probe"):
        assert np.array_equal(getattr(found, name), getattr(dense, name))


@pytest.mark.parametrize("method", ["adaptive", "lorepie"])
def test_the_image_is_the_same(dim, packing, method):
    keywords = dim.settings | {"method": method, "iterations": 3, "workers": 1, "progress": False}
    if method == "lorepie":
        keywords |= {"object_step": 0.5, "probe_step": 0.1}
    dense = reconstruct(dim.frames, **keywords, half_sets=True)
    packing()
    found = reconstruct(dim.frames, **keywords, half_sets=True)
    assert np.array_equal(found.obj, dense.obj) and np.array_equal(found.errors, dense.errors)
    assert found.findings == dense.findings and found.half_sets.notes == dense.half_sets.notes


def test_a_checkpoint_knows_each_event(dim, packing):
    packing()
    frames = prepare(dim.frames, Settings.from_user(**dim.settings)).frames
    before = of_cleaned(frames, WorkerPool())
    shuffled = packed(frames[:], frames.margin, np.random.default_rng(0), frames.pixels.dtype)
    assert before == of_cleaned(shuffled, WorkerPool())
    frames.values[-1] += 1
    assert before != of_cleaned(frames, WorkerPool())


def test_the_guard_counts_what_is_held(dim, packing, monkeypatch):
    settings = Settings.from_user(**dim.settings | {"step": "0.3nm"})
    frames = np.random.default_rng(0).poisson(dim.frames.mean((0, 1)) / 20, (32, 32, 64, 64))
    reserved = []
    monkeypatch.setattr(Extent, "reserve", lambda _, side, each: reserved.append(each) or 0.0)
    packing()
    held = prepare(frames.astype("u1"), settings, trials=False).frames
    assert held.nbytes < 0.2 * held.size
    assert reserved == pytest.approx([held.nbytes / held.size] * 2, rel=0.1)


def test_ranks_give_the_same(dim, mpiexec, tmp_path):
    np.save(tmp_path / "scan.npy", dim.frames)
    keywords = dim.settings | {"iterations": 1, "progress": False}
    script = f"""
from ptypy_lorepie import reconstruct
from ptypy_lorepie.cleaning import store
dense = reconstruct("scan.npy", **{keywords})
store.LEAST_SAVED_BYTES = 0
assert (reconstruct("scan.npy", **{keywords}).obj == dense.obj).all()
"""
    command = [mpiexec, "-n", "2", sys.executable, "-c", script]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=300)
