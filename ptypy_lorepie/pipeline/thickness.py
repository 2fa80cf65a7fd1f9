"""How thick the specimen is taken to be, and in how many slices."""

from dataclasses import dataclass, replace

from .. import units
from ..errors import InputError
from ..findings.calibration import IF_THIN
from ..model.scan import Scan
from ..parallel.collective import on_each_rank
from ..parallel.memory import Room, solver_bytes
from ..parallel.pool import WorkerPool
from ..preparation import Experiment
from ..settings import Settings
from ..solver.adaptive.method import Adaptive
from ..solver.slices import MOST_SLICES, depth_of_field_px2, sliced, slices_needed
from .methods import build_method

_MOST_DEPTHS = 8
"""Of field: how thick a specimen is allowed for while its thickness is still unknown."""


@dataclass(frozen=True)
class Thickness:
    metres: float = 0.0
    slices: int = 1
    notes: tuple[str, ...] = ()

    @property
    def of_a_slice(self) -> float | None:
        return self.metres / self.slices if self.slices > 1 else None

    def start(self, experiment: Experiment) -> Scan:
        if self.slices == 1:
            return experiment.start()
        return sliced(experiment.start(), self.slices, self.metres * _px2_per_metre(experiment))


def thickness_of(experiment: Experiment, settings: Settings, pool: WorkerPool) -> Thickness:
    """Every rank calls this."""
    if settings.thickness is None:
        return Thickness()
    if experiment.geometry.in_pixels:
        raise InputError(
            "A thickness is a length, but this scan has no scale. "
            "Give --energy and --detector-pixel too."
        )
    depth = depth_of_field_px2(experiment.mean_frame) / _px2_per_metre(experiment)
    metres, notes = settings.thickness, []
    if isinstance(metres, str):
        metres = _measured(experiment, settings, depth, pool)
        if not metres:
            return Thickness(notes=("Unseen frames show no thickness, so one slice is used.",))
        notes.append(f"Unseen frames show a thickness of about {units.show_length(metres, 2)}.")
    count = settings.slices or max(slices_needed(metres, depth), 1 + bool(notes))
    of_field = f"The depth of field is {units.show_length(depth, 2)}"
    if count > MOST_SLICES:
        raise InputError(
            f"That makes {count:,} slices, and the limit is {MOST_SLICES}. {of_field}. "
            "Check --thickness and its unit, or give fewer --slices."
        )
    if count == 1:
        return Thickness(metres, 1, (f"{of_field}, and one slice is used.",))
    rows, columns = experiment.object_shape
    needed = count * solver_bytes(rows * columns, len(experiment.mean_frame), len(experiment.probe))
    room, purpose = Room.measure(pool), f"{count} slices of {rows:,} x {columns:,} pixels"
    on_each_rank(pool, lambda: room.require(needed, purpose, "Give fewer --slices."))
    notes.append(f"{of_field}. Using {count} slices of {units.show_length(metres / count, 3)}.")
    return Thickness(metres, count, tuple(notes))


def most_thickness_px2(experiment: Experiment, settings: Settings) -> float:
    """The given thickness, or the most that a search would try, as a `fresnel` distance."""
    if isinstance(settings.thickness, str):
        return _MOST_DEPTHS * depth_of_field_px2(experiment.mean_frame)
    return (settings.thickness or 0) * _px2_per_metre(experiment)


def without_thin_doubts(experiment: Experiment) -> tuple[Experiment, tuple[str, ...]]:
    """Set aside the calibration's doubts of a given defocus and sign, until the image is there."""
    doubts = tuple(each.message for each in experiment.findings if each.code in IF_THIN)
    others = tuple(each for each in experiment.findings if each.code not in IF_THIN)
    return replace(experiment, findings=others), doubts


def _measured(experiment: Experiment, settings: Settings, depth: float, pool: WorkerPool) -> float:
    # SciPy's interpolation would delay the first sweep of every other run.
    from ..solver.thickness import FEWEST_FRAMES, find_thickness

    if len(experiment.positions) - len(experiment.left_out) < FEWEST_FRAMES:
        raise InputError(
            f"To find the thickness takes {FEWEST_FRAMES} frames. Give it, like --thickness 20nm."
        )
    method, scale = build_method(settings), _px2_per_metre(experiment)
    assert isinstance(method, Adaptive)
    found = find_thickness(
        experiment.start(), depth * scale, lambda: replace(method, hold_out=False), pool
    )
    # Rounded, so that a run that resumes on another processor finds the same.
    return float(f"{found / scale:.2g}")


def _px2_per_metre(experiment: Experiment) -> float:
    return (experiment.geometry.wavelength or 0) / experiment.pixel_size**2
