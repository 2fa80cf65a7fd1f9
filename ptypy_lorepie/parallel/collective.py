"""Steps after which every rank goes on, or every rank stops with the same message."""

import platform
import time
from collections.abc import Callable
from typing import TypeVar, cast

from ..errors import InputError
from ..findings import Finding, carried, kept_on_error
from .pool import WorkerPool, allowed_cores

Outcome = TypeVar("Outcome")
_MOST_BORROWED = 8
_NAP_S = 0.002


def on_each_rank(pool: WorkerPool, task: Callable[[], Outcome]) -> Outcome:
    """This rank's outcome. Bad input that one rank meets is raised on all."""
    try:
        outcome = task()
    except InputError as error:
        pool.gather((str(error), carried(error)))
        raise
    nothing: list[Finding] = []
    for message, said in pool.gather(("", nothing)):
        if message:
            with kept_on_error(said):
                raise InputError(message)
    return outcome


def on_first_rank(pool: WorkerPool, task: Callable[[], Outcome]) -> Outcome:
    """The first rank's outcome, so that all hold the same bits whatever their processors."""
    outcome = on_each_rank(pool, task if pool.rank == 0 else lambda: None)
    return cast(Outcome, pool.gather(outcome)[0])


def on_first_node(pool: WorkerPool, task: Callable[[WorkerPool], Outcome]) -> Outcome:
    """Like `on_first_rank`, for a long task. It gets threads for the cores of the idle ranks."""
    if (comm := pool.comm) is None:
        return task(pool)
    nodes = pool.gather(platform.node())
    workers = min(allowed_cores(), pool.workers * nodes.count(nodes[0]), _MOST_BORROWED)

    def work_or_sleep() -> Outcome | None:
        try:
            return None if pool.rank else task(WorkerPool(None, max(workers, pool.workers)))
        finally:
            # A rank that waits inside MPI keeps its core busy.
            done = comm.Ibarrier()
            while not done.Test():
                time.sleep(_NAP_S)

    return cast(Outcome, pool.gather(on_each_rank(pool, work_or_sleep))[0])
