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

from ..errors import InputError
from ..reading import blamed

_ASSIGNMENT = re.compile(r"(?P<key>[^=:#]*?\w[^=:#]*?)\s*[=:]\s*(?P<value>.*)")
_QUOTED = re.compile(r"""["'“”„‘’«»](.*?)["'“”‘’«»]\s*[,;]?\s*(#.*)?""")  # noqa: RUF001
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f]")
# Blank lines, comments, rules, and tables such as [geometry], which only arrange the file.
_LAYOUT = re.compile(r"\W*|(#|;|//|%).*|\[[^=:]*\]\s*(#.*)?")
_FIRST_SETTINGS = re.compile(
    r"data(set)?|output|scan_shape|flyback|serpentine|positions|position_unit|mask|probe|object"
    r"|every|bin|xray|energy|semiangle|step|detector_pixel|defocus|astigmatism(_angle)?|rotation"
    r"|transpose|method|iterations|seed|(object|probe)_step|keep_(amplitude|phase)|denoiser|merges"
    r"|(amplitude|phase)_basis|probe_modes|refine_positions|half_sets|workers|checkpoint_every"
)
"""Those of release 0.1.0. Its titles may begin with any later one, as "Gain: high" does."""
_LONGEST_TITLE = 200
_FORM = 'Write one setting a line, like energy = "300keV"'


@dataclass(frozen=True)
class LooseReader:
    settings: Collection[str]
    takes: Callable[[str, Any], bool]
    """Whether a setting can have this value."""
    parse: Callable[[str], dict[str, Any]]
    """The parser of TOML, which raises a ValueError."""

    def entries(
        self, path: Path, text: str, warn: Callable[[str], object]
    ) -> Iterator[tuple[int, str, Any]]:
        """The line's number, the key and the value of each setting."""
        lines = enumerate((line.strip() for line in text.split("\n")), 1)
        titles: list[str] = []
        has_begun = False
        for number, line in lines:
            if _LAYOUT.fullmatch(line):
                continue
            if not has_begun and self._is_title(line):
                titles.append(
                    f"{path}, line {number}: took '{line[:60]}' for a title, which sets "
                    f"nothing.{self._hint(line)} Put # before a title."
                )
                continue
            for title in [] if has_begun else titles:
                warn(title)
            has_begun = True
            with blamed(path, number):
                match = _ASSIGNMENT.fullmatch(line)
                if not match:
                    raise self._no_setting(line)
                value = self._value(match["value"], (below for _, below in lines))
            yield number, match["key"], value
        if titles and not has_begun:
            raise InputError(f"{path} holds no setting. Is it the right file? {_FORM}.")

    def _no_setting(self, line: str) -> InputError:
        return InputError(
            f"'{line[:60]}' is not a setting.{self._hint(line)} "
            f"{_FORM}, and put # before anything else."
        )

    def _value(self, text: str, lines_below: Iterator[str]) -> Any:
        """As TOML reads it, or else as text."""
        if not text or text.startswith("#"):
            raise InputError(f"The value is missing. {_FORM}.")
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
        """Whether a line above the first setting is none itself, and no attempt at one."""
        if "=" in line.strip("=") or line.startswith("-"):
            return False
        if match := _ASSIGNMENT.fullmatch(line):
            key = keyword(match["key"])
            if _FIRST_SETTINGS.fullmatch(key):
                return False
            with suppress(InputError):
                if key in self.settings and self.takes(key, self._value(match["value"], iter(()))):
                    return False
            if match["value"][:1].isalpha():
                return True
        # "bin 2" and "Energy (keV): 300" have the wrong form, but are plainly settings.
        first, *rest = line.split()
        return len(rest) > 2 or not _FIRST_SETTINGS.fullmatch(keyword(first))

    def _hint(self, line: str) -> str:
        """Name the setting that up to three of the line's words spell, or nearly."""
        words = re.findall(r"[^\W\d_]+", line[:_LONGEST_TITLE].lower())
        runs = ("_".join(words[k : k + n]) for n in (3, 2, 1) for k in range(len(words)))
        near = (name for run in runs for name in get_close_matches(run, self.settings, 1, 0.82))
        return next((f" Did you mean '{name}'?" for name in near), "")


def keyword(key: str) -> str:
    """The setting behind a key such as "Detector Pixel", "--scan-shape" or "geometry.energy"."""
    last = re.split(r"\.(?=\S)", key)[-1]
    return re.sub(r"[-\s]+", "_", last.lower().strip("-\"' \t"))


def windows_path(name: str) -> str:
    """With forward slashes. The \\n or \\t that TOML took for an escape was a folder's start."""
    if _CONTROL_CHARACTER.search(name):
        name = json.dumps(name, ensure_ascii=False)[1:-1]
    return name.replace("\\", "/")
