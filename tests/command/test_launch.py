"""Launchers, task farms and the Slurm template. CI runs this file with each MPI library."""

import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ptypy_lorepie import launch, load_result
from ptypy_lorepie.output.checkpoint import read_checkpoint

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell and signals")

TEMPLATES = Path(__file__).parents[2] / "templates"
# Only a hang takes this long.
PATIENCE_S = 300
SRUN = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
SHELL = SRUN | {"SLURM_PTY_PORT": "40000"}
PMI = {"PMI_SIZE": "4", "PMI_RANK": "0"}


@pytest.mark.parametrize(
    ("variables", "terminal", "expected"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "3"}, False, (4, 3)),
        ({"SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "2"}, False, (8, 2)),
        ({"SLURM_NTASKS": "8", "SLURM_PROCID": "0"}, False, (1, 0)),
        (PMI | {"LOREPIE_NO_MPI": "1"}, False, (1, 0)),
        (PMI | {"LOREPIE_NO_MPI": "0"}, False, (4, 0)),
        # In the shell of srun --pty, also with --mpi=pmi2.
        (SHELL, False, (1, 0)),
        (SHELL | PMI | {"SLURM_TASK_PID": "1"}, True, (1, 0)),
        # In a batch job that was submitted from that shell, and in a step of that job.
        (SHELL | {"SLURM_TASK_PID": "1", "SLURM_NTASKS": "16"}, False, (1, 0)),
        (SHELL | {"SLURM_TASK_PID": "1", "SLURM_NTASKS": "4"}, False, (4, 0)),
        # Started from that shell: by mpiexec, by srun, and by srun through a script.
        (SHELL | PMI | {"MPI_LOCALNRANKS": "4"}, True, (4, 0)),
        (SHELL | {"SLURM_PROCID": "3"}, False, (4, 3)),
        (SHELL | {"SLURM_TASK_PID": str(os.getpid())}, True, (4, 0)),
        (SHELL | {"SLURM_TASK_PID": "1"}, False, (4, 0)),
    ],
)
def test_a_task_is_told_from_a_command_in_a_shell(monkeypatch, variables, terminal, expected):
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(launch, "_has_terminal", lambda: terminal)
    monkeypatch.setattr(launch, "_in_batch_step", lambda: False)
    assert launch.launched() == expected


def test_a_batch_script_is_no_task_whatever_it_has_inherited(monkeypatch):
    monkeypatch.setattr(launch, "_in_batch_step", lambda: True)
    monkeypatch.setattr(os, "environ", SRUN | {"SLURM_NTASKS": "4"})
    assert launch.launched() == (1, 0)
    monkeypatch.setattr(os, "environ", SRUN | PMI | {"MPI_LOCALNRANKS": "4"})
    assert launch.launched() == (4, 0)


@pytest.mark.parametrize("rank", ["0", "2"])
def test_a_task_without_mpi_fails_and_names_the_way_out(python, rank):
    script = "import sys; sys.modules['mpi4py'] = None; import ptypy_lorepie.__main__"
    task = python(
        "-c", script, "inspect", "scan.h5", env=os.environ | SRUN | {"SLURM_PROCID": rank}
    )
    err = task.communicate(timeout=PATIENCE_S)[1]
    assert task.returncode == 2 and "--no-mpi" in err and "LOREPIE_NO_MPI=1" in err


@pytest.mark.parametrize("words", ["--version", "study --help", "--no-mpi", ""])
def test_help_and_version_answer_in_any_task(lorepie, words):
    os.environ.update(SRUN, SLURM_PROCID="2")
    ran = lorepie(*words.split())
    assert ran.status == 0 and "lorepie" in ran.out


def test_a_farm_is_refused_until_it_opts_out(mpiexec, scan, simulation, tmp_path):
    """The jobs differ only in their folders."""
    for task, frames in enumerate([simulation.frames, simulation.frames[:7]]):
        (tmp_path / str(task)).mkdir()
        np.save(tmp_path / str(task) / "scan.npy", frames)
    words = [sys.executable, "-m", "ptypy_lorepie", "reconstruct", "scan.npy", "-o", "out.ptyr"]
    job = shlex.join([*words, *map(str, scan.arguments[1:])])

    def farm(flag):
        line = f"cd ${{PMI_RANK:-$OMPI_COMM_WORLD_RANK}} && exec {job} {flag}"
        command = [mpiexec, "-n", "2", "sh", "-c", line]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE_S
        )

    refused = farm("")
    assert refused.returncode == 2 and refused.stderr.count("--no-mpi") == 1
    done = farm("--no-mpi")
    assert done.returncode == 0, done.stderr
    assert [len(load_result(tmp_path / task / "out.ptyr").positions) for task in "01"] == [64, 56]


def test_ptypy_stays_alone_after_the_opt_out(python):
    pytest.importorskip("ptypy", reason="Ptypy is not installed")
    script = "import ptypy_lorepie, ptypy, sys; sys.exit('mpi4py.MPI' in sys.modules)"
    task = python("-c", script, env=os.environ | SRUN | {"LOREPIE_NO_MPI": "1"})
    assert (task.communicate(timeout=PATIENCE_S), task.returncode)[1] == 0


@pytest.fixture
def slurm_job(tmp_path):
    """Slurm is not at hand, so shell lines stand in for its commands and for `lorepie`."""

    def start(words, variables, **lines):
        for name, line in (lines | {"scontrol": 'echo scontrol "$@"'}).items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
            (tmp_path / name).chmod(0o755)
        path = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
        return subprocess.Popen(
            ["bash", TEMPLATES / "cluster.slurm", *map(str, words)],
            cwd=tmp_path,
            env=os.environ | {"PATH": path, "SLURM_JOB_ID": "7"} | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    return start


def test_the_slurm_job_saves_and_requeues(slurm_job, mpiexec, scan, tmp_path):
    with slurm_job(
        [*scan.arguments, "-o", "out.ptyr", "--iterations", 5000],
        {},
        srun=f'exec {shlex.quote(mpiexec)} -n 2 "$@"',
        lorepie=f'exec {shlex.quote(sys.executable)} -m ptypy_lorepie "$@"',
    ) as shell:
        assert any(line.startswith("Reading") for line in shell.stdout)
        shell.send_signal(signal.SIGUSR1)
        said = shell.stdout.read()
    assert shell.returncode == 128 + signal.SIGUSR1 and said.count("Add --resume") == 1, said
    assert "scontrol requeue 7" in said
    assert read_checkpoint(tmp_path / "out.checkpoint").identity["settings"]["ranks"] == 2


@pytest.mark.parametrize(
    ("restarts", "stopped", "requeued"), [(1, True, True), (10, True, False), (1, False, False)]
)
def test_a_requeued_job_resumes_but_not_for_ever(slurm_job, restarts, stopped, requeued):
    status = 128 + signal.SIGUSR1 if stopped else 2
    variables = {"SLURM_RESTART_COUNT": str(restarts)}
    with slurm_job(["scan.h5"], variables, srun=f'echo "$@"; exit {status}') as shell:
        said = shell.stdout.read()
    assert said.startswith("lorepie reconstruct scan.h5 --resume\n")
    assert (shell.returncode, "requeue" in said) == (status, requeued)
