"""What a long command prints is only its log. Losing that must change neither work nor status."""

import sys
from contextlib import suppress
from typing import Any, TextIO


class _Forgiving:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with suppress(OSError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with suppress(OSError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def outlive_the_log() -> None:
    """For good, and for all that print: Python itself exits with 120 if its last flush fails.

    A signal ends the `tee` behind a run too, and a terminal that hangs up takes no more text.
    """
    for name in ("stdout", "stderr"):
        if stream := getattr(sys, name):
            setattr(sys, name, _Forgiving(stream))
