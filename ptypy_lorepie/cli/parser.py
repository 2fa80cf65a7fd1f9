"""An argument parser that takes quantities as people type them."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn, get_args

from .. import units
from ..errors import InputError
from ..settings.values import suggestion

_NUMBER = re.compile(
    r"(--[\w-]+=)?[-+−]?[\d.][\d.,' \u00a0\u2009\u202f\u2019]*(e[-+]?\d+)?", re.IGNORECASE
)
_LENGTH_OR_RANGE = re.compile(r"[\d.]+([a-zµ]?m|[AÅ])|-?\d*:-?\d*")


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break as soon as a flag is added.
        options.setdefault("allow_abbrev", False)
        options.setdefault("formatter_class", argparse.RawDescriptionHelpFormatter)
        super().__init__(**options)
        # Otherwise argparse takes "-120.5deg" for a flag. It has no public way to say this.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")

    def refuse_unknown(self, words: Sequence[str]) -> NoReturn:
        flag = next((word.partition("=")[0] for word in words if word.startswith("-")), None)
        if flag is None:
            self.error(f"'{words[0]}' belongs to no flag. Put quotes around a path with spaces")
        hint = suggestion(flag, self._option_string_actions) or f" See {self.prog} --help."
        raise InputError(f"There is no flag {flag}.{hint}")


def with_units_attached(argv: Sequence[str]) -> list[str]:
    """Join what a shell splits: `--energy 300 keV`, `--scan-shape 64 64`, `--step 3nm 4nm`."""
    words: list[str] = []
    for word in argv:
        after_number = bool(words) and _NUMBER.fullmatch(words[-1])
        second_side = words[-2:-1] == ["--scan-shape"] and word.isdecimal()
        if words[-2:-1] in (["--step"], ["--region"]) and _LENGTH_OR_RANGE.fullmatch(word):
            words[-1] = f"{words[-1].rstrip(',')},{word}"
        elif after_number and (second_side or _is_unit(word)):
            words[-1] += f" {word}"
        else:
            words.append(word)
    return words


def _is_unit(word: str) -> bool:
    return any(units.size(word, kind) for kind in get_args(units.Kind))
