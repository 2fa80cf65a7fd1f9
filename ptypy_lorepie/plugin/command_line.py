"""Ptypy's own command line, with checks before it and a start probe for the loader."""

import argparse
import json
import sys
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ptypy import defaults_tree
from ptypy import utils as u
from ptypy.cli import command_line_interface as ptypy_cli
from ptypy.engines import ENGINES
from ptypy.experiment import PTYSCANS

from ..errors import InputError
from ..findings.run import nothing_saved
from ..output.inputs import spare_inputs
from ..paths import user_path
from .internals import replaced
from .loader import MODELS, LoRePIELoader, electron_scan
from .warn import warn

_PARTS = ("base_file", "parameter_tree")
_RUNS_AT_LEVEL = 5


def run_ptypy(words: Sequence[str]) -> Any:
    """Return the `Ptycho`."""
    args = _arguments(words)
    document = _document(args)
    given = document.parameter_tree.copy(99)

    def tree_of(_: Any) -> u.Param:
        tree = create_tree(document)
        _check_layout(tree, runs=args.ptypy_level >= _RUNS_AT_LEVEL)
        # Ptypy's default opens a port. Only its plots need that.
        tree.io = tree.get("io") or u.Param()
        tree.io.interaction = tree.io.get("interaction") or u.Param()
        tree.io.interaction.setdefault("active", args.plot)
        return tree

    def finish(tree: u.Param) -> None:
        _restore_outputs(tree, given, args)
        substitute(tree)
        _validate(tree)
        _spare_inputs(tree, document.base_file)
        for label, scan in tree.scans.items():
            tree.scans[label] = _with_start(scan)

    try:
        with (
            replaced(ptypy_cli, "create_parameter_tree", tree_of) as create_tree,
            replaced(ptypy_cli, "substitute_id_in_ptyscan", finish) as substitute,
        ):
            ptycho = ptypy_cli.run(args)
    except BrokenPipeError:
        raise
    except (AssertionError, OSError, RuntimeError) as error:
        # These are how Ptypy refuses a parameter or a file.
        raise InputError(f"Ptypy stopped: {str(error) or type(error).__name__}") from None
    if u.parallel.master and ptycho.p.io.rfile and args.ptypy_level >= _RUNS_AT_LEVEL:
        print(f"Wrote {ptycho.paths.recon_file(ptycho.runtime)}")
    return ptycho


def _arguments(words: Sequence[str]) -> argparse.Namespace:
    def refuse(_: Any, message: str) -> None:
        raise InputError(f"{message[0].upper()}{message[1:]}. See lorepie ptypy --help.")

    with (
        replaced(sys, "argv", ["lorepie ptypy", *words]),
        replaced(argparse.ArgumentParser, "error", refuse),
    ):
        args = ptypy_cli.parse()
    # Ptypy leaves the level as text, and would put a relative folder inside itself.
    if not str(args.ptypy_level).isdecimal():
        raise InputError(f"--ptypy-level is '{args.ptypy_level}'. Use a whole number up to 5.")
    args.ptypy_level = int(args.ptypy_level)
    if args.output_folder is not None:
        args.output_folder = str(user_path(args.output_folder).absolute())
    return args


def _document(args: argparse.Namespace) -> u.Param:
    """Ptypy's two parts, of which either may be left out. A bare tree is taken as the second."""
    name = args.file or "The text of --json"
    found = _read(args.file) if args.file else _parsed(args.json)
    if not found.keys() & set(_PARTS):
        found = u.Param(parameter_tree=found)
    if unknown := sorted(map(str, found.keys() - set(_PARTS))):
        raise InputError(f"{name} has '{unknown[0]}' beside parameter_tree. Put it inside.")
    base, tree = found.get("base_file"), found.get("parameter_tree") or u.Param()
    if not isinstance(tree, Mapping):
        raise InputError(f"{name} holds no parameters under parameter_tree.")
    if base is not None and not (str(base).endswith(".ptyr") and Path(base).is_file()):
        raise InputError(f"base_file is '{base}'. Name a .ptyr file that exists, or leave it out.")
    return u.Param(base_file=base, parameter_tree=tree)


