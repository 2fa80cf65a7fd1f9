"""Ctrl-C, SIGTERM, SIGHUP and SIGUSR1, held back until the run stands where it can be saved."""

import _thread
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from traceback import walk_stack
from types import FrameType
from typing import Any

HANG_UP = (signal.SIGHUP,) if sys.platform != "win32" else ()
"""The terminal or the SSH connection has closed."""
ENDING = (signal.SIGINT, signal.SIGTERM, *HANG_UP)
WARNING = (signal.SIGUSR1,) if sys.platform != "win32" else ()
"""A scheduler's notice of the time limit. Unlike SIGTERM, every mpiexec only passes it on."""

# A launcher and a terminal may both pass on one Ctrl-C; that must not count as a second.
_SAME_PRESS_S = 1.0
_TRY_AGAIN_S = 0.01


class Terminated(SystemExit):
    """A signal, as the exception that ends a script quietly with the shell's usual status."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(128 + number)
        self.message = message


def stop_error(number: int, message: str) -> BaseException:
    return KeyboardInterrupt(message) if number == signal.SIGINT else Terminated(number, message)


class StopRequest:
    """Remembers the first signal. A second Ctrl-C does not wait."""

    def __init__(self) -> None:
        self.number = 0
        self.on_request: Callable[[], None] = lambda: None
        self._since = 0.0

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if not self.number:
            self.number, self._since = number, time.monotonic()
            self.on_request()
        elif number == signal.SIGINT and time.monotonic() - self._since > _SAME_PRESS_S:
            raise KeyboardInterrupt("Interrupted without a new checkpoint.")

    def agreed(self, pool: Any) -> int:
        """The signal that any rank has had, or 0. It may reach only one, or each at its time."""
        return min(filter(None, pool.gather(int(self.number))), default=0)


@contextmanager
def stop_request() -> Iterator[StopRequest]:
    """Remember SIGUSR1, unless the program has its own use for it. Nested, they share a request."""
    handlers = {number: signal.getsignal(number) for number in WARNING}
    outer = (each for each in handlers.values() if isinstance(each, StopRequest))
    request = next(outer, None) or StopRequest()
    free = [n for n, each in handlers.items() if each in (signal.SIG_DFL, request)]
    with handled_by(request, free):
        yield request


class _StopAtOnce:
    """Python drops an exception in a finaliser or a callback, so the signal is then sent again."""

    def __init__(self) -> None:
        self.again: threading.Timer | None = None
        self._raised: tuple[BaseException | None, int] = None, 0
        self._since = -math.inf
        self._usual_hook = sys.unraisablehook

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if time.monotonic() - self._since <= _SAME_PRESS_S:
            return
        modules = (each.f_globals.get("__name__") or "" for each, _ in walk_stack(frame))
        if frame and any(name.startswith("llvmlite.binding") for name in modules):
            # LLVM would go on from a callback that broke off, with half of its work done.
            self._send_again(number)
            return
        self._since = time.monotonic()
        error = stop_error(number, "Interrupted." if number == signal.SIGINT else "Terminated.")
        self._raised = error, number
        raise error

    def on_dropped(self, dropped: Any) -> None:
        error, number = self._raised
        if error is None or dropped.exc_value is not error:
            self._usual_hook(dropped)
            return
        self._since = -math.inf
        self._send_again(number)

    def _send_again(self, number: int) -> None:
        if self.again:
            self.again.cancel()
        self.again = threading.Timer(_TRY_AGAIN_S, _thread.interrupt_main, [number])
        self.again.start()


@contextmanager
def stopping_at_once() -> Iterator[None]:
    """The `ENDING` signals unwind the stack, so that scratch files go and other ranks are told."""
    handler, hook = _StopAtOnce(), sys.unraisablehook
    sys.unraisablehook = handler.on_dropped
    try:
        with handled_by(handler, ENDING):
            yield
    finally:
        sys.unraisablehook = hook
        if handler.again:
            handler.again.cancel()


@contextmanager
def handled_by(
    handler: Callable[[int, FrameType | None], None], numbers: Iterable[int]
) -> Iterator[None]:
    """Python lets only the main thread take signals, so elsewhere this does nothing."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if in_main_thread and not _is_spoken_for(number)]
    earlier = {number: signal.signal(number, handler) for number in taken}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)


def _is_spoken_for(number: int) -> bool:
    """A hang-up ends no run under `nohup`, nor in a program that has its own use for it."""
    handler = signal.getsignal(number)
    is_ours = isinstance(handler, StopRequest | _StopAtOnce)
    return number in HANG_UP and handler != signal.SIG_DFL and not is_ours
