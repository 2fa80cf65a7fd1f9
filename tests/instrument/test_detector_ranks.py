"""All the detector's corrections at once, under a real mpiexec and in `inspect`."""

import subprocess
import sys

import numpy as np
import pytest

from ptypy_lorepie import simulate
from ptypy_lorepie.cli.entry import main
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings

ON_RANKS = """
import numpy as np
from mpi4py import MPI
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.preparation import prepare
from ptypy_lorepie.settings import Settings

found = prepare("scan.npy", Settings.from_user(**{settings}), WorkerPool(MPI.COMM_WORLD))
kept = dict(descan=found.descan, mean=found.mean_frame, frames=found.frames, own=found.own)
np.savez(f"rank{{MPI.COMM_WORLD.rank}}.npz", **kept)
"""


@pytest.fixture
def settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gain = np.random.default_rng(0).uniform(0.8, 1.2, (64, 64))
    flaws = {"descan": (2, 0, 1, -2), "detector_offset": 20, "shadows": True, "gain": gain}
    flaws |= {"detector_stretch": 1.4, "detector_stretch_angle": "70deg"}
    scan = simulate(scan_shape=(12, 12), frame_size=64, step="3.125nm", fluence="100e/A2", **flaws)
    np.save("scan.npy", scan.frames)
    np.save("gain.npy", gain)
    return scan.settings | {"gain": "gain.npy"}


def test_ranks_find_what_one_process_finds(settings, mpiexec):
    alone = prepare("scan.npy", Settings.from_user(**settings))
    assert alone.detector["detector_offset"] == pytest.approx(20, abs=0.05)
    assert alone.detector["detector_stretch"] == pytest.approx(1.4, abs=0.03)
    assert alone.detector["descan_fast_x_px"] == pytest.approx(-2, abs=0.15)
    script = ON_RANKS.format(settings=settings)
    subprocess.run([mpiexec, "-n", "2", sys.executable, "-c", script], check=True, timeout=120)
    for rank in (np.load("rank0.npz"), np.load("rank1.npz")):
        assert rank["descan"] == pytest.approx(alone.descan, rel=1e-3, abs=1e-6)
        assert rank["mean"] == pytest.approx(alone.mean_frame, abs=0.01)
        assert np.array_equal(rank["frames"], alone.frames[rank["own"]])


def test_inspect_names_each_correction(settings, capsys):
    flags = [f"--{name}={settings[name]}" for name in ("energy", "semiangle", "step", "gain")]
    assert not main(["inspect", "scan.npy", *flags])
    said = capsys.readouterr().out
    for words in ("gain frame", "offset of 20", "a shadow", "stretch of 1.", "a descan"):
        assert words in said
