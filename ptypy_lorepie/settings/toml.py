"""Settings files, read as people save them and written so that they repeat a run."""

import json
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from .. import numerals, units
from ..compat.loose_toml import LooseReader, keyword, windows_path
from ..errors import InputError
from ..paths import user_path
from ..reading import blamed, read_text
from . import values
from .schema import OPTIONS, refuse_unknown

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

RUN_PATHS = ("data", "output")
_PATHS = {
    *RUN_PATHS,
    *(name for name, option in OPTIONS.items() if option.parse is values.file_or_array),
}

_BYTE = re.compile(r"\\x([89a-f][0-9a-f])")
"""TOML holds only Unicode, so a byte of a file's name that is none is written as \\xe9."""

Warn = Callable[[str], object]


def read_settings(path: Path, warn: Warn = lambda _: None) -> dict[str, Any]:
    """The file's keywords, each checked, with paths taken from the file's own folder."""
    path = user_path(path)
    keywords: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for line, key, value in _entries(path, warn):
        with blamed(path, line):
            refuse_unknown([key], RUN_PATHS)
            if key in keywords:
                raise InputError(f"'{key}' is set twice, on line {lines[key]} and line {line}.")
            keywords[key] = _beside(path, key, value) if key in _PATHS else value
            lines[key] = line
    commas = [key for key, value in keywords.items() if _shows_decimal_comma(key, value)]
    for key in (key for key in keywords if key in OPTIONS):
        value = keywords[key]
        with blamed(path, lines[key]):
            if commas and key not in _PATHS and _is_in_doubt(key, value):
                warn(f"{path}, line {lines[key]}: took the comma in {value} for a decimal comma.")
                commas.append(key)
            keywords[key] = value.replace(",", ".") if key in commas else value
            OPTIONS[key].parse(keywords[key], key)
    return keywords


def _entries(path: Path, warn: Warn) -> Iterator[tuple[int, str, Any]]:
    """The line's number, the name and the value of each setting."""
    text = read_text(path)
    try:
        entries = _numbered(_parse(text), text)
    except tomllib.TOMLDecodeError:
        reader = LooseReader({*OPTIONS, *RUN_PATHS}, partial(_takes, path), _parse)
        entries = (
            (line, inner, each)
            for line, key, value in reader.entries(path, text, warn)
            for inner, each in _flattened({key: value})
        )
    return ((line, keyword(key), value) for line, key, value in entries)


def _takes(file: Path, key: str, value: Any) -> bool:
    """A doubtful comma or a file that is missing is for the run to report."""
    if key in _PATHS:
        path = _beside(file, key, value)
        return bool(path.suffix) or os.path.lexists(path)
    try:
        OPTIONS[key].parse(value, key)
    except InputError as error:
        return isinstance(error, numerals.AmbiguousNumber)
    return True


def _parse(text: str) -> dict[str, Any]:
    return tomllib.loads(text, parse_float=_float)


def _flattened(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Tables such as [geometry] only arrange the file."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value)
        elif isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
            for each in value:
                yield from _flattened(each)
        else:
            yield key, value


def _numbered(table: Mapping[str, Any], text: str) -> Iterator[tuple[int, str, Any]]:
    """The parser keeps no line numbers, so each key is looked up again for the messages."""
    lines = dict(enumerate(text.split("\n"), 1))
    for key, value in _flattened(table):
        assignment = re.compile(rf"""([^#]*[\s.,{{])?["']?{re.escape(key)}["']?\s*=""")
        number = next((number for number, line in lines.items() if assignment.match(line)), 1)
        # A key that is set again is to be found on its later line.
        lines[number] = assignment.sub(r"\1", lines[number], count=1)
        yield number, key, value


def _float(text: str) -> float | str:
    """As a float, "iterations = 2.000" would pass for 2."""
    return text if text.endswith(".000") else float(text)


def _beside(file: Path, key: str, value: Any) -> Path:
    name = values.text(value, key)
    as_bytes = _BYTE.sub(lambda byte: bytes.fromhex(byte[1]).decode(errors="surrogateescape"), name)
    for spelt in (name, as_bytes):
        # A colon may set off the name of an array in the file.
        path = file.parent / user_path(spelt)
        if os.path.lexists(path) or os.path.isfile(str(path).rpartition(":")[0]):  # noqa: PTH113
            return path
    return file.parent / user_path(windows_path(name))


def _shows_decimal_comma(key: str, value: Any) -> bool:
    """This is true of step = "3,12nm", but not of scan_shape = "64,64"."""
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
        name = (path.relative_to(home) if path.is_relative_to(home) else path).as_posix()
        return _text(f"./{name}" if name.startswith("~") else name)
    return _text(value) if isinstance(value, str) else json.dumps(value)


def _text(value: str) -> str:
    spelt = value.encode(errors="surrogateescape").decode(errors="backslashreplace")
    # JSON leaves as they are what TOML forbids (DEL), and what `read_text` drops (a BOM).
    escaped = json.dumps(spelt, ensure_ascii=False)
    return re.sub("[\x7f\ufeff]", lambda found: f"\\u{ord(found[0]):04x}", escaped)
