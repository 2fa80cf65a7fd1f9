"""The values that have a part for each axis of the scan: its steps, and a region of it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from .. import units
from ..errors import InputError
from ..findings import flag
from .values import Quantity

LENGTH = Quantity("length", "nm", "3.125nm", True)
_AFTER_A_UNIT = re.compile(r"(?<=[^\W\d_])\s*[,;x×\s]\s*(?=[-+−.\d])", re.IGNORECASE)
_WHOLE = re.compile(r"[-+]?\d{1,18}")

Bound = int | float | None


def steps(value: Any, name: str) -> float | tuple[float, float]:
    """One step, or those of the slow and the fast axis if they differ."""
    if isinstance(value, str):
        parts = _AFTER_A_UNIT.split(value.strip().strip("()[]"))
    else:
        parts = list(value) if isinstance(value, Iterable) else [value]
    if len(parts) not in (1, 2):
        raise InputError(
            f"{name} '{value}' must be one length, or those of the slow and the fast axis, "
            "like 3nm,3.2nm."
        )
    slow, fast = LENGTH(parts[0], name), LENGTH(parts[-1], name)
    return fast if abs(slow - fast) < 1e-12 * fast else (slow, fast)


def steps_text(value: float | tuple[float, float]) -> str:
    return ",".join(map(LENGTH.exact_text, value if isinstance(value, tuple) else [value]))


@dataclass(frozen=True)
class Region:
    """For each axis, a start and an end. Integers index as in Python, and floats are metres."""

    ranges: tuple[tuple[Bound, Bound], ...]

    @property
    def in_metres(self) -> bool:
        return any(isinstance(bound, float) for pair in self.ranges for bound in pair)

    def __str__(self) -> str:
        def text(bound: Bound) -> str:
            if bound is None:
                return ""
            return LENGTH.exact_text(bound) if isinstance(bound, float) else str(bound)

        return ",".join(":".join(map(text, pair)) for pair in self.ranges)


def region(value: Any, name: str) -> Region:
    """Read "10:50,20:60", or slices, ranges or pairs."""
    text = _as_text(value)
    parts = re.split(r"[,;]", text.strip().strip("()[]").replace("−", "-"))
    pairs = [[word.strip() for word in part.split(":")] for part in parts]
    if any(len(pair) == 3 for pair in pairs):
        raise InputError(f"{name} '{text}' has a stride. Leave it out, and use {flag('every')}.")
    words = [word for pair in pairs for word in pair if word]
    in_metres = not all(map(_WHOLE.fullmatch, words))
    bounds: dict[str, Bound] = {
        word: (0.0 if word == "0" else units.amount(word, "length")) if in_metres else int(word)
        for word in words
    }
    is_sound = len(pairs) == 2 or (len(pairs) == 1 and not in_metres)
    if not is_sound or any(len(pair) != 2 for pair in pairs) or None in bounds.values():
        raise InputError(
            f"{name} '{text}' must be the scan's rows and columns, like 10:50,20:60, or lengths "
            "along y and x, like 30nm:150nm,60nm:180nm."
        )
    return Region(tuple((bounds.get(start), bounds.get(end)) for start, end in pairs))


def _as_text(value: Any) -> str:
    if isinstance(value, slice | range):
        bounds = [value.start, value.stop]
        if value.step not in (None, 1):
            bounds.append(value.step)
    elif isinstance(value, str) or not isinstance(value, Iterable):
        return "" if value is None else str(value)
    else:
        bounds = list(value)
        parts = list(map(_as_text, bounds))
        if len(parts) != 2 or any(":" in part for part in parts):
            return ",".join(parts)
    return ":".join(map(_as_text, bounds))
