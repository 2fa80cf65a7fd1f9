"""Find the MPI job that this process belongs to, and end it as one. Imports nothing heavy."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import DivergenceError, InputError
from ..findings import listed
from ..launch import OPT_OUT, is_alone, launched

_WAIT_FOR_OTHERS_S = 2.0
_WAIT_FOR_ABORT_S = 5.0
# Near the highest tag that every MPI allows, and so far from Ptypy's.
_TAG = 32749
_ECHO = "_reported_by_another_rank"


def world() -> Any:
    """The communicator of all ranks, or None in a lone process, where MPI is left unloaded."""
    if is_alone():
        return None
    size, _ = launched()
    if size == 1 and "PMIX_RANK" not in os.environ and "mpi4py.MPI" not in sys.modules:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        if size == 1:
            return None
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"This was started as {size} MPI ranks, but mpi4py cannot be loaded ({cause}). In the "
            'ptypy-lorepie checkout, run: pip install ".[mpi]". Or start it without mpiexec, and '
            f"it uses every core. {OPT_OUT}"
        ) from None
    found = MPI.COMM_WORLD.size if MPI.Is_initialized() and not MPI.Is_finalized() else 1
    if found == 1 and size > 1:
        raise InputError(
            f"This was started as {size} MPI ranks, but mpi4py sees only one. Use the mpiexec of "
            "the MPI library that mpi4py loads (with srun, try --mpi=pmix or --mpi=pmi2). "
            + OPT_OUT
        )
    return MPI.COMM_WORLD if found > 1 else None


def describe(error: BaseException) -> tuple[str, int]:
    """The message and the exit status for `error`. Only a fault of the code gets a traceback."""
    if isinstance(error, InputError | DivergenceError):
        return f"error: {error}", 2 if isinstance(error, InputError) else 1
    if isinstance(error, MemoryError):
        return (
            f"error: The memory ran out. Use {listed('bin', 'every', last='or')}, or more ranks.",
            1,
        )
    if isinstance(error, KeyboardInterrupt):
        return str(error) or "Interrupted.", 130
    if isinstance(error, SystemExit):
        if isinstance(error.code, str):
            return error.code, 1
        return getattr(error, "message", ""), error.code or 0
    return "".join(traceback.format_exception(error)).rstrip(), 1


def is_echo(error: BaseException) -> bool:
    """Whether another rank reports this failure, so that this one should keep quiet."""
    return getattr(error, _ECHO, False)


@contextmanager
def failing_together(comm: Any) -> Iterator[None]:
    """Keep an error on any rank of `comm` from leaving the others waiting for ever.

    Every rank must enter. If all of them fail, each raises its error, and an uncaught one is
    printed once. If only some fail, one of those prints its error and aborts the job.
    """
    if comm is None or comm.size == 1:
        yield
        return
    channel = comm.Dup()
    try:
        yield
        # A rank that is through must not run on while another may yet fail.
        channel.Barrier()
    except BaseException as error:
        _settle(channel, error)
        sys.excepthook = _without_echoes(sys.excepthook)
        channel.Free()
        raise
    channel.Free()


def abort_on_uncaught(comm: Any) -> None:
    """From now on, an error that ends the script on any rank ends the job and is printed once.

    No other rank need take part in this call. `sys.exit` passes no hook, and so is not covered.
    """
    if comm is None or comm.size == 1:
        return
    earlier = _without_echoes(sys.excepthook)

    def hook(kind: type, error: BaseException, trace: Any) -> None:
        from mpi4py import MPI

        if not hasattr(error, _ECHO) and not MPI.Is_finalized():
            _settle(comm, error)
        earlier(kind, error, trace)

    sys.excepthook = hook


def _settle(channel: Any, error: BaseException) -> None:
    """Return only if every rank has failed. Then all but one of the errors are echoes."""
    speaks, all_failed = True, False
    try:
        speaks, all_failed = _confer(channel)
    finally:
        if not all_failed:
            _abort(channel, error, speaks)
    setattr(error, _ECHO, not speaks)


def _confer(channel: Any) -> tuple[bool, bool]:
    """Agree on who speaks: the first to fail, or the lowest of those that fail at once.

    The healthy ranks may be stuck in a collective call, so nothing here waits for them.
    """
    bids: dict[int, bool] = {}

    def listen() -> None:
        while (message := channel.improbe(tag=_TAG)) is not None:
            rank, bid = message.recv()
            bids[rank] = bid

    # A probe may need a few turns of MPI's progress engine to see what has arrived.
    for _ in range(10):
        listen()
    bids[channel.rank] = not bids
    others = (rank for rank in range(channel.size) if rank != channel.rank)
    pending = [channel.isend((channel.rank, bids[channel.rank]), rank, _TAG) for rank in others]
    deadline = time.monotonic() + _WAIT_FOR_OTHERS_S
    while (pending or len(bids) < channel.size) and time.monotonic() < deadline:
        listen()
        pending = [request for request in pending if not request.Test()]
        time.sleep(0.005)
    speaker = min((rank for rank, bid in bids.items() if bid), default=None)
    return speaker == channel.rank, len(bids) == channel.size


def _abort(comm: Any, error: BaseException, speaks: bool) -> None:
    message, status = describe(error)
    try:
        if not speaks:
            time.sleep(_WAIT_FOR_ABORT_S)
        sys.stdout.flush()
        print(f"\nrank {comm.rank} of {comm.size}: {message}", file=sys.stderr, flush=True)
        # The launcher drops output that it has not passed on when the abort arrives.
        time.sleep(0.3)
        # MPI would add lines of its own, which bury the message.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    finally:
        comm.Abort(status or 1)


def _without_echoes(hook: Callable) -> Callable:
    def quiet(kind: type, error: BaseException, trace: Any) -> None:
        if not is_echo(error):
            hook(kind, error, trace)

    return quiet
