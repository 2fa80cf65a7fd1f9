"""Preparation under a real mpiexec."""

import importlib.util
import pickle
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

RANKS = 3


@pytest.fixture(scope="module")
def jobs(scan, tmp_path_factory):
    rough = np.roll(scan.frames, 3, axis=3)
    rough[:, :, 15, 17], rough[2, 3], rough[9, 9] = 255, 0, 200
    damaged = tmp_path_factory.mktemp("damaged") / "scan.h5"
    with h5py.File(damaged, "w") as file:
        data = file.create_dataset("data", data=scan.frames, chunks=(1, 1, 32, 32), compression=1)
        data.id.write_direct_chunk((11, 9, 0, 0), b"not gzip")
    jobs = {"rough": rough, "two frames": scan.frames[0, :2], "damaged": damaged}
    behind_bar = scan.frames * np.interp(np.arange(10), (4, 8), (1, 0))[:, None, None]
    gain = np.where(np.arange(32) == 14, 2.5, 1)
    jobs["flawed"] = np.random.default_rng(0).normal(behind_bar * gain, 0.5).astype(np.float32)
    if importlib.util.find_spec("ptypy"):
        jobs["ptypy"] = scan.frames
    extra = {"rough": {"bin": 2}, "two frames": {"scan_shape": "1x2"}}
    return {name: (data, scan.settings | extra.get(name, {})) for name, data in jobs.items()}


@pytest.fixture(scope="module")
def outcomes(mpiexec, jobs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    (folder / "jobs").write_bytes(pickle.dumps(jobs))
    script = Path(__file__).with_name("on_ranks.py")
    subprocess.run(
        [mpiexec, "-n", str(RANKS), sys.executable, script, folder], check=True, timeout=400
    )
    ranks = [pickle.loads((folder / f"rank {rank}").read_bytes()) for rank in range(RANKS)]
    return {name: [rank[name] for rank in ranks] for name in jobs}


@pytest.mark.parametrize("name", ["rough", "flawed", "two frames"])
def test_ranks_split_the_frames_and_share_all_else_with_a_lone_process(
    jobs, outcomes, prepared, name
):
    alone = prepared(jobs[name][0], **jobs[name][1])
    own = np.concatenate([rank.own for rank in outcomes[name]])
    frames = np.concatenate([rank.frames for rank in outcomes[name]])
    assert np.array_equal(np.sort(own), alone.own)
    assert np.array_equal(frames[np.argsort(own)], alone.frames)
    for rank in outcomes[name]:
        assert len(rank.frames) <= -(-len(alone.positions) // RANKS)
        assert (rank.geometry, rank.notes) == (alone.geometry, alone.notes)
        for field in ("probe", "mask", "positions", "origin", "left_out", "start_object"):
            assert np.array_equal(getattr(rank, field), getattr(alone, field)), field


def test_a_fault_that_one_rank_meets_stops_all_with_its_message(outcomes):
    (message,) = set(outcomes["damaged"])
    assert "scan.h5" in message


def test_ptypys_ranks_get_the_frames_that_ptypy_deals_them(ptypy, outcomes, clean):
    held = outcomes["ptypy"]
    assert [len(rank) for rank in held] == [40] * RANKS
    frames = {index: frame for rank in held for index, frame in rank.items()}
    assert np.array_equal([frames[index] for index in range(120)], clean.frames)
