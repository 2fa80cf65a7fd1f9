"""Only the used frames are read, once, and they are held in as few bytes as their counts allow."""

import re
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptypy_lorepie import InputError
from ptypy_lorepie.cleaning.store import FrameStore, Packing
from ptypy_lorepie.parallel.memory import Room, cgroup_room
from ptypy_lorepie.readers import FrameSource


@pytest.mark.parametrize(
    ("gain", "stored", "kept"),
    [(1, "u1", "u1"), (4, "u1", "u2"), (1000, "u2", "u4"), (2**26, "u4", "f4")],
)
def test_binning_widens_only_as_far_as_it_must(scan, prepared, gain, stored, kept):
    frames = scan.frames.astype(stored) * gain
    binned = prepared(frames, bin=2).frames
    assert binned.dtype == kept
    assert np.array_equal(binned, frames.reshape(-1, 16, 2, 16, 2).sum(axis=(2, 4), dtype="u8"))


def test_a_flash_widens_nothing(scan, prepared):
    frames = scan.frames.copy()
    frames[2, 2] = 255
    assert prepared(frames, bin=2).frames.dtype == np.uint8


def test_bright_frames_that_are_no_flash_are_kept_whole(scan, prepared):
    frames = scan.frames.copy()
    frames[:4] *= 3
    binned = prepared(frames, bin=2).frames
    assert np.array_equal(binned, frames.reshape(-1, 16, 2, 16, 2).sum(axis=(2, 4)))


@given(st.lists(st.sampled_from([3, 255, 256, 65535, 65536, 2**31]), min_size=1, max_size=6))
def test_the_store_keeps_every_value_as_it_widens(values):
    store = FrameStore(len(values), Packing((3, 3)), np.dtype("u1"))
    expected = np.array(values)[:, None, None] - np.arange(9).reshape(3, 3) % 3
    for index in reversed(range(len(values))):
        store.put(np.array([index]), expected[index : index + 1])
    assert np.array_equal(store.frames, expected)
    assert store.dtype == np.min_scalar_type(max(values))


def test_each_used_frame_is_read_once_and_no_other(scan, prepared, monkeypatch):
    asked, read = [], FrameSource.read
    monkeypatch.setattr(
        FrameSource, "read", lambda self, rows: asked.extend(rows) or read(self, rows)
    )
    prepared(np.random.default_rng(0).poisson(scan.frames.mean((0, 1)), (36, 40, 32, 32)), every=2)
    used = np.arange(36 * 40).reshape(36, 40)[::2, ::2].ravel().tolist()
    # The last one is read beforehand too, to see whether the scan was stopped.
    assert sorted(asked) == [*used, used[-1]]


def test_the_frames_are_never_held_twice(scan, prepared):
    bright = scan.frames[:1, :1].repeat(2, axis=2).repeat(2, axis=3) * 4
    peaks = []
    for side in (80, 160):
        tracemalloc.start()
        held = prepared(np.broadcast_to(bright, (side, side, 64, 64)), bin=2).frames
        peaks.append((held.nbytes, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    assert held.dtype == np.uint16
    (small, small_peak), (large, large_peak) = peaks
    assert large_peak - small_peak < 1.25 * (large - small)


def test_a_scan_that_cannot_fit_is_refused_with_its_size(prepared):
    huge = np.broadcast_to(np.uint16(1), (1000, 1000, 2048, 2048))
    with pytest.raises(InputError, match=r"needs 8\.4 TB.*--bin \d+ or --every \d+"):
        prepared(huge)


def test_the_flags_that_are_offered_do_shrink_it_enough():
    room = Room(2e9, "the limit", 4)
    with pytest.raises(InputError, match="on each of 4 ranks") as refusal:
        room.require_frames(250_000, 512, 1, 1, 1, on_raster=True)
    binning, every = map(
        int, re.search(r"--bin (\d+) or --every (\d+)", str(refusal.value)).groups()
    )
    assert room.require_frames(250_000, 512 // binning, 2, 1, binning, on_raster=True) < 2e9
    assert room.require_frames((500 // every + 1) ** 2, 512, 1, every, 1, on_raster=True) < 2e9


def test_a_wrong_unit_is_caught_by_the_objects_size(prepared):
    with pytest.raises(InputError, match=r"an object of .* pixels.*Check --step"):
        prepared(step="3mm")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_ulimit_is_respected(tmp_path):
    path = tmp_path / "sparse.npy"
    np.lib.format.open_memmap(path, "w+", "u2", (180, 180, 256, 256))
    command = [
        sys.executable,
        "-m",
        "ptypy_lorepie",
        "reconstruct",
        path,
        "-o",
        tmp_path / "o.ptyr",
    ]
    job = subprocess.run(
        ["sh", "-c", 'ulimit -v 2500000; exec "$@"', "sh", *command], capture_output=True, text=True
    )
    assert job.returncode and "Traceback" not in job.stderr
    assert re.search(r"needs 4\.5 GB.*ulimit leaves", job.stderr)


@pytest.mark.parametrize(
    ("line", "folder", "names", "stat"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current"), "anon 5\nfile 100"),
        (
            "7:memory:/job/step",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes"),
            "cache 1\ntotal_cache 100",
        ),
    ],
)
def test_the_limit_of_an_enclosing_control_group_counts(tmp_path, line, folder, names, stat):
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{line}\n")
    for group, limit in ((tmp_path / folder, "1000"), (tmp_path / folder / "step", "max")):
        group.mkdir(parents=True)
        for name, text in zip((*names, "memory.stat"), (limit, "300", stat), strict=True):
            (group / name).write_text(text + "\n")
    assert list(cgroup_room(tmp_path / "cgroup", tmp_path)) == [800]
