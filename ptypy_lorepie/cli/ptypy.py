"""Run a YAML or JSON parameter file in Ptypy, with this package's engines and loader.

  lorepie ptypy PARAMETERS.yaml [-o FOLDER] [-i NAME] [--overwrite]

It takes the arguments of Ptypy's own command line, ptypy.cli, and --overwrite:

  -f, --file FILE            the parameter file, which may also come first with no flag
  -j, --json TEXT            the parameters themselves
  -o, --output-folder DIR    write DIR/scan_[NAME_]TIME.ptyr, and not the file's io.rfile
  -i, --identifier NAME      the run's name, which replaces %(run)s in the paths of the data
  -l, --ptypy-level N        stop before the run: 2 only loads the data
  -p, --plot                 plot, which starts Ptypy's interaction server
  -s, --ptyscan-modules ...  more of Ptypy's loaders, such as hdf5_loader
  -b, --backends ...         more of Ptypy's engines, such as serial
  --overwrite                replace an earlier result

Ctrl-C, SIGTERM, SIGHUP and SIGUSR1 save RESULT_stopped.ptyr and stop.
Start from templates/parameters.yaml. It also runs under mpiexec, or there alone with --no-mpi.
"""

import argparse
from importlib.util import find_spec

from ..errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("words", nargs="*", metavar="ARGUMENT", help="passed on to Ptypy")
    # No word starts with this, so none is taken for a flag of ours.
    parser.prefix_chars = "\0"


def run(args: argparse.Namespace) -> None:
    words = [word for word in args.words if word != "--overwrite"]
    if not words or {"-h", "--help"}.intersection(words):
        args.command_parser.print_help()
        return
    found = find_spec("ptypy")
    # A folder of that name, such as Ptypy's checkout, has no origin.
    if found is None or found.origin is None:
        raise InputError(
            "Ptypy is not installed. Get it from https://ptycho.github.io/ptypy, or use "
            "lorepie reconstruct, which does not need it."
        )
    from ..plugin.command_line import run_ptypy

    run_ptypy(
        words if words[0].startswith("-") else ["--file", *words], "--overwrite" in args.words
    )
