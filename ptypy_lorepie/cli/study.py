"""Find how far a scan can be thinned, and with which settings.

examples:
  lorepie study scan.h5 -o study --energy 300keV --semiangle 1.03mrad --step 3.125nm --bin 2
  lorepie study --simulate -o study --factors 2 3 4

Run it again to resume: finished runs are kept in DIR. For a cluster, put `mpiexec -n N` in front.
A step or a fraction that you give is held fixed; the others are tuned.
"""

import argparse
from typing import Any

from ..errors import InputError
from ..launch import launched
from ..paths import user_path
from ..settings.schema import OPTIONS, Settings
from ..study.plan import ABLATIONS, FOREIGN_SETTINGS, METHODS, SUBSAMPLINGS, make_plan
from . import options

_SIMULATED_SCAN = (48, 48)
_SIMULATED_SIDE = 128
_STUDY_FLAGS: dict[str, dict[str, Any]] = {
    "factors": {
        "nargs": "+",
        "metavar": "N",
        "help": "thin to every N-th row and column (default: 1 2 3 4 5)",
    },
    "reference": {
        "metavar": "KIND",
        "help": "paper (ePIE, then Ptypy's DM; the default for DATA), truth (the default with "
        "--simulate), independent (from the frames that no run uses) or a .ptyr file",
    },
    "reference_iterations": {
        "metavar": "N",
        "help": "sweeps of each stage of the reference (default: 100)",
    },
    "methods": {
        "nargs": "+",
        "metavar": "NAME",
        "help": f"any of {', '.join(METHODS)} (default: all)",
    },
    "subsampling": {
        "default": "uniform",
        "metavar": "KIND",
        "help": f"how to thin: {', '.join(SUBSAMPLINGS)} (default: uniform)",
    },
    "metric": {
        "metavar": "NAME",
        "help": "the score that decides: validation (on unseen frames; the default), or "
        "correlation or ssim with the reference",
    },
    "quality": {
        "metavar": "SCORE",
        "help": "the lowest acceptable score; give --metric too (default: 90%% of the best run's)",
    },
    "tune": {
        "action": argparse.BooleanOptionalAction,
        "default": True,
        "help": "--no-tune makes one run for each method and factor, not ten",
    },
    "ablate": {
        "nargs": "+",
        "metavar": "NAME",
        "help": f"also vary these, one at a time: {', '.join(ABLATIONS)} or all",
    },
    "ablation_factors": {"nargs": "+", "metavar": "N", "help": "ablate only at these factors"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s (DATA | --simulate) -o DIR [options]"
    parser.add_argument("data", nargs="?", metavar="DATA", help="the detector's file or folder")
    parser.add_argument("-o", "--output", metavar="DIR", required=True, help="the study's folder")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    study = parser.add_argument_group("study")
    for name, how in _STUDY_FLAGS.items():
        study.add_argument(options.flag(name), **how)
    simulation = parser.add_argument_group("simulation (also takes --scan-shape and the geometry)")
    simulation.add_argument(
        "--simulate",
        nargs="?",
        const="particles",
        metavar="SPECIMEN",
        help="simulate in place of DATA: particles (default), film or crystal",
    )
    simulation.add_argument(
        "--fluence", metavar="DOSE", help="fluence of the full simulated scan, like 22.8e/A2"
    )
    simulation.add_argument(
        "--frame-size",
        metavar="N",
        help="side of a simulated frame in pixels (default: 128 times --bin)",
    )
    options.add_settings(parser, FOREIGN_SETTINGS)


def run(args: argparse.Namespace) -> None:
    keywords = options.keywords_from(args)
    if args.settings is not None:
        # A file that `reconstruct` saved also says how that one run went, which a study varies.
        typed = {name for name in args.setting_flags if getattr(args, name) is not None}
        keywords = {
            name: value
            for name, value in keywords.items()
            if name in typed or OPTIONS[name].group in ("data", "geometry")
        }
    asked = {name: getattr(args, name) for name in _STUDY_FLAGS}
    make_plan(args.simulate is not None, asked)
    if args.simulate is None:
        data = options.require(args, "data", "lorepie study scan.h5 -o study, or use --simulate")
        if args.fluence or args.frame_size:
            raise InputError("--fluence and --frame-size have no effect without --simulate.")
    elif args.data is not None:
        raise InputError(f"Give either {args.data} or --simulate, not both.")
    else:
        data = _simulate(args, keywords)
    from ..output.inputs import spare_inputs
    from ..study.publish import published_files
    from ..study.run import run_study

    spare_inputs(published_files(user_path(args.output)), None, {}, settings=args.settings)
    run_study(data, output=args.output, progress=not args.quiet, **asked, **keywords)


def _simulate(args: argparse.Namespace, keywords: dict[str, Any]) -> Any:
    """Simulate the scan, and take its geometry and its shape out of `keywords`."""
    from ..pipeline.progress import Progress
    from ..simulation.scan import simulate

    if keywords.keys() & {"camera_length", "pixel_pitch"}:
        raise InputError("A simulation has no camera. Give --detector-pixel in its place.")
    geometry = [name for name in keywords if OPTIONS[name].group == "geometry"]
    optics = {name: keywords.pop(name) for name in geometry}
    Progress(not args.quiet, launched()[1] == 0).say(f"Simulating: {args.simulate}")
    return simulate(
        specimen=args.simulate,
        scan_shape=keywords.pop("scan_shape", _SIMULATED_SCAN),
        frame_size=args.frame_size or _SIMULATED_SIDE * Settings.from_user(**keywords).bin,
        fluence=args.fluence,
        seed=keywords.get("seed", 0),
        **optics,
    )
