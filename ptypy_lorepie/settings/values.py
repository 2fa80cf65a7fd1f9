"""Turn one value, as typed on a command line, in TOML or in Python, into its checked form."""

import math
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import product
from numbers import Integral
from typing import Any

from .. import numerals, units
from ..errors import InputError
from ..paths import user_path

Parser = Callable[[Any, str], Any]

_TRUTHS = {"true": True, "yes": True, "on": True, "1": True}
_TRUTHS |= {"false": False, "no": False, "off": False, "0": False}
# Each ends with the unit that is used inside.
_USUAL_UNITS = {
    "length": ("nm", "um", "A", "pm", "mm", "m"),
    "angle": ("mrad", "urad", "deg", "rad"),
    "energy": ("keV", "eV"),
}
# A comma between digits may be a decimal one.
_AFTER_A_UNIT = re.compile(r"(?<=[^\d\s.,])\s*[,;\s]\s*(?=[-+.\d])")
_OTHER_NAMES = (("convergence|aperture", "semiangle"), (r"voltage|tension|\b(ht|kv)\b", "energy"))


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence naming the choice nearest to `word`, or nothing if none is near."""
    known = next((ours for theirs, ours in _OTHER_NAMES if re.search(theirs, word.lower())), "")
    choices = list(choices)
    nearest = [choice for choice in choices if choice.lstrip("-") == known]
    nearest = nearest or get_close_matches(word.lower(), choices, n=1, cutoff=0.5)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""


@dataclass(frozen=True)
class Quantity:
    """A number with a unit. `unit` is the one in which it is written back."""

    kind: units.Kind
    unit: str
    example: str
    positive: bool = False

    def __call__(self, value: Any, name: str) -> float:
        number = units.parse(value, self.kind, name, self.example)
        if self.positive and number <= 0:
            raise InputError(f"{name} '{value}' must be above zero, like {self.example}.")
        return number

    def exact_text(self, value: float) -> str:
        """A short text that reads back as the very same float."""
        choices = product((6, 12, 15), (self.unit, *_USUAL_UNITS[self.kind]))
        texts = (units.show(value, unit, digits) for digits, unit in choices)
        exact = (text for text in texts if units.amount(text, self.kind) == value)
        return next(exact, f"{float(value)!r}{_USUAL_UNITS[self.kind][-1]}")


@dataclass(frozen=True)
class Pair(Quantity):
    """(y, x), each with its unit."""

    def __call__(self, value: Any, name: str) -> Any:
        if isinstance(value, str):
            parts = _AFTER_A_UNIT.split(numerals.plain(value).strip().strip("()[]"))
        else:
            parts = list(value) if isinstance(value, Iterable) else [value]
        if len(parts) != 2:
            raise InputError(
                f"{name} '{value}' must be two {self.kind}s (y, x), each with its unit, like "
                f"{self.example}."
            )
        return tuple(Quantity.__call__(self, part, name) for part in parts)

    def exact_text(self, value: Any) -> str:
        return ",".join(Quantity.exact_text(self, each) for each in value)


@dataclass(frozen=True)
class Findable:
    """A quantity that a run finds for itself, unless it is given, or is off, which reads False."""

    quantity: Quantity
    auto: str | None = None
    most: float = math.inf

    def __call__(self, value: Any, name: str) -> Any:
        word = str(value).strip().lower()
        if word == "auto" or (word in _TRUTHS and word.isalpha()):
            return _TRUTHS.get(word, True) and self.auto
        try:
            found = self.quantity(value, name)
        except numerals.AmbiguousNumber:
            raise
        except InputError as error:
            raise InputError(f"{error} Or use auto or off.") from None
        if isinstance(found, tuple) and math.hypot(*found) > self.most:
            limit = units.show(self.most, self.quantity.unit)
            raise InputError(f"{name} '{value}' is over the limit of {limit}. Check its unit.")
        return found

    def exact_text(self, value: Any) -> str | bool:
        return value if isinstance(value, str | bool) else self.quantity.exact_text(value)


def whole_number(least: int) -> Parser:
    def parse(value: Any, name: str) -> int:
        number = numerals.plain(value).strip()
        if numerals.may_be_thousands(number) and number.endswith("000"):
            raise numerals.ambiguous(name, value)
        if re.fullmatch(r"\d{1,3}([,' ])\d{3}(\1\d{3})*", number):
            number = re.sub(r"\D", "", number)
        digits = re.fullmatch(r"([-+]?\d{1,18})([.,]0*)?", number)
        if not digits or int(digits[1]) < least:
            raise InputError(f"{name} '{value}' must be a whole number, {least} or more.")
        return int(digits[1])

    return parse


def _number(value: Any, name: str = "") -> float:
    return numerals.read(numerals.plain(value), name, value)


def fraction(value: Any, name: str) -> float:
    text = str(value).strip()
    number = _number(text[:-1], name) / 100 if text.endswith("%") else _number(text, name)
    if not 0 < number <= 1:
        raise InputError(f"{name} '{value}' must be a fraction in (0, 1], like 0.05 or 5%.")
    return number


def step_size(zero_allowed: bool) -> Parser:
    def parse(value: Any, name: str) -> float:
        number = _number(value, name)
        if not (math.isfinite(number) and (number > 0 or (zero_allowed and number == 0))):
            bound = "0 or more" if zero_allowed else "above 0"
            raise InputError(f"{name} '{value}' must be a plain number, {bound}, like 0.03.")
        return number

    return parse


def number(least: float, example: str) -> Parser:
    def parse(value: Any, name: str) -> float:
        if not least <= (found := _number(value, name)) < math.inf:
            raise InputError(
                f"{name} '{value}' must be a plain number, {least} or more, like {example}."
            )
        return found

    return parse


def descan(value: Any, name: str) -> tuple[float, ...] | bool:
    """Read four numbers, or a switch."""
    if (word := str(value).strip().lower()) in _TRUTHS:
        return _TRUTHS[word]
    listed = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    words = re.findall(r"[^\s,()\[\]]+", " ".join(map(str, listed)))
    numbers = tuple(map(_number, words))
    if len(numbers) != 4 or not all(map(math.isfinite, numbers)):
        raise InputError(
            f"{name} '{value}' must be off, or how many pixels (y, x) the disc moves from the "
            "first scan row to the last and from the first column to the last, like 2,0,0,1.5."
        )
    return numbers


def or_auto(parse_number: Parser) -> Parser:
    def parse(value: Any, name: str) -> float | str:
        if str(value).strip().lower() == "auto":
            return "auto"
        try:
            return parse_number(value, name)
        except numerals.AmbiguousNumber:
            raise
        except InputError as error:
            raise InputError(f"{error} Or use auto.") from None

    return parse


def switch(value: Any, name: str) -> bool:
    word = str(value).strip().lower()
    if word not in _TRUTHS:
        raise InputError(f"{name} '{value}' must be true or false.")
    return _TRUTHS[word]


def text(value: Any, name: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{name} {value!r} must be a name, written as text.")
    return value


def lower_case(value: Any, name: str) -> str:
    return text(value, name).strip().lower()


def one_of(*choices: str) -> Parser:
    def parse(value: Any, name: str) -> str:
        word = str(value).strip().lower()
        if word not in choices:
            raise InputError(
                f"{name} '{value}' is not one of {', '.join(choices)}.{suggestion(word, choices)}"
            )
        return word

    return parse


def scan_shape(value: Any, name: str) -> tuple[int, int]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        value = [value]
    words = " ".join(str(int(part) if isinstance(part, Integral) else part) for part in value)
    sides = re.fullmatch(r"[(\[]?\s*(\d{1,9})[\s,x×]+(\d{1,9})\s*[)\]]?", words.strip().lower())
    if not sides or 0 in (int(sides[1]), int(sides[2])):
        raise InputError(f"{name} '{words}' must be rows and columns of the scan, like 64x64.")
    return int(sides[1]), int(sides[2])


def position_unit(value: Any, name: str) -> str:
    word = str(value).strip()
    if word.lower() in ("px", "pixel", "pixels"):
        return "px"
    if units.size(word, "length") is None:
        raise InputError(
            f"{name} '{value}' must be px (object pixels) or a unit of length, like nm, A or um."
        )
    return word


def file_or_array(value: Any, name: str) -> Any:
    """A Path, or a NumPy array for anything that holds numbers."""
    if isinstance(value, str | os.PathLike):
        return user_path(value)
    import numpy as np

    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(())
    if array.ndim == 0 or array.dtype.kind not in "buifc":
        raise InputError(f"{name} must be a file's path or an array of numbers.")
    return array


def function(value: Any, name: str) -> Callable:
    if not callable(value):
        raise InputError(f"{name} must be a Python function that takes and returns a patch.")
    return value
