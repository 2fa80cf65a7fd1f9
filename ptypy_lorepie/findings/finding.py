"""The record of a finding, and how a function that words one comes to return it."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import wraps
from inspect import signature
from typing import Any, Literal, ParamSpec

Level = Literal["note", "warning", "fault"]
Values = ParamSpec("Values")
Wording = Callable[[Callable[Values, str]], Callable[Values, "Finding"]]

_CARRIED = "_findings_before"


@dataclass(frozen=True)
class Finding:
    """One thing that a run has to say."""

    code: str
    """Its kind, such as "sign_ambiguous", whichever host ran."""
    message: str
    """Its words, for the host that ran. Unlike the code, they may change between releases."""
    level: Level = "note"
    """A "note" says what was done, a "warning" what may spoil the image, a "fault" what has."""
    values: dict[str, Any] = field(default_factory=dict)
    """What was found, in SI units unless a name says otherwise."""
    remedy: dict[str, Any] = field(default_factory=dict)
    """The keywords of `reconstruct` that bear on it, each with a value to try, or else None."""

    def __str__(self) -> str:
        return self.message if self.level == "note" else f"Warning: {self.message}"


def note(*settings: str) -> Wording:
    """Word what was done or assumed, which these `settings` would change."""
    return _kind("note", settings)


def warning(*settings: str) -> Wording:
    """Word what may spoil the image, which these `settings` may mend."""
    return _kind("warning", settings)


def fault(*settings: str) -> Wording:
    """Word what shows that the image is not sound, which these `settings` may mend."""
    return _kind("fault", settings)


def _kind(level: Level, settings: tuple[str, ...]) -> Wording:
    """The function's name is the code, and its arguments are the values.

    An argument named `remedy` maps further settings to the values that are advised for them.
    """

    def decorate(words: Callable[Values, str]) -> Callable[Values, Finding]:
        @wraps(words)
        def find(*args: Values.args, **kwargs: Values.kwargs) -> Finding:
            given = signature(words).bind(*args, **kwargs).arguments
            # As a file will give them back: NumPy's types become Python's, and tuples lists.
            values = json.loads(json.dumps(given, default=lambda array: array.tolist()))
            remedy = dict.fromkeys(settings) | values.pop("remedy", {})
            return Finding(words.__name__, words(*args, **kwargs), level, values, remedy)

        return find

    return decorate


def codes(findings: Iterable[Finding]) -> set[str]:
    return {each.code for each in findings}


def to_json(findings: Iterable[Finding]) -> str:
    return json.dumps([asdict(each) for each in findings])


def from_json(text: str) -> tuple[Finding, ...]:
    return tuple(Finding(**each) for each in json.loads(text))


@contextmanager
def kept_on_error(findings: list[Finding]) -> Iterator[None]:
    """An error carries what has been found so far, which often holds its true cause."""
    try:
        yield
    except Exception as error:
        later = [each for each in carried(error) if each not in findings]
        setattr(error, _CARRIED, [*findings, *later])
        raise


def carried(error: BaseException) -> list[Finding]:
    """What `error` carries, or else the error that it was raised from."""
    if hasattr(error, _CARRIED):
        return getattr(error, _CARRIED)
    return carried(error.__cause__) if error.__cause__ else []


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
