"""Write the manual's reference from the parser and the docstrings: python tools/reference.py

It makes docs/flags.md, docs/python.md and the parameter tables of docs/ptypy.md. Docstrings are
read from the source, so it needs no Ptypy and gives the same text under every Python.
"""

import argparse
import ast
import re
import textwrap
from collections.abc import Iterable, Iterator
from configparser import ConfigParser
from functools import cache
from pathlib import Path
from typing import Any

import ptypy_lorepie
from ptypy_lorepie import metrics
from ptypy_lorepie.cli.entry import build_parser
from ptypy_lorepie.settings.schema import OPTIONS

ROOT = Path(__file__).resolve().parents[1]
NOTICE = "<!-- Written by tools/reference.py. -->"

FLAGS = """\
# Flags

This page lists the flags of every command, as `lorepie COMMAND --help` does. Each of the
[settings](#settings) is also a Python keyword and a key of a settings file, with underscores:
`--scan-shape 64x64` is `scan_shape = "64x64"`. [The command](command.md) explains units and
settings files.

`lorepie --version` prints the version. Every command takes:"""
SETTINGS = """\
## Settings

A flag with no value is a switch, and has an opposite: `--no-reduce`, or `reduce=False`."""
GROUPS = {
    "data": "See [Scans and frames](data.md) and [The detector](detector.md).",
    "geometry": (
        "What is left out is read from the file or [measured](calibration.md), where it can be.\n"
        "Frame (i, j) lies at (y, x) = step × (i, j), or step × (j, i) if transposed. The\n"
        "rotation t turns that into (y cos t + x sin t, x cos t − y sin t)."
    ),
    "method": "A setting that names its methods is refused by the others.",
    "running": "",
}
PYTHON = """\
# Python

This page lists every public name of `ptypy_lorepie`. [Flags](flags.md) lists the settings.

```python
from ptypy_lorepie import reconstruct

result = reconstruct("scan.h5", energy="300keV", semiangle="1.03mrad", step="3.125nm")
result.phase  # radians
result.save("out.ptyr")
```"""
# In the order in which a user meets them. Names that are not here follow.
FIRST = (
    *("reconstruct", "load_result", "Result", "Finding", "HalfSets", "electron_scan"),
    *("run_batch", "Outcome", "simulate", "Simulation", "run_study", "Study", "denoise"),
    *("compare", "Scores", "align", "validate", "Validation", "ring_correlation"),
    *("RingCorrelation", "ssim", "psnr_db", "nrmse_db", "sampling"),
)
# Classes that public functions return, though users do not import them.
RETURNED = {
    "HalfSets": "output.reconstruction",
    "Outcome": "batch.outcome",
    "Simulation": "simulation.scan",
    "Study": "study.findings",
}
PTYPY_CLASSES = {
    "SolverEngine": "plugin.base",
    "AdaptiveLoRePIE": "plugin.adaptive",
    "LoRePIE": "plugin.engine",
    "LoRePIELoader": "plugin.loader",
}


def page(blocks: Iterable[str]) -> str:
    return "\n\n".join(filter(None, [*blocks, NOTICE])) + "\n"


