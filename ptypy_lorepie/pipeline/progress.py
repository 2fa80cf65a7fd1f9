"""What a run tells its user: a bar on a terminal or in a notebook, and plain lines in a log."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from tqdm import tqdm

from ..findings import Finding, carried

_LINES_IN_A_LOG = 10
_LONGEST_SILENCE_S = 60.0
_BAR = "{desc} {percentage:3.0f}%|{bar}| {n}/{total} [{elapsed}{postfix}]"


class Progress:
    """Warnings appear even if `shown` is false. Of several ranks, only one `prints`."""

    def __init__(
        self, shown: bool, prints: bool = True, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._clock = clock
        self._shown = shown and prints
        self._prints = prints
        self._bar: Any = None

    def say(self, *lines: str) -> None:
        if self._shown:
            self._print(lines, sys.stdout)

    def warn(self, *lines: str) -> None:
        if self._prints:
            self._print([f"Warning: {line}" for line in lines], sys.stderr)

    def tell(self, *findings: Finding) -> None:
        self.say(*(each.message for each in findings if each.level == "note"))
        self.warn(*(each.message for each in findings if each.level != "note"))

    @contextmanager
    def telling_on_error(self) -> Iterator[None]:
        """Print the notes and warnings that an error carries, before it goes on its way."""
        try:
            yield
        except Exception as error:
            self.tell(*carried(error))
            raise

    def announce_stop(self) -> None:
        """Safe inside a signal handler, which may have interrupted a `print`."""
        if self._prints:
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
        """Yield the function to call, with a message, after each sweep."""
        timer, latest = _Timer(done, total, may_stop_early, self._clock), ""

        def show_status() -> None:
            self._bar.set_postfix_str(_joined(timer.time_left(), latest), refresh=False)

        def advance_bar(message: str) -> None:
            nonlocal latest
            latest = message
            timer.tick()
            show_status()
            self._bar.update()

        if not self._shown:
            yield lambda message: None
        elif _has_terminal() or type(sys.stderr).__module__.startswith("ipykernel"):
            layout = _BAR if total else "{desc} {n} [{elapsed}]"
            with tqdm(
                desc=label, initial=done, total=total, bar_format=layout, dynamic_ncols=True
            ) as self._bar:
                try:
                    yield advance_bar
                    if may_stop_early:
                        self._bar.total = timer.total = timer.done
                        show_status()
                finally:
                    self._bar = None
        else:
            yield _Log(self.say, label, timer)


def _has_terminal() -> bool:
    """A terminal that reports no size, as in some containers, cannot show a bar."""
    try:
        return min(os.get_terminal_size(sys.stderr.fileno())) > 1
    except (AttributeError, OSError, ValueError):
        return False


class _Timer:
    """Counts sweeps. The first may include compilation, so it is left out of the rate."""

    def __init__(
        self, done: int, total: int | None, may_stop_early: bool, clock: Callable[[], float]
    ) -> None:
        self.done, self.total, self.timed_sweeps = done, total, -1
        self._bound, self._clock = "at most " * may_stop_early, clock
        self._start = clock()
        self.elapsed = self._first_sweep_s = 0.0

    def tick(self) -> None:
        self.done += 1
        self.timed_sweeps += 1
        self.elapsed = self._clock() - self._start
        if self.timed_sweeps == 0:
            self._first_sweep_s = self.elapsed

    def time_left(self) -> str:
        """Empty until there is a rate."""
        if not self.total or self.timed_sweeps < 1:
            return ""
        per_sweep = (self.elapsed - self._first_sweep_s) / self.timed_sweeps
        return f"{self._bound}{tqdm.format_interval(per_sweep * (self.total - self.done))} left"


class _Log:
    """A line for the first sweep, for each tenth of the run, and at least once a minute."""

    def __init__(self, say: Callable[[str], None], label: str, timer: _Timer) -> None:
        self._say, self._label, self._timer = say, label, timer
        self._last_line_s = 0.0

    def __call__(self, message: str) -> None:
        timer = self._timer
        timer.tick()
        done, total = timer.done, timer.total
        stride = math.ceil(total / _LINES_IN_A_LOG) if total else _LINES_IN_A_LOG
        due = timer.timed_sweeps == 0 or done == total or done % stride == 0
        if not due and timer.elapsed - self._last_line_s < _LONGEST_SILENCE_S:
            return
        self._last_line_s = timer.elapsed
        place = str(done)
        if total:
            place = f"[{'#' * (20 * done // total):.<20}] {done:>{len(str(total))}}/{total}"
        times = _joined(tqdm.format_interval(timer.elapsed), timer.time_left())
        self._say(f"{self._label} {place}  {times}  {message}".rstrip())


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))
