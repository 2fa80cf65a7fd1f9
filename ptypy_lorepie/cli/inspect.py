"""Describe and draw a scan, measure its geometry, and estimate a reconstruction's memory and time.

examples:
  lorepie inspect scan.h5
  lorepie inspect scan.h5 --energy 300keV --semiangle 1.03mrad --step 3.125nm --every 3

It takes the settings of `lorepie reconstruct`, and says what it can with those that it is given.
"""

import argparse
from pathlib import Path

from ..paths import user_path
from . import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s DATA [-o PICTURE.png] [options]"
    parser.add_argument("data", nargs="?", metavar="DATA", help="the detector's file or folder")
    parser.add_argument(
        "-o",
        "--output",
        dest="picture",
        type=Path,
        metavar="PICTURE.png",
        help="the picture to write or replace (default: NAME_inspect.png)",
    )
    options.add_settings(parser, ("checkpoint_every",))


def run(args: argparse.Namespace) -> None:
    settings = options.settings_from(args).for_method()
    data = options.require(args, "data", "lorepie inspect scan.h5")
    from ..inspection.report import default_picture, inspect
    from ..output.inputs import spare_inputs

    data = user_path(data)
    picture = user_path(args.picture) if args.picture else default_picture(data)
    spare_inputs([picture], data, settings.to_user(), settings=args.settings)
    inspect(data, settings, args.picture)
