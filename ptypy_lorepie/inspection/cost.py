"""The memory and time of a whole reconstruction, from a trial on the middle of the scan."""

import math
import time

import numpy as np
from numpy.typing import NDArray

from .. import physics
from ..calibration.bright_field import central_frames
from ..cleaning.layout import Layout
from ..findings import Finding, counted
from ..findings import inspection as say
from ..parallel.memory import WORKING_BYTES, Room, show_bytes
from ..parallel.pool import WorkerPool
from ..pipeline.solve import Run
from ..preparation import Experiment, Geometry, prepare
from ..preparation.extent import Extent
from ..preparation.footprint import Footprint
from ..preparation.reduction import Reduction
from ..readers import FrameSource
from ..settings import Settings
from ..settings.schema import OPTIONS, SEARCHED

_TRIAL_PIXELS = 2**26
_TRIAL_FRAMES = (36, 1024)
_TRIAL_SWEEPS = 4
_DETECTOR_OPTIONS = ("bin", "mask", "mask_marks", "dark", "gain", "detector_offset", "shadows")
_STEPS_ACROSS_A_WINDOW = 16
_USUAL_SLICES = 6


def trial_frames(source: FrameSource, settings: Settings) -> int:
    pixels = math.prod(source.frame_shape) // settings.bin**2
    return int(np.clip(_TRIAL_PIXELS // max(pixels, 1), *_TRIAL_FRAMES))


def without_optics(source: FrameSource, layout: Layout, settings: Settings) -> Experiment:
    """Real frames at a made-up spacing, for timing only: its image would mean nothing."""
    rows = layout.used[central_frames(layout.places[layout.used], trial_frames(source, settings))]
    places = layout.places[rows] - layout.places[rows].mean(0)
    spacing = np.ptp(places, axis=0).max() / np.sqrt(len(rows)) or 1.0
    step_px = max(1.0, min(source.frame_shape) / _STEPS_ACROSS_A_WINDOW)
    kept = {
        name: value
        for name, value in settings.to_user().items()
        if OPTIONS[name].group not in ("data", "geometry") or name in _DETECTOR_OPTIONS
    }
    bare = Settings.from_user(**kept, positions=places * step_px / spacing, position_unit="px")
    return prepare(source.read(layout.stored[rows]), bare, trials=False)


def object_pixels(layout: Layout, side: int, scale: NDArray | float, geometry: Geometry) -> float:
    """`scale` is the object's pixels to a unit of the layout's places."""
    centres = physics.raster_positions(layout.places[layout.used] * scale, 1, *geometry.orientation)
    return float(np.prod(np.ptp(centres, axis=0) + side))


def scale_of_trial(trial: Experiment, layout: Layout, most_frames: int) -> float:
    places = layout.places[layout.used]
    middle = places[central_frames(places, most_frames)]
    return float(np.sqrt(trial.centres_px.var(0).sum() / middle.var(0).sum()))


def stated_scale(extent: Extent, geometry: Geometry, side: int) -> NDArray | float | None:
    """The optics and the step fix it, whether or not the defocus is known."""
    unit = extent.layout.unit
    has_lengths = not geometry.in_pixels and (geometry.step or unit != "step")
    if geometry.focus_distance is not None or not (has_lengths or unit == "px"):
        return None
    return extent.unit_of_places(geometry, side) / extent.pixel_sizes(geometry, side)[0]


def memory_line(run: Footprint, is_sized: bool, findings: list[Finding]) -> str:
    """Unless the object `is_sized`, `run` has the smallest."""
    room, side = Room.measure(WorkerPool(None, run.workers)), run.full.side
    line = (
        f"Memory: {'about' if is_sized else 'at least'} {show_bytes(run.peak)}, with "
        f"{show_bytes(run.full.frame_bytes)} for {run.count:,} frames of {side} x {side} pixels; "
        f"{show_bytes(room.bytes)} are free."
    )
    if not is_sized:
        line += " The object's size is unknown without the optics and the step."
    elif run.settings.method == "adaptive" and run.slices == 1:
        most = WORKING_BYTES + run.surveyed(_USUAL_SLICES)
        line += (
            f" Should the run find a source and {_USUAL_SLICES} slices, it takes about "
            f"{show_bytes(most)}."
        )
    if run.peak > room.bytes:
        findings.append(say.would_not_fit_memory(run.peak, room.bytes))
    return line


def time_line(
    trial: Experiment,
    frames: int,
    settings: Settings,
    pool: WorkerPool,
    reduction: Reduction | None,
) -> str:
    run = Run(trial, settings, pool, reduction)
    seconds = []
    # The first sweep pays for compiling, and the quickest is the least disturbed.
    for _ in range(_TRIAL_SWEEPS):
        start = time.perf_counter()
        run.sweep()
        seconds.append(time.perf_counter() - start)
        if sum(seconds[1:]) > 1 or run.method.finished:
            break
    per_frame = min(seconds[1:] or seconds) / len(trial.frames)
    sweeps = settings.value("iterations")
    per_sweep = per_frame * frames
    if settings.method == "adaptive":
        extent = f"{_duration(10 * per_sweep)} for every 10 of at most {sweeps} sweeps"
    else:
        extent = f"{_duration(sweeps * per_sweep)} for {sweeps} sweeps"
    method = settings.method
    line = (
        f"Time: about {extent} of {method} on {counted(pool.workers, 'worker')}, besides reading "
        f"({per_frame * 1e3:.2g} ms a frame in a trial on {len(trial.frames)})."
    )
    if settings.half_sets and method != "adaptive":
        line += " The half sets add a run of the adaptive method."
    if any(settings.value(name) == "auto" for name in SEARCHED):
        line += " The search for its settings takes up to as long again."
    return line


def _duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
