"""Who shares the work: MPI ranks, and threads within each."""

import os
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from itertools import pairwise
from typing import Any, TypeVar, cast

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

    largest_message = 2**30
    """In bytes. Before its version 4, MPI counts in 32 bits, so anything larger goes in pieces."""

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

            for piece in self._pieces(array):
                self.comm.Allreduce(MPI.IN_PLACE, piece)
        return array

    def sum_part(self, array: NDArray, edges: Sequence[int]) -> None:
        """Like `sum`, but rank r gets only the rows from `edges[r]` to `edges[r + 1]`."""
        if self.comm:
            for piece, ends in self._parted(array, edges):
                own = piece[ends[self.rank] : ends[self.rank + 1]]
                self.comm.Reduce_scatter(piece, sums := np.empty_like(own), np.diff(ends).tolist())
                own[:] = sums

    def share_parts(self, array: NDArray, edges: Sequence[int]) -> None:
        """Give every rank the rows that each has of a contiguous `array`, as in `sum_part`."""
        if self.comm:
            from mpi4py import MPI

            for piece, ends in self._parted(array, edges):
                self.comm.Allgatherv(MPI.IN_PLACE, [piece, np.diff(ends).tolist()])

    def exchange(
        self, sent: Iterable[tuple[int, NDArray]], received: Iterable[tuple[int, NDArray]]
    ) -> None:
        """Contiguous arrays, each with the other rank. Both must list them in the same order."""
        if self.comm:
            from mpi4py import MPI

            requests = [
                start(piece, rank)
                for start, arrays in ((self.comm.Irecv, received), (self.comm.Isend, sent))
                for rank, array in arrays
                for piece in self._pieces(array)
            ]
            MPI.Request.Waitall(requests)

    def gather(self, item: Item) -> list[Item]:
        """Every rank's `item`, on every rank."""
        if not self.comm:
            return [item]
        own, sizes = _pickled(item), np.zeros(self.size + 1, np.int64)
        sizes[self.rank + 1] = len(own)
        edges = self.sum(sizes).cumsum().tolist()
        whole = np.empty(edges[-1], np.uint8)
        whole[edges[self.rank] : edges[self.rank + 1]] = own
        del own
        self.share_parts(whole, edges)
        return [pickle.loads(whole[first:last].data) for first, last in pairwise(edges)]

    def deal(self, items: Sequence[Item]) -> list[Item]:
        """Give each rank one of `items`. Return those that the ranks have given to this one."""
        if not self.comm:
            return list(items)
        sent = [_pickled(item) for item in items]
        sizes = self.gather([len(each) for each in sent])
        received = [np.empty(theirs[self.rank], np.uint8) for theirs in sizes]
        self.exchange(enumerate(sent), enumerate(received))
        return [pickle.loads(each.data) for each in received]

    def _pieces(self, array: NDArray) -> list[NDArray]:
        """Flat views. Unlike `ravel`, MPI's buffer refuses an array that it would have to copy."""
        from mpi4py import MPI

        flat = np.frombuffer(cast(bytes, MPI.buffer(array)), array.dtype)
        size = self.largest_message // array.itemsize
        return [flat[first : first + size] for first in range(0, len(flat), size)]

    def _parted(self, array: NDArray, edges: Sequence[int]) -> Iterator[tuple[NDArray, NDArray]]:
        """Each piece, and where in it the ranks' rows begin and end."""
        ends = np.multiply(edges, array[:1].size)
        for piece in self._pieces(array):
            yield piece, ends.clip(0, len(piece))
            ends -= len(piece)


def _pickled(item: object) -> NDArray[np.uint8]:
    return np.frombuffer(pickle.dumps(item, pickle.HIGHEST_PROTOCOL), np.uint8)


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
