"""Who shares the work: MPI ranks, and threads within each."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_FEWEST_THREADED_PIXELS = 128**2


def allowed_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class WorkerPool:
    """`workers` threads on each rank of the mpi4py communicator `comm`, or in a lone process."""

    def __init__(self, comm: Any = None, workers: int = 1) -> None:
        self.comm = comm if comm is not None and comm.size > 1 else None
        self.rank: int = self.comm.rank if self.comm else 0
        self.size: int = self.comm.size if self.comm else 1
        self.workers = workers
        self._threads = ThreadPoolExecutor(workers - 1) if workers > 1 else None

    def map(self, task: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        """Run `task` on this rank's threads. The outcomes keep the order of `items`."""
        if not self._threads:
            return [task(item) for item in items]
        waiting, outcomes = deque(enumerate(items)), {}

        def work() -> None:
            try:
                while True:
                    try:
                        number, item = waiting.popleft()
                    except IndexError:
                        return
                    outcomes[number] = task(item)
            finally:
                waiting.clear()  # After a failure, the other threads start nothing new.

        # The caller works too. Waking it for each outcome would cost more than a short task.
        # Its context holds NumPy's handling of floating-point errors.
        count = min(self.workers, len(waiting)) - 1
        helpers = [self._threads.submit(copy_context().run, work) for _ in range(count)]
        try:
            work()
        finally:
            wait(started := [helper for helper in helpers if not helper.cancel()])
        for helper in started:
            helper.result()
        return [outcomes[number] for number in range(len(outcomes))]

    def together(self, *tasks: Callable[[], Any]) -> list[Any]:
        """Run independent tasks on the threads. Ranks take them in turn, since they may talk."""
        return [task() for task in tasks] if self.comm else self.map(lambda task: task(), tasks)

    def for_frames(self, shape: tuple[int, ...]) -> "WorkerPool":
        """For NumPy's work on one frame at a time. On small ones, threads only trade the GIL."""
        return self if shape[-2] * shape[-1] >= _FEWEST_THREADED_PIXELS else WorkerPool(self.comm)

    def share(self, task: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Like `map`, for `items` that all ranks have. Each does some, and gets all outcomes."""
        parts = self.gather(self.map(task, items[self.rank :: self.size]))
        return [parts[number % self.size][number // self.size] for number in range(len(items))]

    def sum(self, array: NDArray) -> NDArray:
        """Add a contiguous `array` over all ranks, in place."""
        if self.comm:
            from mpi4py import MPI

            self.comm.Allreduce(MPI.IN_PLACE, array)
        return array

    def sum_part(self, array: NDArray, edges: Sequence[int]) -> None:
        """Like `sum`, but rank r gets only the rows from `edges[r]` to `edges[r + 1]`."""
        if self.comm:
            own = array[edges[self.rank] : edges[self.rank + 1]]
            self.comm.Reduce_scatter(array, sums := np.empty_like(own), _counts(array, edges))
            own[:] = sums

    def share_parts(self, array: NDArray, edges: Sequence[int]) -> None:
        """Give every rank the rows that each has of a contiguous `array`, as in `sum_part`."""
        if self.comm:
            from mpi4py import MPI

            self.comm.Allgatherv(MPI.IN_PLACE, [array, _counts(array, edges)])

    def exchange(
        self, sent: Iterable[tuple[int, NDArray]], received: Iterable[tuple[int, NDArray]]
    ) -> None:
        """Contiguous arrays, each with the other rank. Both must list them in the same order."""
        if self.comm:
            from mpi4py import MPI

            requests = [self.comm.Irecv(array, rank) for rank, array in received if array.size]
            requests += [self.comm.Isend(array, rank) for rank, array in sent if array.size]
            MPI.Request.Waitall(requests)

    def gather(self, item: Item) -> list[Item]:
        """Every rank's `item`, on every rank."""
        return self.comm.allgather(item) if self.comm else [item]


def _counts(array: NDArray, edges: Sequence[int]) -> list[int]:
    return [int(rows) * array[0].size for rows in np.diff(edges)]


def share_out(positions: NDArray, parts: int) -> list[NDArray[np.intp]]:
    """Split frames into compact tiles of equal count, so that few are near another's frames."""

    def split(frames: NDArray[np.intp], parts: int) -> list[NDArray[np.intp]]:
        if parts == 1 or len(frames) == 0:
            return [np.sort(frames)] * parts
        widest = np.ptp(positions[frames], axis=0).argmax()
        ranked = frames[np.argsort(positions[frames, widest], kind="stable")]
        cut = len(frames) * (parts // 2) // parts
        return split(ranked[:cut], parts // 2) + split(ranked[cut:], parts - parts // 2)

    return split(np.arange(len(positions)), parts)