def _read(file: str) -> u.Param:
    if not Path(file).is_file():
        raise InputError(f"There is no parameter file {file}.")
    if not file.endswith((".yaml", ".yml", ".json", ".jsn")):
        raise InputError(f"{file} is no parameter file. Ptypy reads .yaml and .json.")
    if file.endswith("ml") and find_spec("yaml") is None:
        raise InputError(f"{file} needs PyYAML. Run: pip install pyyaml. Or write it as JSON.")
    try:
        return ptypy_cli.load_config_as_dict_from_file(file)
    except Exception as error:
        raise _malformed(file, error) from None


def _parsed(text: str) -> u.Param:
    found = u.Param()
    try:
        found.update(json.loads(text), Convert=True)
    except (TypeError, ValueError) as error:
        raise _malformed("The text of --json", error) from None
    return found


def _malformed(name: str, error: Exception) -> InputError:
    # What parses, but not to a mapping, fails inside `Param.update`.
    cause = "it must map names to values" if type(error) in (TypeError, ValueError) else error
    return InputError(f"{name} cannot be read as parameters: {' '.join(str(cause).split())}.")


def _check_layout(tree: u.Param, runs: bool) -> None:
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


def _check_name(path: str, entry: Any, known: Mapping[str, Any]) -> None:
    name = entry.get("name") if isinstance(entry, Mapping) else None
    if not isinstance(name, str) or name not in known:
        found = "missing" if name is None else repr(name)
        raise InputError(f"{path}.name is {found}. Use one of {', '.join(sorted(known))}.")


def _restore_outputs(tree: u.Param, given: u.Param, args: argparse.Namespace) -> None:
    """Without -i and -o, Ptypy drops the run's name and its outputs, even those of the file."""
    if args.identifier is None:
        tree.run = given.get("run")
    if args.output_folder is None:
        io = given.get("io") or {}
        tree.io.update({name: io[name] for name in ("rfile", "autosave") if io.get(name)})
        if not tree.io.rfile and args.ptypy_level >= _RUNS_AT_LEVEL:
            warn(nothing_saved())


def _validate(tree: u.Param) -> None:
    report = defaults_tree["ptycho"].check(tree)
    for path, outcomes in report.items():
        for name, outcome in outcomes.items():
            if outcome != u.descriptor.CODES.INVALID:
                continue
            if name != "type" or "type" in (tree[path] if isinstance(tree[path], Mapping) else ()):
                raise InputError(f"There is no parameter {f'{path}.{name}'.lstrip('.')}.")
            # YAML takes 1e-9 for text.
            hint = " Write a number like 1.0e-9." if isinstance(tree[path], str) else ""
            raise InputError(f"{path} is {tree[path]!r}, which has the wrong type.{hint}")


def _spare_inputs(tree: u.Param, base_file: str | None) -> None:
    for scan in tree.scans.values() if tree.io.rfile else ():
        result, data = user_path(Path(tree.io.get("home") or "", tree.io.rfile)), scan.data
        frames = data.get("file") or data.get("dfile")
        spare_inputs([result], frames, data.get("settings") or {}, base_file=base_file)


def _with_start(scan: u.Param) -> u.Param:
    """A file cannot call `electron_scan`, so a scan of the loader's gets what that would add."""
    data = scan.data
    ours = data.name == LoRePIELoader.__name__ and data.get("file") and scan.name in MODELS
    if not ours or scan.get("illumination"):
        return scan
    settings = dict(data.get("settings") or {})
    if (modes := (scan.get("coherence") or {}).get("num_probe_modes")) is not None:
        settings.setdefault("probe_modes", modes)
    started = electron_scan(data.file, model=scan.name, **settings)
    started.data.update({name: data[name] for name in data.keys() - {"file", "settings"}})
    others = {name: scan[name] for name in scan.keys() - {"data", "illumination"}}
    started.update(others, in_place_depth=1)
    return started
