"""How thick the specimen is taken to be, and in how many slices."""

from dataclasses import replace

from .. import units
from ..errors import InputError
from ..findings import run as say
from ..model.instrument import Estimate
from ..parallel.collective import on_each_rank
from ..parallel.memory import Room, solver_bytes
from ..parallel.pool import WorkerPool
from ..preparation import Experiment
from ..settings import Settings
from ..solver.adaptive.method import Adaptive
from ..solver.slices import MOST_SLICES, depth_of_field_px2, slices_needed
from ..solver.survey.thickness import FEWEST_FRAMES
from .methods import build_method

_MOST_DEPTHS = 8
"""Of field: how thick a specimen is allowed for while its thickness is still unknown."""


def with_thickness(experiment: Experiment, settings: Settings, pool: WorkerPool) -> Experiment:
    """Every rank calls this. What the instrument holds already, as from a checkpoint, stays."""
    if settings.thickness is None:
        return experiment
    if experiment.geometry.in_pixels:
        raise InputError(
            "A thickness is a length, but this scan has no scale. "
            "Give --energy and --detector-pixel too."
        )
    known, findings = experiment.instrument.terms, []
    depth = depth_of_field(experiment)
    if isinstance(settings.thickness, str):
        thickness = known.get("thickness") or _measured(experiment, settings, depth, pool)
        findings.append(say.thickness_measured(thickness.value))
        count = max(slices_needed(thickness.value, depth), 2) if thickness.value else 1
    else:
        thickness = Estimate(settings.thickness, "given")
        count = max(slices_needed(thickness.value, depth), 1)
    slices = Estimate(count, "assumed")
    if thickness.value:
        given = Estimate(settings.slices, "given") if settings.slices else None
        slices = known.get("slices") or given or slices
        _require_room(experiment, slices.value, depth, pool)
        findings.append(say.slices_chosen(slices.value, thickness.value, depth))
    instrument = experiment.instrument.copy(thickness=thickness, slices=slices)
    return replace(experiment, instrument=instrument, findings=(*experiment.findings, *findings))


def depth_of_field(experiment: Experiment) -> float:
    return depth_of_field_px2(experiment.mean_frame) / _px2_per_metre(experiment)


def most_thickness_px2(experiment: Experiment, settings: Settings) -> float:
    """The given thickness, or the most that a search would try, as a `fresnel` distance."""
    if isinstance(settings.thickness, str):
        return _MOST_DEPTHS * depth_of_field_px2(experiment.mean_frame)
    return (settings.thickness or 0) * _px2_per_metre(experiment)


def _measured(
    experiment: Experiment, settings: Settings, depth: float, pool: WorkerPool
) -> Estimate:
    if len(experiment.positions) - len(experiment.left_out) < FEWEST_FRAMES:
        raise InputError(
            f"To find the thickness takes {FEWEST_FRAMES} frames. Give it, like --thickness 20nm."
        )
    method = build_method(settings)
    assert isinstance(method, Adaptive)
    found = find_thickness(experiment.start(), depth, method, pool)
    # The trials tell no more digits.
    return Estimate(float(f"{found:.2g}"), "measured")


def _require_room(experiment: Experiment, slices: int, depth: float, pool: WorkerPool) -> None:
    if slices > MOST_SLICES:
        raise InputError(
            f"That makes {slices:,} slices, and the limit is {MOST_SLICES}. The depth of field is "
            f"{units.show_length(depth, 2)}. Check --thickness and its unit, or give fewer "
            "--slices."
        )
    if slices > 1:
        (rows, columns), side = experiment.object_shape, len(experiment.mean_frame)
        needed = slices * solver_bytes(rows * columns, side, len(experiment.probe))
        room, purpose = Room.measure(pool), f"{slices} slices of {rows:,} x {columns:,} pixels"
        on_each_rank(pool, lambda: room.require(needed, purpose, "Give fewer --slices."))


def _px2_per_metre(experiment: Experiment) -> float:
    return (experiment.geometry.wavelength or 0) / experiment.pixel_size**2
