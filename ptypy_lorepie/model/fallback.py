"""The kernels rest on Numba's internals. Where they cannot be had, the run goes on in NumPy."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Outcome = TypeVar("Outcome")

_given_up = threading.Lock()
"""Taken for good by the first thread that meets a failure, which alone reports it."""
_audience: list[Callable[[str], object]] = []


class KernelError(Exception):
    """A kernel could not be imported or compiled, and has not run."""


def on_compiling(say: Callable[[str], object]) -> None:
    """Have `say` explain the next compilation's pause, in place of whoever asked before."""
    _audience[:] = [say]


def announce_compiling() -> None:
    """Once, though a run compiles several kernels."""
    while _audience:
        _audience.pop()("Compiling the kernels, which takes about half a minute on a first run.")


@contextmanager
def loading() -> Iterator[None]:
    """Around the import or the compilation of kernels."""
    try:
        yield
    except KernelError:
        raise
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        raise KernelError(f"{type(error).__name__}: {first_line}") from error


def with_fallback(compiled: Callable[[], Outcome], plain: Callable[[], Outcome]) -> Outcome:
    """What `compiled` returns, or, once any kernel has failed, what `plain` does."""
    if not _given_up.locked():
        try:
            return compiled()
        except KernelError as error:
            if _given_up.acquire(blocking=False):
                logging.getLogger("ptypy_lorepie").warning(
                    f"Warning: The compiled kernels are not available ({error}). The run goes on "
                    "in NumPy, several times more slowly. Reinstalling Numba may help."
                )
    return plain()
