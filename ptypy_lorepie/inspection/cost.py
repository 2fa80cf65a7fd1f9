"""The memory and time of a whole reconstruction, from a trial on the middle of the scan."""

import math
import time

import numpy as np

from .. import physics
from ..calibration.bright_field import central_frames
from ..cleaning.layout import Layout
from ..findings import Finding, counted
from ..findings import inspection as say
from ..parallel.memory import WORKING_BYTES, Room, show_bytes, solver_bytes
from ..parallel.pool import WorkerPool
from ..pipeline.solve import Run, pool_for, reduction_for
from ..preparation import Experiment, prepare
from ..readers import FrameSource
from ..settings import Settings
from ..settings.schema import OPTIONS, SEARCHED

_TRIAL_PIXELS = 2**26
_TRIAL_FRAMES = (36, 1024)
_TRIAL_SWEEPS = 4
_DETECTOR_OPTIONS = ("bin", "mask", "mask_marks", "dark", "gain", "detector_offset", "shadows")
_STEPS_ACROSS_A_WINDOW = 16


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


def memory_line(
    trial: Experiment, layout: Layout, most_frames: int, findings: list[Finding]
) -> str:
    places = layout.places[layout.used]
    middle = places[central_frames(places, most_frames)]
    scale = np.sqrt(trial.centres_px.var(0).sum() / middle.var(0).sum())
    centres = physics.raster_positions(places, scale, *trial.geometry.orientation)
    side = len(trial.mean_frame)
    frames = float(len(places)) * side**2 * trial.frames.itemsize
    object_pixels = float(np.prod(np.ptp(centres, axis=0) + side))
    needed = frames + solver_bytes(object_pixels, side, len(trial.probe)) + WORKING_BYTES
    room = Room.measure(WorkerPool())
    line = (
        f"Memory: about {show_bytes(needed)}, with {show_bytes(frames)} for {len(places):,} frames "
        f"of {side} x {side} pixels; {show_bytes(room.bytes)} are free."
    )
    if needed > room.bytes:
        findings.append(say.would_not_fit_memory(needed, room.bytes))
    return line


def time_line(trial: Experiment, frames: int, settings: Settings) -> str:
    pool = pool_for(settings, None, frames)
    run = Run(
        trial,
        settings,
        pool,
        reduction_for(trial, settings, pool, frames),
    )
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
