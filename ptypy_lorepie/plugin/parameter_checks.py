"""A tree from a file, refused in words wherever Ptypy would hang, or blame something else."""

import re
from collections.abc import Mapping
from typing import Any

from ptypy import defaults_tree
from ptypy import utils as u
from ptypy.engines import ENGINES
from ptypy.experiment import PTYSCANS

from ..errors import InputError

_EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+")


def check_layout(tree: u.Param, runs: bool) -> None:
    """Ptypy waits for ever without a scan, and blames an unknown name on a missing one."""
    for branch in ("io", "io.interaction"):
        if branch in tree and not isinstance(tree[branch], Mapping | None):
            raise InputError(f"{branch} is {tree[branch]!r}, but must hold parameters.")
    models = defaults_tree["scan"].children
    for group, known in {"scans": models, "engines": ENGINES}.items():
        entries = tree.get(group)
        if not entries and group == "engines" and not runs:
            continue
        if not entries or not isinstance(entries, Mapping):
            raise InputError(f"The parameters have no {group}. See templates/parameters.yaml.")
        for label, entry in entries.items():
            _check_name(f"{group}.{label}", entry, known)
            if group == "scans":
                _check_name(f"scans.{label}.data", entry.get("data"), PTYSCANS)
                if not label.isascii():
                    raise InputError(f"Ptypy cannot label a scan '{label}'. Use plain ASCII.")


def _check_name(path: str, entry: Any, known: Mapping[str, Any]) -> None:
    name = entry.get("name") if isinstance(entry, Mapping) else None
    if not isinstance(name, str) or name not in known:
        found = "missing" if name is None else repr(name)
        raise InputError(f"{path}.name is {found}. Use one of {', '.join(sorted(known))}.")


def read_exponents(tree: u.Param) -> None:
    """YAML takes 3e-2 for text. It becomes a number, unless the parameter takes none."""
    for path in defaults_tree["ptycho"].check(tree):
        text = tree[path] if path in tree else None  # noqa: SIM401 (get knows no dots)
        if isinstance(text, list | tuple):
            tree[path] = type(text)(float(each) if _is_exponent(each) else each for each in text)
        elif _is_exponent(text):
            number = float(str(text))
            for reading in (number, *([int(number)] if number.is_integer() else []), text):
                tree[path] = reading
                if defaults_tree["ptycho"].check(tree)[path]["type"] == u.descriptor.CODES.PASS:
                    break


def _is_exponent(value: Any) -> bool:
    return isinstance(value, str) and bool(_EXPONENT.fullmatch(value))


def check_values(tree: u.Param) -> None:
    report = defaults_tree["ptycho"].check(tree)
    for path, outcomes in report.items():
        for name, outcome in outcomes.items():
            if outcome != u.descriptor.CODES.INVALID:
                continue
            if name != "type" or "type" in (tree[path] if isinstance(tree[path], Mapping) else ()):
                raise InputError(f"There is no parameter {f'{path}.{name}'.lstrip('.')}.")
            raise InputError(f"{path} is {tree[path]!r}, which has the wrong type.")
    level = tree.get("verbose_level", "error")
    try:
        u.verbose.set_level(level)
    except (KeyError, TypeError):
        raise InputError(
            f"verbose_level is {level!r}. Use error, warning, interactive, info or debug."
        ) from None
