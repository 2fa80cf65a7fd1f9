"""Settings files, read as people save them and written so that they repeat a run."""

import json
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from .. import numerals, units
from ..errors import InputError
from ..reading import read_text
from . import values
from .schema import METHODS, OPTIONS, refuse_unknown

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

RUN_PATHS = ("data", "output")
_KEYS = {*OPTIONS, *RUN_PATHS}
_PATHS = {
    *RUN_PATHS,
    *(name for name, option in OPTIONS.items() if option.parse is values.file_or_array),
}
_ASSIGNMENT = re.compile(r"(?P<key>[^=:#]*?\w[^=:#]*?)\s*[=:]\s*(?P<value>.*)")
_QUOTED = re.compile(r"""["'“”„‘’«»](.*?)["'“”‘’«»]\s*[,;]?\s*(#.*)?""")  # noqa: RUF001
# Blank lines, comments, rules, and tables such as [geometry], which only arrange the file.
_LAYOUT = re.compile(r"\W*|(#|;|//|%).*|\[[^=:]*\]\s*(#.*)?")
# What a title may say before a colon.
_CAPTION = (
    r"title|name|sample|specimen|experiment|project|session|date|created|exported|author|user"
    r"|operator|microscope|instrument|beamline|notes?|comments?|description|version"
    r"|settings|grid|\w+ by|https?"
)
# A number, a shape, a switch or a method.
_PLAIN_VALUE = re.compile(
    rf"{numerals.NUMBER}([x×]\s*\d+|%)?|true|false|yes|no|on|off|auto|{'|'.join(METHODS)}"
)
_DATE_OR_TIME = re.compile(r"\d+([-/.])\d+\1\d+|\d:\d\d")

Warn = Callable[[str], object]


def read_settings(path: Path, warn: Warn = lambda _: None) -> dict[str, Any]:
    """The file's keywords, each checked, with paths taken from the file's own folder."""
    path = path.expanduser()
    keywords: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for line, key, value in _settings(path, warn):
        with _blamed(path, line):
            refuse_unknown([key], RUN_PATHS)
            if key in keywords:
                raise InputError(f"'{key}' is set twice, on line {lines[key]} and line {line}.")
            keywords[key], lines[key] = _beside(path, key, value) if key in _PATHS else value, line
    commas = [key for key, value in keywords.items() if _shows_decimal_comma(key, value)]
    for key in (key for key in keywords if key in OPTIONS):
        value = keywords[key]
        with _blamed(path, lines[key]):
            if commas and key not in _PATHS and _is_in_doubt(key, value):
                warn(f"{path}, line {lines[key]}: took the comma in {value} for a decimal comma.")
                commas.append(key)
            keywords[key] = value.replace(",", ".") if key in commas else value
            OPTIONS[key].parse(keywords[key], key)
    return keywords


@contextmanager
def _blamed(path: Path, line: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}, line {line}: {error}") from None


def _settings(path: Path, warn: Warn) -> Iterator[tuple[int, str, Any]]:
    """Each setting after its line's number. What is not TOML may still mean only one thing."""
    lines = enumerate((line.strip() for line in read_text(path).split("\n")), 1)
    before_first_setting = True
    for number, line in lines:
        if _LAYOUT.fullmatch(line):
            continue
        match = _ASSIGNMENT.fullmatch(line)
        if before_first_setting and _is_title(line):
            if re.search(r":\s*\S", _DATE_OR_TIME.sub("", line)) or _ends_in_quantity(line):
                warn(f"{path}, line {number}: took '{line}' for a title. Put # before a title.")
            continue
        before_first_setting = False
        with _blamed(path, number):
            if not match:
                raise InputError(
                    f"'{line[:60]}' is not a setting.{values.suggestion(_near_name(line), _KEYS)} "
                    'Write one a line, like energy = "300keV", and put # before anything else.'
                )
            value = _value(match["value"], (text for _, text in lines))
        for key, each in _flattened({re.split(r"\.(?=\S)", match["key"])[-1]: value}):
            yield number, key, each


def _keyword(key: str) -> str:
    return re.sub(r"[-\s]+", "_", key.lower().strip("-\"' \t"))


def _flattened(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value)
        else:
            yield _keyword(key), value


def _near_name(text: str) -> str:
    """The setting that `text` or up to three of its words spell, or nearly. Else nothing."""
    words = re.findall(r"[^\W\d_]+", text[:200].lower())
    # Titles speak of data, probes and objects too.
    parts = [words[k : k + count] for count in (3, 2, 1) for k in range(len(words))]
    trials = [(words, _KEYS), *((part, _KEYS - {*_PATHS, "dataset"}) for part in parts)]
    near = (get_close_matches("_".join(part), keys, 1, 0.82) for part, keys in trials)
    return next(filter(None, near), [""])[0]


