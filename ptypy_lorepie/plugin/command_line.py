"""Ptypy's command line, with the guards of `reconstruct` and a start probe for the loader."""

import argparse
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from traceback import walk_tb
from typing import Any

import ptypy
from ptypy import utils as u
from ptypy.cli import command_line_interface as ptypy_cli
from ptypy.core import Ptycho
from ptypy.core.paths import Paths
from ptypy.engines.base import BaseEngine

from ..errors import DivergenceError, InputError
from ..findings.run import nothing_saved
from ..output.inputs import spare_inputs
from ..parallel.collective import on_first_rank
from ..parallel.pool import WorkerPool
from ..paths import user_path
from ..pipeline import signals
from ..pipeline.one_job import require_one_job
from ..pipeline.progress import Progress
from . import parameter_file
from .chain import check_chain, unchecked_run
from .internals import replaced
from .loader import MODELS, LoRePIELoader, electron_scan
from .outputs import Outputs, Ptyr
from .parameter_checks import check_layout, check_values, read_exponents
from .ranks import ptypys_pool
from .saving import check_format
from .warn import warn
from .writer import Writer

_RUNS_AT_LEVEL = 5


def run_ptypy(words: Sequence[str], overwrite: bool = False) -> Any:
    """Return the `Ptycho`."""
    args, pool = _arguments(words), ptypys_pool()
    runs, progress = args.ptypy_level >= _RUNS_AT_LEVEL, Progress(True, pool.rank == 0)
    if args.file:
        document = parameter_file.from_file(args.file)
    else:
        document = parameter_file.from_json(args.json, "The text of --json")
    options = {name: value for name, value in vars(args).items() if name != "file"}
    require_one_job(pool, None, Path(), (repr(document), options, overwrite))
    with _in_words(), parameter_file.nothing_unpickled(), ExitStack() as held:
        stop = held.enter_context(signals.stop_request())
        stop.on_request = progress.announce_stop
        tree = _tree(document, args, runs)
        spare = partial(_spare_inputs, tree.scans.copy(99), args.file, document.base_file)
        writer = Writer(pool, overwrite, spare)
        on_first_rank(pool, lambda: _check_prepared_data(tree.scans, overwrite, spare))
        if runs:
            whole = Ptycho.DEFAULT.copy(99)
            whole.update(tree.copy(99), in_place_depth=99)
            check_format(whole.io)
            writer.claim(Outputs(whole, Paths(whole.io)), held)
        for label, scan in tree.scans.items():
            tree.scans[label] = _with_start(scan)
        ptycho = Ptycho(tree, level=min(args.ptypy_level, _RUNS_AT_LEVEL - 1))
        if runs:
            check_chain(ptycho, list(ptycho.engines.values()))
            writer.rehearse(ptycho)
            _run(ptycho, writer, stop, pool)
            progress.say(*(f"Wrote {path}" for path in writer.results))
    return ptycho


def _run(ptycho: Any, writer: Writer, stop: signals.StopRequest, pool: WorkerPool) -> None:
    *_, last = ptycho.engines.values()

    def iterate_or_stop(engine: Any, num: int | None = None) -> None:
        iterate(engine, num)
        if not (engine.finished and engine is last) and (number := stop.agreed(pool)):
            raise signals.stop_error(number, _saved_on_stop(ptycho, writer))

    def save_run(_: Any, *arguments: Any, **keywords: Any) -> Path:
        return writer.save_run(ptycho, *arguments, **keywords)

    with (
        replaced(Ptycho, "run", unchecked_run),
        replaced(Ptycho, "save_run", save_run),
        replaced(BaseEngine, "iterate", iterate_or_stop) as iterate,
        signals.handled_by(stop, signals.ENDING),
    ):
        ptycho.run()
        ptycho.finalize()


def _saved_on_stop(ptycho: Any, writer: Writer) -> str:
    stopped = f"Stopped after sweep {ptycho.runtime.iter_info[-1]['iterations']}"
    if not ptycho.p.io.rfile:
        return f"{stopped}. With no io.rfile, nothing was saved."
    result = Path(ptycho.paths.recon_file(ptycho.runtime))
    path = writer.save_run(ptycho, str(result.with_name(f"{result.stem}_stopped.ptyr")))
    return f"{stopped} and saved {path}. To go on, start from its probe and object."


@contextmanager
def _in_words() -> Iterator[None]:
    """Ptypy refuses a parameter or a file with any type of error. A fault of ours stays one."""
    try:
        yield
    except (InputError, DivergenceError, MemoryError, BrokenPipeError):
        raise
    except Exception as error:
        modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
        *_, innermost = (name for name in modules if name.startswith("ptypy"))
        if innermost.partition(".")[0] != "ptypy":
            raise
        cause = " ".join(str(error).split())
        raise InputError(f"Ptypy stopped ({type(error).__name__}): {cause}") from None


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


def _tree(document: u.Param, args: argparse.Namespace, runs: bool) -> u.Param:
    """The parameters, as the arguments amend them."""
    for module in args.ptyscan_modules or ():
        ptypy.load_ptyscan_module(module)
    for backend in args.backends or ():
        ptypy.load_gpu_engines(backend)
    given = document.parameter_tree
    tree = parameter_file.inherited(document.base_file) if document.base_file else u.Param()
    tree.update(given.copy(99))
    check_layout(tree, runs)
    tree.run = given.get("run") if args.identifier is None else args.identifier
    io = tree.io = tree.get("io") or u.Param()
    # Ptypy's default opens a port. Only its plots need that.
    io.interaction = io.get("interaction") or u.Param()
    io.interaction.setdefault("active", args.plot)
    if not args.plot:
        io.autoplot = u.Param(active=False)
    if args.output_folder is None:
        # A base file's outputs are those of its own run.
        own = given.get("io") or {}
        io.rfile = own.get("rfile") or None
        io.autosave = own.get("autosave") or u.Param(active=False)
        if runs and not io.rfile:
            warn(nothing_saved())
    else:
        io.home = ptypy_cli.get_output_file_name(args).replace("%", "%%")
        io.rfile = f"{io.home}.ptyr"
    ptypy_cli.substitute_id_in_ptyscan(tree)
    read_exponents(tree)
    check_values(tree)
    return tree


def _spare_inputs(
    scans: u.Param, file: str | None, base_file: str | None, outputs: list[Path]
) -> None:
    for scan in scans.values():
        data = scan.data
        # Any text may name a file, since each of Ptypy's loaders has parameters of its own.
        others = {name: text for name, text in _texts(scan) if os.path.isfile(text)}  # noqa: PTH113
        if data.get("save"):
            others.pop("data.dfile", None)
        spare_inputs(outputs, data.get("file"), data.get("settings") or {}, **others)
    spare_inputs(outputs, None, {}, file=file, base_file=base_file)


def _texts(tree: Mapping[str, Any], path: str = "") -> Iterator[tuple[str, str]]:
    for name, value in tree.items():
        if isinstance(value, Mapping):
            yield from _texts(value, f"{path}{name}.")
        elif isinstance(value, str):
            yield f"{path}{name}", value


def _check_prepared_data(scans: u.Param, overwrite: bool, spare: Any) -> None:
    """To save its frames, Ptypy moves any earlier `dfile` onto DFILE.old."""
    for data in (scan.data for scan in scans.values()):
        if data.get("save") and data.get("dfile"):
            file, older = Path(data.dfile), Path(f"{data.dfile}.old")
            spare([file, older])
            if file.exists():
                Ptyr(older, overwrite).guarded()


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
