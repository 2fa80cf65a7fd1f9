"""The slices that a run starts with."""

from dataclasses import replace

from .. import units
from ..errors import InputError
from ..findings.survey import slices_chosen
from ..model.instrument import Estimate
from ..parallel.pool import WorkerPool
from ..preparation import Experiment
from ..settings import Settings
from ..solver.adaptive.method import Adaptive
from ..solver.schedule import SWEEPS_TO_SURVEY
from ..solver.slices import MOST_SLICES, depth_of_field_px2, slices_needed
from ..solver.survey.method import depth_of_the_middle
from ..solver.survey.thickness import FEWEST_FRAMES

_MOST_DEPTHS = 8
"""Of field: how thick a specimen is allowed for if the user expects it to be thick."""


def with_thickness(experiment: Experiment, settings: Settings, pool: WorkerPool) -> Experiment:
    """Every rank calls this. Unless a length is given, the run starts with one slice."""
    if not settings.thickness:
        return experiment
    if experiment.geometry.in_pixels:
        raise InputError(
            "A thickness is a length, but this scan has no scale. "
            "Give --energy and --detector-pixel too."
        )
    depth = depth_of_field(experiment)
    if isinstance(settings.thickness, str):
        return _expecting_slices(experiment, settings, pool)
    slices = Estimate(slices_asked(experiment, settings), "given" if settings.slices else "assumed")
    slices = experiment.instrument.terms.get("slices", slices)  # A checkpoint's stay.
    return replace(
        experiment,
        instrument=experiment.instrument.copy(slices=slices),
        findings=(*experiment.findings, slices_chosen(slices.value, settings.thickness, depth)),
    )


def slices_asked(experiment: Experiment, settings: Settings) -> int:
    """Those of a checkpoint, or else of the settings. A survey may come to add more."""
    if not settings.thickness or experiment.geometry.in_pixels:
        return int(experiment.instrument.value("slices", 1))
    depth, slices = depth_of_field(experiment), 1
    if not isinstance(settings.thickness, str):
        slices = max(slices_needed(settings.thickness, depth), 1)
    slices = experiment.instrument.value("slices", settings.slices or slices)
    if slices > MOST_SLICES:
        raise InputError(
            f"That makes {slices:,} slices, and the limit is {MOST_SLICES}. The depth of field is "
            f"{units.show_length(depth, 2)}. Check --thickness and its unit, or give fewer "
            "--slices."
        )
    return int(slices)


def _expecting_slices(experiment: Experiment, settings: Settings, pool: WorkerPool) -> Experiment:
    if "thickness" in experiment.instrument.terms:  # From a checkpoint.
        return experiment
    if len(experiment.positions) - len(experiment.left_out) < FEWEST_FRAMES:
        raise InputError(
            f"To find the thickness takes {FEWEST_FRAMES} frames. Give it, like --thickness 20nm."
        )
    instrument = experiment.instrument.copy(thickness=Estimate(0.0, "assumed"))
    if settings.slices:
        instrument.terms["slices_wanted"] = Estimate(settings.slices, "given")
    experiment = replace(experiment, instrument=instrument)
    if settings.value("iterations") < SWEEPS_TO_SURVEY and settings.slices != 1:
        instrument.terms |= depth_of_the_middle(experiment.start(), Adaptive(settings.seed), pool)
    return experiment


def depth_of_field(experiment: Experiment) -> float:
    return depth_of_field_px2(experiment.mean_frame) / _px2_per_metre(experiment)


def most_thickness_px2(experiment: Experiment, settings: Settings) -> float:
    """How thick a specimen the probe's window must hold, as a `fresnel` distance."""
    if isinstance(settings.thickness, str):
        return _MOST_DEPTHS * depth_of_field_px2(experiment.mean_frame)
    return (settings.thickness or 0) * _px2_per_metre(experiment)


def _px2_per_metre(experiment: Experiment) -> float:
    return (experiment.geometry.wavelength or 0) / experiment.pixel_size**2
