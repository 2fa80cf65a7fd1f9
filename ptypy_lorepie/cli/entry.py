"""Choose the subcommand, and turn what it raises into one message and an exit status."""

import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from .. import __version__
from ..errors import InputError
from ..launch import NO_MPI, ONE_THREAD, OPT_OUT, launched
from ..parallel import ranks
from ..pipeline import signals
from .log import outlive_the_log
from .parser import Parser, with_units_attached

_COMMANDS = ("reconstruct", "batch", "inspect", "plan", "demo", "study", "ptypy")
_SHARED_BY_RANKS = ("reconstruct", "batch", "study", "ptypy")
_WRITE_FILES = (*_SHARED_BY_RANKS, "demo")
_NEED_NO_RANKS = {"-h", "--help", "--version"}


def build_parser() -> Parser:
    parser = Parser(
        prog="lorepie",
        description="Low-dose ptychography with LoRePIE.",
        epilog="New here? Try: lorepie demo -o demo. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"lorepie {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"{__package__}.{name}")
        text = module.__doc__ or ""
        command = commands.add_parser(
            name, help=text.partition("\n")[0].replace("%", "%%"), description=text
        )
        command.add_argument(
            "--no-mpi", action="store_true", help="work alone, even if started by srun or mpiexec"
        )
        module.add_arguments(command)
        command.set_defaults(run_command=module.run, command_parser=command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    for name, value in ONE_THREAD.items():
        os.environ.setdefault(name, value)
    for stream in (sys.stdout, sys.stderr):
        # A log file in ASCII or a legacy code page must not end a run over an accent.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    if "--no-mpi" in words:
        # In the environment, so that it also holds for Ptypy's import.
        os.environ[NO_MPI] = "1"
    words = [word for word in words if word != "--no-mpi"] or ["--help"]
    if argv is None:
        # A notice that comes as the process ends must not pass a finished run off as stopped.
        for number in signals.WARNING:
            signal.signal(number, signal.SIG_IGN)
        if words[0] in _WRITE_FILES:
            outlive_the_log()
    with signals.handled_by(signals.StopRequest(), signals.WARNING):
        return _run(words)


def _run(words: list[str]) -> int:
    try:
        comm = None if _NEED_NO_RANKS.intersection(words) else ranks.world()
    except InputError as error:
        # Without MPI the tasks cannot agree on who speaks, and each may have a log of its own.
        size, rank = launched()
        label = f"task {rank} of {size}" if rank else "error"
        sys.stderr.write(f"{label}: {error}\n")
        return 2
    try:
        with signals.stopping_at_once(), ranks.failing_together(comm):
            return _dispatch(words, comm)
    except BrokenPipeError:
        # As after `lorepie inspect scan.h5 | head`. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except BaseException as error:
        return _report(error)


def _dispatch(argv: Sequence[str], comm: Any) -> int:
    parser = build_parser()
    try:
        args, unknown = parser.parse_known_args(with_units_attached(argv))
    except SystemExit:
        # Only --help and --version leave this way.
        return 0
    if unknown:
        getattr(args, "command_parser", parser).refuse_unknown(unknown)
    if args.command is None:
        parser.error("a command is missing")
    if comm is not None and args.command not in _SHARED_BY_RANKS:
        raise InputError(
            f"lorepie {args.command} runs in one process. Start it without mpiexec. {OPT_OUT}"
        )
    return args.run_command(args) or 0


def _report(error: BaseException) -> int:
    message, status = ranks.describe(error)
    if message and not ranks.is_echo(error):
        print(message, file=sys.stderr, flush=True)
    return status
