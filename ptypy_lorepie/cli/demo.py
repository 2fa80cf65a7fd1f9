"""Simulate a low-dose scan of virus-like particles, and compare the methods on it.

Needs no data. The first run also compiles the solver, which is then kept.
"""

import argparse
from pathlib import Path

from ..paths import user_path
from ..settings.schema import OPTIONS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("demo"),
        metavar="DIR",
        help="the folder to write (default: demo)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")
    parser.add_argument(
        "--seed", default=0, metavar="N", help="seed of the specimen and the noise (default: 0)"
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def run(args: argparse.Namespace) -> None:
    seed = OPTIONS["seed"].parse(args.seed, "--seed")
    from ..study.demo import demonstrate

    demonstrate(user_path(args.output), seed, args.overwrite, not args.quiet)
