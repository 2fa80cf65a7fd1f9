"""Steps after which every rank goes on, or every rank stops with the same message."""

from collections.abc import Callable
from typing import TypeVar, cast

from ..errors import InputError
from ..messages import Messages, said_before
from .pool import WorkerPool

Outcome = TypeVar("Outcome")


def on_each_rank(pool: WorkerPool, task: Callable[[], Outcome]) -> Outcome:
    """This rank's outcome. Bad input that one rank meets is raised on all."""
    try:
        outcome = task()
    except InputError as error:
        pool.gather((str(error), said_before(error)))
        raise
    for message, said in pool.gather(("", Messages())):
        if message:
            with said.kept_on_error():
                raise InputError(message)
    return outcome


def on_first_rank(pool: WorkerPool, task: Callable[[], Outcome]) -> Outcome:
    """The first rank's outcome, so that all hold the same bits whatever their processors."""
    outcome = on_each_rank(pool, task if pool.rank == 0 else lambda: None)
    return cast(Outcome, pool.gather(outcome)[0])
