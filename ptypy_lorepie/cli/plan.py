"""Tabulate step, overlap, fluence and frames for a scan that is not yet made.

examples:
  lorepie plan --energy 300keV --semiangle 1.03mrad --defocus 13um --dose 22.8e/A2
  lorepie plan --energy 300keV --semiangle 1.03mrad --defocus 13um --current 4pA --dwell 1ms

The rows are overlaps from 90% to 30%, or with --step, 1 to 5 times that step.
"""

import argparse

from ..settings import Settings
from ..settings.schema import OPTIONS
from ..settings.values import Quantity
from .options import flag

_OPTICS = {
    "energy": "beam energy, like 300keV",
    "semiangle": "convergence semi-angle, like 1.03mrad",
    "defocus": "defocus, like 13um (default: in focus)",
    "step": "the finest step to consider, like 3.125nm",
    "detector_pixel": "angle of one detector pixel, like 16.54urad; adds the oversampling",
    "camera_length": "with --pixel-pitch, in place of --detector-pixel",
    "pixel_pitch": "physical size of a detector pixel, like 55um",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s --energy ENERGY --semiangle ANGLE --dose DOSE [options]"
    for name, text in _OPTICS.items():
        parser.add_argument(flag(name), metavar=OPTIONS[name].metavar, help=text)
    parser.add_argument(
        "--dose", "--fluence", help="per area, like 22.8e/A2, or per frame, like 22000e"
    )
    parser.add_argument(
        "--current", help="beam current, like 4pA; with --dwell, in place of --dose"
    )
    parser.add_argument("--dwell", metavar="TIME", help="time for each frame, like 1ms")
    parser.add_argument("--field", metavar="LENGTH", help="side of the scanned square, like 400nm")


def run(args: argparse.Namespace) -> None:
    from ..inspection.plan import parse_dose, plan
    from ..pipeline.progress import Progress

    settings = Settings.from_user(**{name: getattr(args, name) for name in _OPTICS})
    field = args.field and Quantity("length", "nm", "400nm", True)(args.field, "--field")
    lines, warnings = plan(settings, parse_dose(args.dose, args.current, args.dwell), field)
    progress = Progress(shown=True)
    progress.say(*lines)
    progress.warn(*warnings)
