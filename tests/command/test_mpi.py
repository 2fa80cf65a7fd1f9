import os
import re
import signal
import subprocess

import numpy as np
import pytest

from ptypy_lorepie import load_result, metrics, reconstruct

COMMAND = ("-m", "ptypy_lorepie", "reconstruct")
# Only a hang takes this long.
PATIENCE_S = 300


def finished(process):
    out, err = process.communicate(timeout=PATIENCE_S)
    # Open MPI's mpiexec adds a box of its own.
    return process.returncode, out, re.sub(r"(?s)-{70,}\n.*?-{70,}\n", "", err)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_two_ranks_stop_on_a_signal_and_resume_to_the_same_bits(
    python, lorepie, scan, tmp_path, mpiexec
):
    keywords = {**scan.keywords, "iterations": 40}
    (tmp_path / "run.toml").write_text(scan.toml.replace("workers = 1\n", ""))
    arguments = [scan.path, "--settings", "run.toml", "--iterations", 40, "-o"]
    status, out, err = finished(python(*COMMAND, *arguments, "whole.ptyr", ranks=2))
    assert status == 0, err
    assert out.count("Overlap") == out.count("Wrote") == 1 and "2 MPI ranks with 1 worker" in out
    whole = load_result("whole.ptyr")
    serial = reconstruct(scan.path, progress=False, **keywords)
    assert metrics.compare(serial, whole).correlation > 0.9

    # Open MPI kills the ranks after the other two.
    open_mpi = "Open" in subprocess.check_output([mpiexec, "--version"], text=True)
    first, second = [signal.SIGUSR1] * 2 if open_mpi else (signal.SIGTERM, signal.SIGINT)
    # Saving after every sweep slows the run enough for the signal to find it unfinished.
    for number, flags in ((first, []), (second, ["--resume"])):
        process = python(*COMMAND, *arguments, "out.ptyr", "--checkpoint-every", 1, *flags, ranks=2)
        assert any(line.startswith("Sweep") for line in process.stdout)
        process.send_signal(number)
        status, out, err = finished(process)
        assert status == 128 + number and err.count("Add --resume") == 1
        assert "Traceback" not in err and "BAD TERMINATION" not in out

    alone = lorepie("reconstruct", *arguments, "out.ptyr", "--resume", "--workers", 1)
    assert "ranks was 2 and is now 1" in alone.err
    status, out, err = finished(python(*COMMAND, *arguments, "out.ptyr", "--resume", ranks=2))
    assert status == 0 and "Resuming after sweep" in out
    resumed = load_result("out.ptyr")
    assert np.array_equal(resumed.obj, whole.obj) and np.array_equal(resumed.probe, whole.probe)


def test_bad_input_on_every_rank_is_said_once(python):
    status, out, err = finished(python(*COMMAND, "scan.h5", "--energy", "300", ranks=3))
    assert (status, out, err.count("\n")) == (2, "", 1) and "has no unit" in err


FAILING = """
from contextlib import nullcontext
from mpi4py import MPI
from ptypy_lorepie.errors import InputError
from ptypy_lorepie.parallel.ranks import abort_on_uncaught, failing_together
comm = MPI.COMM_WORLD
abort_on_uncaught(comm)
with {guard}:
    if comm.rank in {failing}:
        raise {error}("the cause" + "!")
    {healthy}
print("went on")
"""
NESTED = "failing_together(comm), failing_together(comm)"


@pytest.mark.parametrize(
    ("guard", "failing", "error", "healthy"),
    [
        (NESTED, [0], "InputError", "comm.allreduce(1)"),
        (NESTED, [2], "InputError", "pass"),
        (NESTED, [0, 1, 2], "InputError", "pass"),
        ("nullcontext()", [1, 2], "KeyError", "comm.allreduce(1)"),
        ("nullcontext()", [0, 1, 2], "KeyError", "pass"),
    ],
)
def test_an_error_on_any_rank_ends_the_job_with_one_message(python, guard, failing, error, healthy):
    script = FAILING.format(guard=guard, failing=failing, error=error, healthy=healthy)
    status, out, err = finished(python("-c", script, ranks=3))
    assert status != 0 and "went on" not in out
    assert err.count("the cause!") == 1


FROM_PYTHON = """
import numpy as np
from mpi4py import MPI
from ptypy_lorepie import InputError, reconstruct
rank, keywords = MPI.COMM_WORLD.rank, {keywords!r} | dict(data={path!r}, progress=False)
try:
    reconstruct(**keywords, seed=rank)
except InputError as error:
    refusal = str(error)
own = reconstruct(**keywords, seed=rank, comm=MPI.COMM_SELF)
np.savez(f"{{rank}}.npz", shared=reconstruct(**keywords).obj, own=own.obj, refusal=refusal)
reconstruct(**keywords, denoiser=lambda patch: 1 / 0 if rank == 1 else patch)
"""


def test_reconstruct_on_two_ranks(python, scan, saved, tmp_path):
    script = FROM_PYTHON.format(keywords=scan.keywords, path=str(scan.path))
    status, _, err = finished(python("-c", script, ranks=2))
    assert status == 1 and "rank 1 of 2" in err and err.count("ZeroDivisionError") == 1
    first, second = (dict(np.load(tmp_path / f"{rank}.npz")) for rank in (0, 1))
    assert np.array_equal(first["shared"], second["shared"])
    assert np.array_equal(first["own"], saved.result.obj)
    assert not np.array_equal(second["own"], first["own"])
    assert "different data, outputs or settings" in str(second["refusal"])


def test_without_mpi4py_the_ranks_do_not_race(python, scan, tmp_path):
    script = "import sys; sys.modules['mpi4py'] = None; import ptypy_lorepie.__main__"
    process = python("-c", script, "reconstruct", *scan.arguments, "-o", "out.ptyr", ranks=3)
    status, _, err = finished(process)
    assert status == 2 and err.count("error:") == 1 and "3 MPI ranks" in err and "[mpi]" in err
    assert not any(tmp_path.iterdir())
