"""Reconstruct many scans from one microscope, and write micrographs, a table and a report.

examples:
  lorepie batch night/ -o out --energy 300keV --semiangle 1.03mrad --step 3.125nm
  lorepie batch night/ -o out --settings microscope.toml --watch

Run it again to do only what is new or changed. For a cluster, put `mpiexec -n N` in front.
The exit status is 3 if a scan was refused.
"""

import argparse

from . import options

SOME_REFUSED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s SCANS... -o DIR [options]"
    parser.add_argument("scans", nargs="+", metavar="SCANS", help="files, or folders of them")
    parser.add_argument("-o", "--output", metavar="DIR", required=True, help="the batch's folder")
    parser.add_argument(
        "--watch", action="store_true", help="take each scan once it is whole, until Ctrl-C"
    )
    parser.add_argument("--overwrite", action="store_true", help="do finished scans again")
    parser.add_argument(
        "--pixel-size", metavar="LENGTH", help="of the micrographs (default: the results' own)"
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    options.add_settings(parser)


def run(args: argparse.Namespace) -> int:
    from ..batch.run import run_batch

    outcomes = run_batch(
        args.scans,
        args.output,
        watch=args.watch,
        overwrite=args.overwrite,
        pixel_size=args.pixel_size,
        progress=not args.quiet,
        **options.keywords_from(args),
    )
    return SOME_REFUSED if any(each.status == "refused" for each in outcomes) else 0
