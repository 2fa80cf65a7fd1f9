"""The public interface of the installed package, as plain values.

Each `interface-VERSION.json` is what this printed for that release. Never write one again.
"""

import argparse
import dataclasses
import inspect
import json

import ptypy_lorepie
from ptypy_lorepie.cli.entry import build_parser
from ptypy_lorepie.settings.schema import OPTIONS


def arguments(function):
    """Name, kind and default of each argument, in order."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def members(cls):
    fields = [each.name for each in dataclasses.fields(cls)]
    return sorted({name for name in (*fields, *dir(cls)) if not name.startswith("_")})


def public(name):
    found = ptypy_lorepie
    for part in name.split("."):
        found = getattr(found, part)
    return found


def names():
    return [*ptypy_lorepie.__all__, *(f"metrics.{n}" for n in ptypy_lorepie.metrics.__all__)]


def records():
    """The classes of what the public functions return."""
    from ptypy_lorepie.output.result import HalfSets
    from ptypy_lorepie.simulation.scan import Simulation
    from ptypy_lorepie.study.findings import Study

    named = ("Result", "metrics.RingCorrelation", "metrics.Sampling", "metrics.Scores")
    classes = (*map(public, named), HalfSets, Simulation, Study)
    return {cls.__name__: members(cls) for cls in classes}


def flags():
    """For each command, how many values each flag takes."""
    parser = build_parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {flag: a.nargs for a in command._actions for flag in a.option_strings or [a.dest]}
        for name, command in {"lorepie": parser, **commands.choices}.items()
    }


def keywords():
    return list(OPTIONS)


def ptypy_parameters():
    """The defaults of the engines and the loader, by their place in Ptypy's tree."""
    import ptypy

    return {
        f"{group}.{name}": {
            key: repr(entry.default) for key, entry in node.descendants if not entry.children
        }
        for group in ("engine", "scandata")
        for name, node in ptypy.defaults_tree[group].children.items()
        if "LoRePIE" in name
    }


if __name__ == "__main__":
    callables = [name for name in (*names(), "Result.save") if not name.endswith("Error")]
    interface = {
        "names": names(),
        "arguments": {name: arguments(public(name)) for name in callables},
        "records": records(),
        "flags": flags(),
        "keywords": keywords(),
        "ptypy": ptypy_parameters(),
    }
    print(json.dumps(interface))
