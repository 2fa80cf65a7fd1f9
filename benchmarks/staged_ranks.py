"""Many ranks on one core: the solver's own code runs for each in turn, and a network is modelled.

Between two messages every rank waits for the slowest. So the modelled time is the sum, over those
stretches, of the most processor time that any rank took, plus each message's time on the network.
That counts all repeated work and all imbalance. It leaves out that ranks share a node's memory.
"""

import math
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.solver.trial import Outcome

# Before Python 3.12 a cached property has one lock for all objects, and this one waits for ranks.
vars(Outcome)["validation"].lock = nullcontext()

NETWORK_BYTES_PER_S, NETWORK_LATENCY_S = 10e9, 5e-6
Delivery = Callable[[list], tuple[float, float]]
"""It moves what the ranks have posted, and returns the busiest one's bytes and messages."""


class Stage:
    """Each rank is a thread, and only one runs at a time."""

    def __init__(self, size: int) -> None:
        self.size, self.tally = size, Counter()
        self._turn, self._barrier = threading.Lock(), threading.Barrier(size, self._deliver)
        self._began, self._spent, self._posted = [0.0] * size, [0.0] * size, [None] * size
        self._threads = ThreadPoolExecutor(size)

    def play(self, part: Callable[[WorkerPool], Any]) -> Counter:
        """Let each rank do its `part`. Return the modelled seconds, and what they are made of."""

        def act(rank: int) -> None:
            self._enter(rank)
            try:
                part(_Pool(_Communicator(self, rank)))
                self.meet(rank, None, lambda _: (0, 0))
            except BaseException:
                self._barrier.abort()
                raise
            finally:
                self._turn.release()

        self.tally = Counter()
        list(self._threads.map(act, range(self.size)))
        return self.tally

    def meet(self, rank: int, posted: Any, delivery: Delivery) -> None:
        self._spent[rank] = time.thread_time() - self._began[rank]
        self._posted[rank], self._delivery = posted, delivery
        self._turn.release()
        try:
            self._barrier.wait()
        finally:
            self._enter(rank)

    def _enter(self, rank: int) -> None:
        self._turn.acquire()
        self._began[rank] = time.thread_time()

    def _deliver(self) -> None:
        sent, messages = self._delivery(self._posted)
        network = sent / NETWORK_BYTES_PER_S + messages * NETWORK_LATENCY_S
        self.tally.update(seconds=max(self._spent) + network, network=network, sent=sent)


class _Communicator:
    """A reduce-scatter or an all-gather passes the whole array once, and an all-reduce twice."""

    def __init__(self, stage: Stage, rank: int) -> None:
        self.stage, self.rank, self.size = stage, rank, stage.size
        self._steps = math.ceil(math.log2(stage.size))

    def Allreduce(self, _: Any, array: NDArray) -> None:
        def deliver(arrays: list) -> tuple[float, float]:
            total = sum(arrays)
            for each in arrays:
                each[:] = total
            return 2 * array.nbytes, 2 * self._steps

        self.stage.meet(self.rank, array, deliver)

    def Reduce_scatter(self, array: NDArray, own: NDArray, counts: list[int]) -> None:
        def deliver(posted: list) -> tuple[float, float]:
            arrays, targets = zip(*posted, strict=True)
            parts = np.split(sum(arrays), np.cumsum(counts)[:-1])
            for target, part in zip(targets, parts, strict=True):
                target[:] = part
            return array.nbytes, self._steps

        self.stage.meet(self.rank, (array, own), deliver)

    def Allgatherv(self, _: Any, message: list) -> None:
        array, counts = message

        def deliver(arrays: list) -> tuple[float, float]:
            ends = zip(arrays, np.cumsum(counts), counts, strict=True)
            whole = np.concatenate([each[end - count : end] for each, end, count in ends])
            for each in arrays:
                each[:] = whole
            return array.nbytes, self._steps

        self.stage.meet(self.rank, array, deliver)


class _Pool(WorkerPool):
    def exchange(self, sent: Iterable, received: Iterable) -> None:
        def deliver(posted: list) -> tuple[float, float]:
            queues = defaultdict(deque)
            for sender, (outgoing, _) in enumerate(posted):
                for rank, array in outgoing:
                    queues[sender, rank].append(array)
            for receiver, (_, incoming) in enumerate(posted):
                for rank, array in incoming:
                    array[...] = queues[rank, receiver].popleft()
            lists = [each for both in posted for each in both]
            return max(sum(a.nbytes for _, a in each) for each in lists), max(map(len, lists))

        if self.comm:
            lists = [[pair for pair in each if pair[1].size] for each in (sent, received)]
            self.comm.stage.meet(self.rank, lists, deliver)
