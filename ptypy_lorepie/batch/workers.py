"""The processes and ranks that take whole scans, as many at once as memory allows."""

import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, NamedTuple

import psutil

from ..errors import DivergenceError, InputError, NoRoom
from ..launch import ONE_THREAD
from ..parallel.memory import Room, keep_freed_memory
from ..parallel.pool import WorkerPool, allowed_cores
from ..pipeline import signals

# Otherwise loky would take the compiled kernels for a leak, and start the worker anew.
_VARIABLES = ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_NOTICE_S = 0.5


class Failure(NamedTuple):
    reason: str
    may_be_crowded: bool = False
    """Whether the task might succeed with the memory to itself."""


class Stopped:
    """In place of the answer of a task that a signal has ended."""


def attempt(module: str, function: str, *arguments: Any) -> Any:
    """A task goes by its name, so that only the workers load the solver."""
    try:
        return getattr(import_module(f".{module}", __package__), function)(*arguments)
    except (KeyboardInterrupt, signals.Terminated):
        return Stopped()
    except NoRoom as error:
        return Failure(str(error), may_be_crowded=True)
    except MemoryError:
        return Failure("The memory ran out. Use --bin or --every.", may_be_crowded=True)
    except (InputError, DivergenceError) as error:
        return Failure(str(error))
    except Exception as error:
        return Failure(f"The program failed on this scan ({type(error).__name__}: {error}).")


class _Process:
    """A pool of one, so that a crash costs no other scan."""

    def __init__(self) -> None:
        self._executor: Any = None
        self._pid: Future = Future()

    def submit(self, *call: Any) -> Future:
        from loky import BrokenProcessPool, ProcessPoolExecutor

        if self._executor is not None:
            with suppress(BrokenProcessPool):
                return self._executor.submit(*call)
            self.close()
        self._executor = ProcessPoolExecutor(
            1, initializer=_serve, initargs=(os.getpid(),), env=_VARIABLES
        )
        self._pid = self._executor.submit(os.getpid)
        return self._executor.submit(*call)

    def stop(self) -> None:
        """A run that is sweeping saves a checkpoint first."""
        with suppress(Exception):
            os.kill(self._pid.result(timeout=0), signal.SIGTERM)

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """A worker must not outlive a batch that was killed, and write beside the next one."""

    def end_with_parent() -> None:
        pause = threading.Event()
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                pause.wait(_NOTICE_S)
        os._exit(1)

    # The whole group gets a terminal's Ctrl-C or hang-up, but it is for the batch to answer.
    for number in (signal.SIGINT, *signals.HANG_UP):
        signal.signal(number, signal.SIG_IGN)
    keep_freed_memory()
    threading.Thread(target=end_with_parent, daemon=True).start()


@dataclass
class Workers:
    places: list[Any]
    """Each has a `submit`, and takes one task at a time."""
    cores: int
    """Those that the places share."""
    room: float
    """The free bytes of a node."""
    share: float = 0.0
    """Under MPI, a rank's part of them."""
    threads: int | None = None
    """For each task, if that is fixed."""
    running: dict[Future, tuple[Any, Any, float, int]] = field(default_factory=dict)
    """Each task's place, key, bytes and threads."""

    def threads_for(self, needs: float, waiting: int) -> int:
        """For the first of so many `waiting` tasks, if it can start now. Otherwise 0."""
        held = [each[2] for each in self.running.values()]
        if len(held) == len(self.places):
            return 0
        free = self.room - sum(held)
        if held and needs > free and max(needs, *held) > self.share:
            return 0
        cores = self.cores - sum(each[3] for each in self.running.values())
        return self.threads or max(cores // max(int(min(waiting, free / needs)), 1), 1)

    def start(self, key: Any, needs: float, threads: int, *task: Any) -> None:
        free = list(self.places)
        for place, *_ in self.running.values():
            free.remove(place)
        self.running[free[0].submit(attempt, *task)] = free[0], key, needs, threads

    def finished(self, timeout: float) -> Iterator[tuple[Any, Any]]:
        """The key and the answer of each task that ends within the `timeout`."""
        if not self.running:
            threading.Event().wait(timeout)
        for future in wait(self.running, timeout, FIRST_COMPLETED).done:
            key = self.running.pop(future)[1]
            if future.exception() is None:
                yield key, future.result()
            else:
                reason = "Its process ended with no message, as when the memory runs out."
                yield key, Failure(reason, may_be_crowded=True)

    def stop(self) -> None:
        """Ranks get their signals from the launcher."""
        for place, *_ in self.running.values():
            if isinstance(place, _Process):
                place.stop()


@contextmanager
def workers_of(comm: Any, cores: int | None) -> Iterator[Workers | None]:
    """Every rank enters. All but the first serve it until it leaves, and then get None."""
    pool = WorkerPool(comm)
    room = Room.measure(pool)
    if pool.size == 1:
        count = cores or allowed_cores()
        with ExitStack() as stack:
            processes = [_Process() for _ in range(count)]
            for each in processes:
                stack.callback(each.close)
            yield Workers(processes, count, room.bytes)
        return
    from mpi4py.futures import MPICommExecutor

    rooms = pool.gather((room.bytes * room.ranks_on_node, room.bytes))
    node, share = map(min, zip(*rooms, strict=True))
    with MPICommExecutor(comm) as ranks, ThreadPoolExecutor(1) as own:
        # The first rank mostly waits, so it takes scans too.
        places = [*[ranks] * (pool.size - 1), own]
        yield None if ranks is None else Workers(places, pool.size, node, share, cores or 1)