def table(heads: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    lines = heads, ("---",) * len(heads), *rows
    return "\n".join(" | ".join(" ".join(cell.split()) for cell in line) for line in lines)


def link(match: re.Match[str]) -> str:
    title = (ROOT / match[0]).read_text(encoding="utf-8").partition("\n")[0]
    return f"[{title.removeprefix('# ')}]({match[1]})"


def prose(text: str) -> str:
    """A docstring or a help text as Markdown."""
    text = re.sub(r"docs/([\w-]+\.md)", link, text.replace("``", "`"))
    return re.sub(r"(?<![`\w-])(--[a-z][\w-]*|\w*\*\.\w+)", r"`\1`", text)


def listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def flag_table(actions: Iterable[argparse.Action]) -> str:
    def row(action: argparse.Action) -> tuple[str, str]:
        names, value = action.option_strings, action.metavar or action.dest.upper()
        if action.nargs == 0:
            # A setting's opposite goes without saying.
            names, value = names[:1] if action.dest in OPTIONS else names, ""
        value = {"+": f"{value}...", "?": f"[{value}]"}.get(str(action.nargs), value)
        typed = [*names[:-1], f"{names[-1]} {value}".strip()] if names else [action.metavar]
        # Python 3.10 adds the default to the help of a switch.
        text = action.help.removesuffix(" (default: %(default)s)").replace("%%", "%")
        return listed(typed), prose(text)

    return table(("flag", "meaning"), map(row, actions))


def setting_tables(actions: list[argparse.Action]) -> Iterator[str]:
    yield SETTINGS
    for group, remark in GROUPS.items():
        yield f"### {group.capitalize()}"
        yield remark
        yield flag_table(each for each in actions if OPTIONS[each.dest].group == group)


def flags() -> Iterator[str]:
    (chooser,) = (each for each in build_parser()._actions if each.dest == "command")
    of_reconstruct = {each.dest: each for each in chooser.choices["reconstruct"]._actions}
    everywhere = ("help", "no_mpi")
    settings = chooser.choices["reconstruct"].get_default("setting_flags")
    yield FLAGS
    yield flag_table(of_reconstruct[name] for name in everywhere)
    for name, command in chooser.choices.items():
        summary, _, details = command.description.partition("\n")
        yield f"## lorepie {name}"
        yield summary
        if name == "ptypy":
            # Ptypy parses these, so only the description has them.
            pairs = re.findall(r"^  (-.+?)  +(.+)", details, re.MULTILINE)
            yield table(("flag", "meaning"), ((listed(f.split(", ")), text) for f, text in pairs))
            continue
        taken = command.get_default("setting_flags") or []
        yield flag_table(a for a in command._actions if a.dest not in (*everywhere, *taken))
        if taken:
            others = listed(of_reconstruct[n].option_strings[0] for n in settings if n not in taken)
            text = f"It also takes all [settings](#settings){' except ' if others else ''}{others}."
            yield textwrap.fill(text, 100, break_on_hyphens=False)
        if name == "reconstruct":
            yield from setting_tables([of_reconstruct[each] for each in settings])


@cache
def source(module: str) -> ast.Module:
    path = ROOT.joinpath("ptypy_lorepie", *module.split(".")).with_suffix(".py")
    return ast.parse(path.read_text(encoding="utf-8"))


def definition(module: str, name: str) -> Any:
    return next(node for node in source(module).body if getattr(node, "name", None) == name)


def docstring(node: Any) -> str:
    if not (text := ast.get_docstring(node)):
        raise ValueError(f"{node.name} is public, and needs a docstring.")
    return text


def arguments(function: ast.FunctionDef) -> str:
    """With their defaults, but without types, which the docstrings give in words."""
    for node in ast.walk(function.args):
        if isinstance(node, ast.arg):
            node.annotation = None
    return re.sub(r"^self\b(, )?", "", ast.unparse(function.args)).replace("'", '"')


def members(cls: ast.ClassDef) -> Iterator[tuple[str, str]]:
    for node, below in zip(cls.body, [*cls.body[1:], None], strict=True):
        if isinstance(node, ast.AnnAssign) and (name := ast.unparse(node.target))[0] != "_":
            if not isinstance(below, ast.Expr):
                raise ValueError(f"{cls.name}.{name} is public, and needs a docstring.")
            yield f"`{name}`", prose(ast.literal_eval(below.value))
        elif isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
            call = "" if node.decorator_list else f"({arguments(node)})"
            yield f"`{node.name}{call}`", prose(docstring(node))


def entries(homes: dict[str, str], prefix: str = "") -> Iterator[str]:
    for name in [*(n for n in FIRST if n in homes), *(n for n in homes if n not in FIRST)]:
        node = definition(homes[name], name)
        yield f"### `{prefix}{name}`"
        if isinstance(node, ast.FunctionDef):
            returned = ast.unparse(node.returns).strip("'").partition("[")[0].rpartition(".")[2]
            call = f"{prefix}{name}({arguments(node)}) -> {returned}"
            yield f"```text\n{textwrap.fill(call, 76, subsequent_indent='    ')}\n```"
            yield prose(docstring(node))
        elif name.endswith("Error"):
            yield f"{docstring(node)} It is a kind of `{ast.unparse(node.bases[0])}`."
        else:
            yield prose(docstring(node))
            bases = getattr(ptypy_lorepie, name).__mro__[1:-1] if node.bases else ()
            classes = [*(definition(home(base), base.__name__) for base in bases), node]
            yield table(("attribute", "meaning"), (row for c in classes for row in members(c)))


def home(thing: Any) -> str:
    return thing.__module__.removeprefix("ptypy_lorepie.")


def python() -> Iterator[str]:
    yield PYTHON
    yield "## The package"
    yield from entries(ptypy_lorepie._HOMES | RETURNED)
    yield "## Metrics"
    yield metrics.__doc__
    yield from entries({name: home(getattr(metrics, name)) for name in metrics.__all__}, "metrics.")


def parameters(name: str) -> dict[str, dict[str, str]]:
    """What Ptypy reads from this class's docstring."""
    parser = ConfigParser(interpolation=None)
    parser.read_string(docstring(definition(PTYPY_CLASSES[name], name)).partition("Defaults:")[2])
    return {key: dict(parser[key]) for key in parser.sections() if key != "name"}


def parameter_table(name: str) -> str:
    shared = {} if name == "SolverEngine" else parameters("SolverEngine")
    # Those with the same help share a row.
    by_text: dict[tuple[str, str], list[str]] = {}
    for key, entry in parameters(name).items():
        if entry != shared.get(key):
            default = entry["default"].strip("'")
            default = f'"{default}"' if re.fullmatch("[a-z]+", default) else default
            text = f"{entry['help']}. {entry.get('doc', '')}"
            by_text.setdefault((f"`{default}`", prose(text)), []).append(key)
    rows = ((listed(keys), *cells) for cells, keys in by_text.items())
    return table(("parameter", "default", "meaning"), rows)


def with_parameter_tables(text: str) -> str:
    return re.sub(
        r"(<!-- tools/reference.py: (\w+) -->).*?(<!-- end -->)",
        lambda match: f"{match[1]}\n\n{parameter_table(match[2])}\n\n{match[3]}",
        text,
        flags=re.DOTALL,
    )


def pages() -> dict[Path, str]:
    docs = ROOT / "docs"
    return {
        docs / "flags.md": page(flags()),
        docs / "python.md": page(python()),
        docs / "ptypy.md": with_parameter_tables((docs / "ptypy.md").read_text(encoding="utf-8")),
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