def _is_quantity(text: str) -> bool:
    """A number with a unit, or the name of a file."""
    text = text.strip("\"' .,;")
    return bool(units.unit_of(units.split(text)[1]) or re.fullmatch(r"\S+\.[a-z]\w{1,3}", text))


def _ends_in_quantity(text: str) -> bool:
    return any(_is_quantity(" ".join(text.split()[-count:])) for count in (1, 2))


def _is_title(line: str) -> bool:
    """A title has no equals sign, and gives nothing a value as "Scan rotation: 30 deg" does."""
    line = re.sub(r"\s#.*", "", numerals.plain(line[:200]).lower()).strip("=*~ ")
    if "=" in line or re.match(r"--?\w", line):
        return False
    name, colon, value = map(str.strip, _DATE_OR_TIME.sub("a date", line).partition(":"))
    if colon and re.fullmatch(rf"{_CAPTION}|.* \d+", name) and not _near_name(name):
        return not units.unit_of(units.split(value)[1])
    if colon:
        is_value = re.match(r"\W*\d|\S+$", value) or _ends_in_quantity(value)
        return not (is_value or _near_name(name))
    words = re.findall(r"[\w-]+", line)
    if words and len(line.split()) <= 3 and get_close_matches(_keyword(words[0]), _KEYS, 1, 0.9):
        return False
    # The sign may be what is missing, as in "Scan rotation 30 deg".
    return not any(
        (_PLAIN_VALUE.fullmatch(line[gap.end() :]) or _is_quantity(line[gap.end() :]))
        and _near_name(" ".join(re.sub(r"\b(is|of|to)\b", "", line[: gap.start()]).split()[-2:]))
        for gap in re.finditer(r"[\s,;]+|(?<=[a-z])(?=\d)", line)
    )


def _value(text: str, lines_below: Iterator[str]) -> Any:
    """As TOML reads it, or else as text. A list or a long string may go on below."""
    if not text or text.startswith("#"):
        raise InputError('The value is missing. Write one setting a line, like energy = "300keV".')
    is_open = text.startswith(("[", "{", '"""', "'''"))
    while True:
        with suppress(tomllib.TOMLDecodeError):
            value = tomllib.loads(f"value = {text}", parse_float=_float)["value"]
            # The \n or \t of a Windows path is no escape.
            if is_open or not re.search(r"[\x00-\x1f]", str(value)):
                return value
        if not is_open:
            quoted = _QUOTED.fullmatch(text)
            return quoted[1] if quoted else re.sub(r"\s+#.*", "", text).rstrip(",;")
        if (below := next(lines_below, None)) is None:
            raise InputError("This is not valid TOML. Check its brackets, commas and quotes.")
        text += f"\n{below}"


def _float(text: str) -> float | str:
    """As a float, "iterations = 2.000" would pass for 2."""
    return text if text.endswith(".000") else float(text)


def _beside(file: Path, key: str, value: Any) -> Path:
    name = values.text(value, key)
    path = file.parent / Path(name).expanduser()
    with suppress(OSError):
        if path.exists():
            return path
    return file.parent / Path(name.replace("\\", "/")).expanduser()


def _shows_decimal_comma(key: str, value: Any) -> bool:
    """True of step = "3,12nm", but not of scan_shape = "64,64"."""
    if key in OPTIONS and isinstance(value, str) and value.count(",") == 1:
        with suppress(InputError):
            parse = OPTIONS[key].parse
            return bool(parse(value, key) == parse(value.replace(",", "."), key))
    return False


def _is_in_doubt(key: str, value: Any) -> bool:
    """Whether a file's decimal commas settle this value. Where thousands are usual, they do not."""
    number, unit = units.split(value)
    if key == "dataset" or not numerals.may_be_thousands(number):
        return False
    is_round_length = (units.size(unit, "length") or 1) < 1e-6 and number.endswith("0")
    if is_round_length or ("," in number and units.size(unit, "energy") == 1):
        raise numerals.ambiguous(key, value)
    try:
        OPTIONS[key].parse(value, key)
    except numerals.AmbiguousNumber:
        return "," in number
    return False


def settings_text(keywords: Mapping[str, Any], comments: Mapping[str, str], folder: Path) -> str:
    """`keywords` as the TOML for a file in `folder`, each with its comment."""
    lines = []
    for key, value in keywords.items():
        comment = f"  # {comments[key]}" if key in comments else ""
        lines.append(f"{key} = {_literal(value, folder)}{comment}\n")
    return "".join(lines)


def _literal(value: Any, folder: Path) -> str:
    if isinstance(value, Path):
        # Files under the folder move with it; any other keeps its full path.
        path, home = value.parent.resolve() / value.name, folder.resolve()
        return _text((path.relative_to(home) if path.is_relative_to(home) else path).as_posix())
    return _text(value) if isinstance(value, str) else json.dumps(value)


def _text(value: str) -> str:
    return json.dumps(value, ensure_ascii=False)
