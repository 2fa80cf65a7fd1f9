"""What a run tells its user: a bar on a terminal or in a notebook, and plain lines in a log."""

import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TextIO

from tqdm import tqdm

from ..findings import Finding, carried
from ..model.fallback import on_compiling

_LINES_IN_A_LOG = 10
_LONGEST_SILENCE_S = 60.0


class Progress:
    """Warnings appear even if `shown` is false. Of several ranks, only one `prints`."""

    def __init__(self, shown: bool, prints: bool = True) -> None:
        self._shown = shown and prints
        self._prints = prints
        self._bar: Any = None
        on_compiling(self.say)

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
        """This is safe inside a signal handler, which may have interrupted a `print`."""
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
        if not self._shown:
            yield lambda message: None
            return
        on_screen = _has_terminal() or type(sys.stderr).__module__.startswith("ipykernel")
        with (
            open(os.devnull, "w") as nowhere,  # noqa: PTH123
            tqdm(
                desc=label,
                initial=done,
                total=total,
                bar_format=_layout(total, may_stop_early, on_screen),
                file=sys.stderr if on_screen else nowhere,
                ascii=None if on_screen else ".#",
                dynamic_ncols=on_screen,
                miniters=1,
            ) as bar,
        ):
            if not on_screen:
                yield _Log(self.say, bar)
                return
            self._bar = bar
            try:
                yield partial(self._advance_bar, done)
                if may_stop_early:
                    bar.total = bar.n
            finally:
                self._bar = None

    def _advance_bar(self, done: int, message: str) -> None:
        self._bar.set_postfix_str(message, refresh=False)
        _count_sweep(self._bar, done)


def _count_sweep(bar: tqdm, done_before: int) -> None:
    """The first may include compilation, so tqdm's rate begins after it."""
    if bar.n > done_before:
        bar.update()
        return
    bar.n = bar.initial = bar.last_print_n = done_before + 1
    bar.last_print_t += bar.format_dict["elapsed"]
    bar.refresh()


def _layout(total: int | None, may_stop_early: bool, on_screen: bool) -> str:
    if not total:
        return "{desc} {n} [{elapsed}]" if on_screen else "{desc} {n}  {elapsed}"
    left = "at most {remaining} left" if may_stop_early else "{remaining} left"
    if on_screen:
        return "{desc} {percentage:3.0f}%|{bar}| {n}/{total} [{elapsed}, " + left + "{postfix}]"
    return "{desc} [{bar:20}] {n:" + str(len(str(total))) + "}/{total}  {elapsed}, " + left


def _has_terminal() -> bool:
    """A terminal that reports no size, as in some containers, cannot show a bar."""
    try:
        return min(os.get_terminal_size(sys.stderr.fileno())) > 1
    except (AttributeError, OSError, ValueError):
        return False


class _Log:
    """A line for the first sweep, for each tenth of the run, and at least once a minute."""

    def __init__(self, say: Callable[[str], None], bar: tqdm) -> None:
        self._say, self._bar, self._done = say, bar, bar.n
        self._stride = math.ceil(bar.total / _LINES_IN_A_LOG) if bar.total else _LINES_IN_A_LOG
        self._last_line_s = -math.inf

    def __call__(self, message: str) -> None:
        bar = self._bar
        _count_sweep(bar, self._done)
        elapsed = bar.format_dict["elapsed"]
        is_due = bar.n == bar.total or bar.n % self._stride == 0
        if is_due or elapsed - self._last_line_s >= _LONGEST_SILENCE_S:
            self._last_line_s = elapsed
            self._say(f"{bar}  {message}".rstrip())
