"""Reconstruct a scan, and write a .ptyr, an overview PNG and TIFFs of the phase.

example:
  lorepie reconstruct scan.h5 -o out.ptyr --energy 300keV --semiangle 1.03mrad --step 3.125nm

For a cluster, put `mpiexec -n N` in front. Ctrl-C, SIGTERM, SIGHUP and SIGUSR1 save a checkpoint
and stop.
"""

import argparse
import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..output.destination import Destination
from ..parallel import ranks
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s DATA -o OUT.ptyr [options]"
    parser.add_argument("data", nargs="?", metavar="DATA", help="the detector's file or folder")
    parser.add_argument(
        "-o", "--output", metavar="OUT.ptyr", help="the result, in a folder that exists"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")
    parser.add_argument("--resume", action="store_true", help="continue from OUT.checkpoint")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    parser.add_argument(
        "--save-settings",
        type=Path,
        metavar="TOML",
        help="write a settings file that repeats this run",
    )
    options.add_settings(parser)


def run(args: argparse.Namespace) -> None:
    settings = options.settings_from(args).for_method()
    data = options.require(args, "data", "lorepie reconstruct scan.h5 -o out.ptyr")
    destination = Destination.at(
        options.require(args, "output", "-o out.ptyr"),
        overwrite=args.overwrite,
        resume=args.resume,
        settings_file=args.save_settings,
    )
    # These two change the whole process, which a command may do and a library may not.
    with _lasting_objects():
        from ..parallel.memory import keep_freed_memory
        from ..pipeline.job import carry_out

    keep_freed_memory()
    carry_out(data, settings, destination, ranks.world(), not args.quiet, args.settings)


@contextmanager
def _lasting_objects() -> Iterator[None]:
    """Pause the collector. Imports make no garbage, and it would search them time and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        # Nor need it take all modules apart on the way out.
        atexit.register(gc.freeze)
