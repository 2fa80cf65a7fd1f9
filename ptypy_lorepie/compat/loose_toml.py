"""Settings files that are not valid TOML, but can mean only one thing.

They have titles, a colon for the equals sign, missing or curly quotes, or other kinds of comment.
"""

import json
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from .. import numerals, units
from ..errors import InputError
from ..reading import blamed

_ASSIGNMENT = re.compile(r"(?P<key>[^=:#]*?\w[^=:#]*?)\s*[=:]\s*(?P<value>.*)")
_QUOTED = re.compile(r"""["'“”„‘’«»](.*?)["'“”‘’«»]\s*[,;]?\s*(#.*)?""")  # noqa: RUF001
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f]")
# Blank lines, comments, rules, and tables such as [geometry], which only arrange the file.
_LAYOUT = re.compile(r"\W*|(#|;|//|%).*|\[[^=:]*\]\s*(#.*)?")
# What a title may say before a colon, such as "Sample" or "Experiment 4".
_CAPTION = re.compile(
    r"title|name|sample|specimen|experiment|project|session|date|created|exported|author|user"
    r"|operator|microscope|instrument|beamline|notes?|comments?|description|version"
    r"|settings|grid|\w+ by|https?|.* \d+"
)
_NUMBER_OR_SWITCH = re.compile(rf"{numerals.NUMBER}([x×]\s*\d+|%)?|true|false|yes|no|on|off|auto")
_FILE_NAME = re.compile(r"\S+\.[a-z]\w{1,3}")
_DATE_OR_TIME = re.compile(r"\d+([-/.])\d+\1\d+|\d:\d\d")
# Where a value may begin in a line that has no sign: "rotation 30deg", "rotation30deg".
_GAP = re.compile(r"[\s,;]+|(?<=[a-z])(?=\d)")
_LONGEST_TITLE = 200


