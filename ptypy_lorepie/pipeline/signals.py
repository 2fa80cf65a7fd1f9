"""Ctrl-C and SIGTERM, held back until the run stands between two sweeps."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

# A launcher and a terminal may both pass on one Ctrl-C; that must not count as a second.
_SAME_PRESS_S = 1.0


class Terminated(SystemExit):
    """SIGTERM, as the exception that ends a script quietly with the shell's usual status."""

    def __init__(self, message: str) -> None:
        super().__init__(128 + signal.SIGTERM)
        self.message = message


def stop_error(number: int, message: str) -> BaseException:
    return KeyboardInterrupt(message) if number == signal.SIGINT else Terminated(message)


class StopRequest:
    """Remembers the first signal. A second Ctrl-C does not wait."""

    def __init__(self, on_request: Callable[[], None]) -> None:
        self.number = 0
        self._on_request = on_request
        self._since = 0.0

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if not self.number:
            self.number, self._since = number, time.monotonic()
            self._on_request()
        elif number == signal.SIGINT and time.monotonic() - self._since > _SAME_PRESS_S:
            raise KeyboardInterrupt("Interrupted without a new checkpoint.")


class StopAtOnce:
    """Unwinds the stack, so that scratch files are removed and other ranks are told."""

    def __init__(self) -> None:
        self._since = -math.inf

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if time.monotonic() - self._since > _SAME_PRESS_S:
            self._since = time.monotonic()
            raise stop_error(number, "Interrupted." if number == signal.SIGINT else "Terminated.")


@contextmanager
def handled_by(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Python lets only the main thread take signals, so elsewhere this does nothing."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    earlier = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, signal.SIG_DFL if previous is None else previous)
