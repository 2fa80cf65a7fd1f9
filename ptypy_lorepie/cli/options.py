"""The flags that the commands share, made from the table of settings."""

import argparse
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..launch import launched
from ..settings import Settings, values
from ..settings.schema import METHOD_DEFAULTS, OPTIONS

_TITLES = {
    "data": "data",
    "geometry": "geometry (with units; what is left out is read from the file or measured)",
    "method": "method",
    "running": "running",
}


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_settings(parser: argparse.ArgumentParser, leave_out: Collection[str] = ()) -> None:
    """Add --settings, and a flag for each setting that is not in `leave_out`."""
    parser.add_argument(
        "--settings",
        type=Path,
        metavar="TOML",
        help="read settings from a file, which flags overrule",
    )
    added = []
    for group, title in _TITLES.items():
        section = parser.add_argument_group(title)
        for name, option in OPTIONS.items():
            if option.group != group or name in leave_out:
                continue
            # Every default is None, so that a flag that was not typed leaves the file's value.
            if option.parse is values.switch:
                section.add_argument(
                    flag(name), action=argparse.BooleanOptionalAction, help=option.help
                )
            else:
                section.add_argument(flag(name), metavar=option.metavar, help=option.help)
            added.append(name)
    parser.set_defaults(setting_flags=added)


def keywords_from(args: argparse.Namespace) -> dict[str, Any]:
    """Lay the flags over the file's keywords. The file may also name the data and output."""
    typed = {name: getattr(args, name) for name in args.setting_flags}
    typed = {name: value for name, value in typed.items() if value is not None}
    for name, value in typed.items():
        OPTIONS[name].parse(value, flag(name))
    if args.settings is None:
        return typed
    from ..settings.toml import RUN_PATHS, read_settings

    stored = read_settings(args.settings, _warn)
    for name in RUN_PATHS:
        path = stored.pop(name, None)
        if hasattr(args, name) and getattr(args, name) is None:
            setattr(args, name, path)
    if "method" in stored and "method" in typed:
        _drop_other_methods_keys(stored, OPTIONS["method"].parse(typed["method"], "method"))
    return stored | typed


def _drop_other_methods_keys(stored: dict[str, Any], method: str) -> None:
    """When --method overrules the file's, the tuning that went with that method goes too."""
    if OPTIONS["method"].parse(stored["method"], "method") == method:
        return
    dropped = [
        name
        for name in METHOD_DEFAULTS["lorepie"]
        if name != "iterations" and stored.pop(name, None) is not None
    ]
    if dropped:
        _warn(
            f"The settings file's tuning of {stored['method']} ({', '.join(dropped)}) "
            f"is not used for {method}."
        )


def _warn(text: str) -> None:
    if launched()[1] == 0:
        print(f"Warning: {text}", file=sys.stderr)


def settings_from(args: argparse.Namespace) -> Settings:
    return Settings.from_user(**keywords_from(args))


def require(args: argparse.Namespace, name: str, how: str) -> Any:
    """Insist on an argument. argparse cannot, because the settings file may hold it."""
    if getattr(args, name) is None:
        raise InputError(f"The {name} is missing. Give it like this: {how}")
    return getattr(args, name)