@dataclass(frozen=True)
class LooseReader:
    settings: Collection[str]
    common_words: Collection[str]
    """The settings whose names a title may well hold, such as "data" and "probe"."""
    methods: Collection[str]
    parse: Callable[[str], dict[str, Any]]
    """The parser of TOML, which raises a ValueError."""

    def entries(
        self, path: Path, text: str, warn: Callable[[str], object]
    ) -> Iterator[tuple[int, str, Any]]:
        """The line's number, the key and the value of each setting."""
        lines = enumerate((line.strip() for line in text.split("\n")), 1)
        before_first_setting = True
        for number, line in lines:
            if _LAYOUT.fullmatch(line):
                continue
            if before_first_setting and self._is_title(line):
                if _may_hold_a_value(line):
                    warn(f"{path}, line {number}: took '{line}' for a title. Put # before a title.")
                continue
            before_first_setting = False
            with blamed(path, number):
                match = _ASSIGNMENT.fullmatch(line)
                if not match:
                    raise self._no_setting(line)
                value = self._value(match["value"], (below for _, below in lines))
            yield number, match["key"], value

    def _no_setting(self, line: str) -> InputError:
        near = self._setting_in(line)
        hint = f" Did you mean '{near}'?" if near else ""
        return InputError(
            f"'{line[:60]}' is not a setting.{hint} "
            'Write one a line, like energy = "300keV", and put # before anything else.'
        )

    def _value(self, text: str, lines_below: Iterator[str]) -> Any:
        """As TOML reads it, or else as text."""
        if not text or text.startswith("#"):
            raise InputError(
                'The value is missing. Write one setting a line, like energy = "300keV".'
            )
        if text.startswith(("[", "{", '"""', "'''")):
            return self._long_value(text, lines_below)
        with suppress(ValueError):
            return self.parse(f"value = {text}")["value"]
        if quoted := _QUOTED.fullmatch(text):
            return quoted[1]
        return re.sub(r"\s+#.*", "", text).rstrip(",;")

    def _long_value(self, text: str, lines_below: Iterator[str]) -> Any:
        """A list, a table or a string, which may go on below."""
        while True:
            with suppress(ValueError):
                return self.parse(f"value = {text}")["value"]
            if (below := next(lines_below, None)) is None:
                raise InputError("This is not valid TOML. Check its brackets, commas and quotes.")
            text += f"\n{below}"

    def _is_title(self, line: str) -> bool:
        """Whether the line can be dropped, because it is no attempt at a setting."""
        line = numerals.plain(line[:_LONGEST_TITLE]).lower()
        line = re.sub(r"\s#.*", "", line).strip("=*~ ")
        if "=" in line or re.match(r"--?\w", line):
            return False
        # The colon of 12:30 parts nothing, and a date is no value.
        name, colon, value = _DATE_OR_TIME.sub("a date", line).partition(":")
        if colon:
            return not self._sets_with_a_colon(name.strip(), value.strip())
        return not (self._is_a_bare_setting(line) or self._sets_without_a_sign(line))

    def _sets_with_a_colon(self, name: str, value: str) -> bool:
        """True of "Scan rotation: 30 deg" and "Voltage: 300", but not of "Detector: Merlin"."""
        if self._setting_in(name):
            return True
        if _CAPTION.fullmatch(name):
            return _has_unit(value)
        starts_with_a_number = re.match(r"\W*\d", value) is not None
        return starts_with_a_number or self._is_value(value) or _ends_in_quantity(value)

    def _is_a_bare_setting(self, line: str) -> bool:
        """True of a few words that begin with a setting, such as "tranpose" or "bin two"."""
        first = re.search(r"\w[\w-]*", line)
        if first is None or len(line.split()) > 3:
            return False
        return bool(get_close_matches(keyword(first[0]), self.settings, cutoff=0.9))

    def _sets_without_a_sign(self, line: str) -> bool:
        """True of a setting with a value at the line's end, such as "the rotation is 30 deg"."""
        for gap in _GAP.finditer(line):
            words_before = re.sub(r"\b(is|of|to)\b", "", line[: gap.start()]).split()
            if self._is_value(line[gap.end() :]) and self._setting_in(" ".join(words_before[-2:])):
                return True
        return False

    def _is_value(self, text: str) -> bool:
        text = text.strip("\"' ,;")
        return bool(_NUMBER_OR_SWITCH.fullmatch(text)) or text in self.methods or _is_quantity(text)

    def _setting_in(self, text: str) -> str | None:
        """The setting that `text` or up to three of its words spell, or nearly."""
        words = re.findall(r"[^\W\d_]+", text[:_LONGEST_TITLE].lower())
        if setting := _nearest(words, self.settings):
            return setting
        telling = [name for name in self.settings if name not in self.common_words]
        for count in (3, 2, 1):
            for start in range(len(words)):
                if setting := _nearest(words[start : start + count], telling):
                    return setting
        return None


def keyword(key: str) -> str:
    """The setting behind a key such as "Detector Pixel", "--scan-shape" or "geometry.energy"."""
    last = re.split(r"\.(?=\S)", key)[-1]
    return re.sub(r"[-\s]+", "_", last.lower().strip("-\"' \t"))


def windows_path(name: str) -> str:
    """With forward slashes. The \\n or \\t that TOML took for an escape was a folder's start."""
    if _CONTROL_CHARACTER.search(name):
        name = json.dumps(name, ensure_ascii=False)[1:-1]
    return name.replace("\\", "/")


def _nearest(words: list[str], settings: Collection[str]) -> str | None:
    return next(iter(get_close_matches("_".join(words), settings, cutoff=0.82)), None)


def _has_unit(text: str) -> bool:
    _, unit = units.split(text)
    return units.unit_of(unit) is not None


def _is_quantity(text: str) -> bool:
    """Whether this is a number with a unit, or the name of a file."""
    text = text.strip("\"' .,;")
    return _has_unit(text) or _FILE_NAME.fullmatch(text) is not None


def _ends_in_quantity(text: str) -> bool:
    words = text.split()
    return _is_quantity(" ".join(words[-1:])) or _is_quantity(" ".join(words[-2:]))


def _may_hold_a_value(title: str) -> bool:
    has_text_after_a_colon = re.search(r":\s*\S", _DATE_OR_TIME.sub("", title)) is not None
    return has_text_after_a_colon or _ends_in_quantity(title)
