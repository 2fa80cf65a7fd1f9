"""Settings files, read as people save them and written so that they repeat a run."""

import json
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..reading import read_text
from . import values
from .schema import OPTIONS, refuse_unknown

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
_ASSIGNMENT = re.compile(r"""\s*["']?(?P<key>[\w\-. ]+?)["']?\s*[=:]\s*(?P<value>.*?)\s*""")
_QUOTED = re.compile(r"""["'“”„‘’«»](.*?)["'“”‘’«»]\s*[,;]?\s*(#.*)?""")  # noqa: RUF001
_DECIMAL_COMMA = re.compile(r"\s*[-+−]?(\d+),(\d+)[^,]*")


def read_settings(path: Path) -> dict[str, Any]:
    """The file's keywords, each checked, with paths taken from the file's own folder."""
    path = path.expanduser()
    keywords: dict[str, Any] = {}
    try:
        for key, value in _flattened(tomllib.loads(_mended(read_text(path) + "\n"))):
            refuse_unknown([key], RUN_PATHS)
            if key in keywords:
                raise InputError(f"'{key}' is set twice. Keep one.")
            keywords[key] = _beside(path, key, value) if key in _PATHS else value
        keywords = _with_decimal_points(keywords)
        for key in keywords.keys() & OPTIONS.keys():
            OPTIONS[key].parse(keywords[key], key)
    except tomllib.TOMLDecodeError as error:
        cause = str(error).replace("Cannot overwrite a value", "A key is set twice")
        raise InputError(
            f'{path} is not valid TOML: {cause}. Write one setting a line, like energy = "300keV".'
        ) from None
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    return keywords


def _keyword(key: str) -> str:
    return re.sub(r"[-\s]+", "_", key.strip().lower().lstrip("-"))


def _flattened(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Tables such as [geometry] only arrange the file."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flattened(value)
        else:
            yield _keyword(key), value


def _mended(text: str) -> str:
    """Put right, line by line, what is not TOML but can mean only one thing."""
    if _is_toml(text):
        return text
    lines = []
    before_first_setting = True
    for line in text.replace("\u00a0", " ").split("\n"):
        match = _ASSIGNMENT.fullmatch(line)
        if match and ("=" in line or _keyword(match["key"]) in _KEYS):
            before_first_setting = False
            line = f'"{match["key"]}" = {_mended_value(match["value"])}'
        elif before_first_setting and _is_title(line):
            line = ""
        lines.append(line)
    return "\n".join(lines)


def _is_title(line: str) -> bool:
    """A line like "energy 300keV" is a mistyped setting, which must not be dropped silently."""
    words = line.split()
    if not words or "=" in line or words[0].startswith("-"):
        return False
    return len(words) > 3 or _keyword(words[0]) not in _KEYS


def _mended_value(value: str) -> str:
    if _is_toml(f"key = {value}") or value.startswith(("[", "{", '"""', "'''", "#")) or not value:
        return value
    quoted = _QUOTED.fullmatch(value)
    return _text(quoted[1] if quoted else re.sub(r"\s+#.*", "", value).rstrip(",;"))


def _is_toml(text: str) -> bool:
    """Valid, and not only because the \\n or \\t of a Windows path passed for an escape."""
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return False
    texts = (value for _, value in _flattened(table) if isinstance(value, str))
    return not any(re.search(r"[\x00-\x1f]", value) for value in texts)


def _beside(file: Path, key: str, value: Any) -> Path:
    name = values.text(value, key)
    path = file.parent / Path(name).expanduser()
    with suppress(OSError):
        if path.exists():
            return path
    return file.parent / Path(name.replace("\\", "/")).expanduser()


def _with_decimal_points(keywords: dict[str, Any]) -> dict[str, Any]:
    """Read "1,03mrad" as 1.03. "3,125nm" could be 3125, unless another value shows the habit."""
    commas = {
        key: match
        for key, value in keywords.items()
        if key not in ("scan_shape", "dataset") and isinstance(value, str)
        if (match := _DECIMAL_COMMA.fullmatch(value))
    }
    if commas and all(len(match[2]) == 3 and match[1] != "0" for match in commas.values()):
        key = next(iter(commas))
        raise InputError(
            f"{key} '{keywords[key]}' is ambiguous: the comma may mark decimals or thousands. "
            "Write it with a decimal point, or without the comma."
        )
    return keywords | {key: keywords[key].replace(",", ".") for key in commas}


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
