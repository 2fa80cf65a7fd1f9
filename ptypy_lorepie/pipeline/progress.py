"""What a run tells its user: a bar on a terminal or in a notebook, and plain lines in a log."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from tqdm import tqdm

_LINES_IN_A_LOG = 10
_LONGEST_SILENCE_S = 60.0
_BAR = "{desc} {percentage:3.0f}%|{bar}| {n}/{total} [{elapsed}, BOUND{remaining} left{postfix}]"


class Progress:
    """Warnings appear even if `shown` is false. Only the rank that `speaks` prints at all."""

    def __init__(self, shown: bool, speaks: bool = True) -> None:
        self._shown = shown and speaks
        self._speaks = speaks
        self._bar: Any = None

    def say(self, *lines: str) -> None:
        if self._shown:
            self._print(lines, sys.stdout)

    def warn(self, *lines: str) -> None:
        if self._speaks:
            self._print([f"Warning: {line}" for line in lines], sys.stderr)

    def announce_stop(self) -> None:
        """Safe inside a signal handler, which may have interrupted a `print`."""
        if self._speaks:
            with suppress(OSError):
                os.write(2, b"\nStopping after this sweep.\n")

    def _print(self, lines: Iterable[str], stream: TextIO) -> None:
        if self._bar is not None:
            self._bar.clear()
        # A closed pipe or a full log must not cost the reconstruction.
        with suppress(OSError):
            for line in lines:
                print(line, file=stream, flush=True)

    @contextmanager
    def sweeps(
        self, label: str, done: int, total: int | None, may_stop_early: bool = False
    ) -> Iterator[Callable[[str], None]]:
        """Yield the function to call, with a remark, after each sweep."""
        bound = "at most " * may_stop_early
        if not self._shown:
            yield lambda remark: None
        elif _has_terminal() or "ipykernel" in sys.modules:
            layout = _BAR.replace("BOUND", bound) if total else "{desc} {n} [{elapsed}]"
            with tqdm(
                desc=label, initial=done, total=total, bar_format=layout, dynamic_ncols=True
            ) as self._bar:
                try:
                    yield self._advance_bar
                    if may_stop_early:
                        self._bar.total = self._bar.n
                finally:
                    self._bar = None
        else:
            yield _Log(self.say, label, done, total, bound)

    def _advance_bar(self, remark: str) -> None:
        self._bar.set_postfix_str(remark, refresh=False)
        self._bar.update()


def _has_terminal() -> bool:
    """One that states no size, as in some containers, would show no bar at all."""
    try:
        return min(os.get_terminal_size(sys.stderr.fileno())) > 1
    except (AttributeError, OSError, ValueError):
        return False


class _Log:
    """The first sweep, each tenth of the run, and at least a line a minute."""

    def __init__(
        self, say: Callable[[str], None], label: str, done: int, total: int | None, bound: str
    ) -> None:
        self._say, self._label, self._total, self._bound = say, label, total, bound
        self._first = self._done = done
        self._start = self._last_line = time.monotonic()

    def __call__(self, remark: str) -> None:
        self._done += 1
        now, total = time.monotonic(), self._total
        stride = math.ceil(total / _LINES_IN_A_LOG) if total else _LINES_IN_A_LOG
        notable = self._done in (self._first + 1, total) or self._done % stride == 0
        if not notable and now - self._last_line < _LONGEST_SILENCE_S:
            return
        self._last_line = now
        elapsed = now - self._start
        times = tqdm.format_interval(elapsed)
        if total:
            left = elapsed / (self._done - self._first) * (total - self._done)
            filled = 20 * self._done // total
            place = f"[{'#' * filled:.<20}] {self._done:>{len(str(total))}}/{total}"
            times += f", {self._bound}{tqdm.format_interval(left)} left"
        else:
            place = str(self._done)
        self._say(f"{self._label} {place}  {times}  {remark}".rstrip())
