"""One row of the table of settings."""

from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError
from . import values
from .values import Parser


@dataclass(frozen=True)
class Option:
    """How users give one setting."""

    group: str
    parse: Parser
    metavar: str
    help: str


def option(group: str, parse: Parser, metavar: str, help: str, default: Any = None) -> Any:
    """A dataclass field that carries its `Option`."""
    return field(default=default, metadata={"option": Option(group, parse, metavar, help)})


def switch(group: str, help: str) -> Any:
    return option(group, values.switch, "", help, False)


def count(
    group: str, least: int, help: str, default: int | None = None, most: int | None = None
) -> Any:
    def parse(value: Any, name: str) -> int:
        number = values.whole_number(least)(value, name)
        if most is not None and number > most:
            raise InputError(f"{name} {number} is more than any run can use. The limit is {most}.")
        return number

    return option(group, parse, "N", help, default)
