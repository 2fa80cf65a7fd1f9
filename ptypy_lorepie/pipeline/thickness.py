"""The slices that a run starts with, and how many it has room for."""

from dataclasses import replace

from .. import units
from ..errors import InputError
from ..findings.survey import slices_chosen
from ..model.instrument import Estimate
from ..parallel.collective import on_each_rank
from ..parallel.memory import WORKING_BYTES, Room, solver_bytes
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
    slices = Estimate(max(slices_needed(settings.thickness, depth), 1), "assumed")
    if settings.slices:
        slices = Estimate(settings.slices, "given")
    slices = experiment.instrument.terms.get("slices", slices)  # A checkpoint's stay.
    _require_room(experiment, slices.value, depth, pool)
    return replace(
        experiment,
        instrument=experiment.instrument.copy(slices=slices),
        findings=(*experiment.findings, slices_chosen(slices.value, settings.thickness, depth)),
    )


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
    count = settings.slices or instrument.value("slices", 1)
    _require_room(experiment, count, depth_of_field(experiment), pool)
    return experiment


def depth_of_field(experiment: Experiment) -> float:
    return depth_of_field_px2(experiment.mean_frame) / _px2_per_metre(experiment)


def most_thickness_px2(experiment: Experiment, settings: Settings) -> float:
    """How thick a specimen the probe's window must hold, as a `fresnel` distance."""
    if isinstance(settings.thickness, str):
        return _MOST_DEPTHS * depth_of_field_px2(experiment.mean_frame)
    return (settings.thickness or 0) * _px2_per_metre(experiment)


def room_for_slices(experiment: Experiment, pool: WorkerPool) -> int:
    """The same on every rank."""
    free = min(pool.gather(Room.measure(pool).bytes)) - WORKING_BYTES
    return int(min(max(free / _slice_bytes(experiment), 1), MOST_SLICES))


def _require_room(experiment: Experiment, slices: int, depth: float, pool: WorkerPool) -> None:
    if slices > MOST_SLICES:
        raise InputError(
            f"That makes {slices:,} slices, and the limit is {MOST_SLICES}. The depth of field is "
            f"{units.show_length(depth, 2)}. Check --thickness and its unit, or give fewer "
            "--slices."
        )
    if slices > 1:
        (rows, columns), needed = experiment.object_shape, slices * _slice_bytes(experiment)
        room, purpose = Room.measure(pool), f"{slices} slices of {rows:,} x {columns:,} pixels"
        on_each_rank(pool, lambda: room.require(needed, purpose, "Give fewer --slices."))


def _slice_bytes(experiment: Experiment) -> float:
    rows, columns = experiment.object_shape
    return solver_bytes(rows * columns, len(experiment.mean_frame), len(experiment.probe))


def _px2_per_metre(experiment: Experiment) -> float:
    return (experiment.geometry.wavelength or 0) / experiment.pixel_size**2
