"""What a launcher, such as mpiexec or srun, says of this process. Loads no MPI."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

NO_MPI = "LOREPIE_NO_MPI"
OPT_OUT = f"For a separate job on each task, add --no-mpi or set {NO_MPI}=1."
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""Workers and ranks already fill the cores, so BLAS threads would oversubscribe them."""

# Each launcher's (size, rank). SLURM_NTASKS will not do: a batch script's own shell has it too.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# Of Open MPI, of MPICH and Intel MPI, and of MVAPICH. Slurm sets PMI_SIZE too, but none of these.
_ONLY_FROM_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE")


def launched() -> tuple[int, int]:
    """The job's size and this process's rank."""
    if is_alone():
        return 1, 0
    for names in _LAUNCHERS:
        size, rank = (os.environ.get(name, "") for name in names)
        if size.isdecimal() and rank.isdecimal():
            return int(size), int(rank)
    return 1, 0


def is_alone() -> bool:
    """Whether this process does a job of its own, whatever else the environment says."""
    opted_out = os.environ.get(NO_MPI, "").lower() not in ("", "0", "false", "no", "off")
    return opted_out or _in_slurm_shell()


def _in_slurm_shell() -> bool:
    """The shell of `srun -n 4 --pty bash` is task 0 of 4, and its commands inherit that.

    So does a batch job that is submitted from there. The tasks of a further srun or mpiexec
    inherit SLURM_PTY_PORT too, but not the terminal, and srun counts its tasks anew.
    """
    variables = os.environ
    tasks = variables.get("SLURM_STEP_NUM_TASKS")
    if tasks is None or variables.get("SLURM_PROCID", "0") != "0":
        return False
    if any(name in variables for name in _ONLY_FROM_MPIEXEC):
        return False
    if _in_batch_step():
        return True
    if "SLURM_PTY_PORT" not in variables:
        return False
    task = variables.get("SLURM_TASK_PID")
    if task is None or variables.get("SLURM_NTASKS", tasks) != tasks:
        return True
    return task != str(os.getpid()) and _has_terminal()


def _in_batch_step() -> bool:
    """Slurm names a process's control group after its step, whatever it has inherited."""
    try:
        return b"/step_batch" in Path("/proc/self/cgroup").read_bytes()
    except OSError:
        return False


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


@contextmanager
def mpi_hidden_if_alone() -> Iterator[None]:
    """Wrap `import ptypy`, which would join the launcher's other tasks or wait for them."""
    if not is_alone() or "mpi4py" in sys.modules:
        yield
        return
    sys.modules["mpi4py"] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules["mpi4py"]
