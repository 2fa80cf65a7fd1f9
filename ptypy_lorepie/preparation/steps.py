"""Preparation from start to end. All that can be refused without reading a frame comes first."""

import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import physics, units
from ..calibration.bright_field import central_frames
from ..cleaning.corrections import Corrections
from ..cleaning.frames import clean_frames, read_mask
from ..cleaning.framing import likely_side
from ..cleaning.layout import Layout, lay_out
from ..cleaning.store import stored_type
from ..errors import InputError
from ..messages import Messages
from ..model.geometry import Geometry
from ..parallel.collective import on_each_rank, on_first_rank
from ..parallel.memory import Room, release_freed_memory, solver_bytes
from ..parallel.pool import WorkerPool
from ..readers import FrameSource, open_frames
from ..settings import Settings
from . import initial_guess
from .experiment import Experiment, object_grid
from .geometry import stated_geometry, with_disc
from .orientation import oriented
from .start_probe import start_probe
from .trial_scan import Solver

_LOW_OVERLAP = 0.1


def prepare(
    data: Any,
    settings: Settings,
    pool: WorkerPool | None = None,
    *,
    most_frames: int | None = None,
    solver: Solver | None = None,
) -> Experiment:
    """Read and clean the frames of `data`, a path or an array. Every rank of `pool` calls this.

    With `most_frames`, only so many from the middle of the scan are used, for a quick look.
    With a `solver`, which `geometry_trials.prepare` passes, calibration may run trials.
    """
    pool = pool or WorkerPool()
    with ExitStack() as stack:
        source = on_each_rank(
            pool, lambda: stack.enter_context(open_frames(data, dataset=settings.dataset))
        )
        experiment = _prepare(source, settings, pool, most_frames, solver)
    release_freed_memory()
    return experiment


def layout_of(source: FrameSource, settings: Settings, messages: Messages) -> Layout:
    names = ("scan_shape", "flyback", "serpentine", "every", "positions", "position_unit")
    chosen = {name: settings.value(name) for name in names}
    return lay_out(source, messages, geometry=settings.geometry, **chosen)


def _prepare(
    source: FrameSource,
    settings: Settings,
    pool: WorkerPool,
    most_frames: int | None,
    solver: Solver | None,
) -> Experiment:
    messages = Messages(list(source.header.notes))
    side = likely_side(source.frame_shape, settings.bin)
    layout = layout_of(source, settings, messages)
    if most_frames is not None:
        central = central_frames(layout.places[layout.used], most_frames)
        layout = replace(layout, used=layout.used[central])
    room = Room.measure(pool)

    def reserve(side: int, dtype: np.dtype) -> float:
        count = math.ceil(len(layout.used) / pool.size)
        on_raster = layout.raster is not None
        return room.require_frames(
            count, side, dtype.itemsize, settings.every, settings.bin, on_raster
        )

    frame_bytes = on_each_rank(pool, lambda: reserve(side, stored_type(source.dtype)))
    stated = stated_geometry(settings, source.header, layout.unit, messages)
    mask = read_mask(settings.mask, source)
    probe_guess = initial_guess.chosen_probe(settings, source, messages)
    object_guess = initial_guess.checked_wave(settings.object, "object")

    def placed(geometry: Geometry, side: int, frame_bytes: float) -> tuple[NDArray, float]:
        pixel_size = _pixel_size(geometry, side * settings.bin)
        places = _unturned_positions(layout, geometry, pixel_size, side * settings.bin, source)
        span_px = np.ptp(places[layout.used], axis=0) / pixel_size
        _check_span(span_px, side, frame_bytes, room, layout, settings)
        return places, pixel_size

    if not stated.in_pixels:
        on_each_rank(pool, lambda: placed(stated, side, frame_bytes))

    cleaned = clean_frames(
        source, layout, mask, settings.bin, corrections_of(settings), reserve, pool, messages
    )
    side = len(cleaned.mean_frame)
    geometry = with_disc(stated, cleaned.unbinned()[1], messages)
    places, pixel_size = on_each_rank(pool, lambda: placed(geometry, side, cleaned.frames.nbytes))
    geometry, calibration_messages = on_first_rank(
        pool,
        lambda: oriented(
            geometry, source, layout, places, cleaned, probe_guess is not None, solver
        ),
    )
    messages.add(calibration_messages)
    positions = physics.raster_positions(
        places[layout.used], 1.0, geometry.rotation or 0.0, bool(geometry.transpose)
    )
    positions = on_first_rank(pool, lambda: positions)
    origin, object_shape = object_grid(positions, pixel_size, side)
    probe, diameter, probe_messages = on_first_rank(
        pool, lambda: start_probe(probe_guess, cleaned, geometry, pixel_size, settings, source)
    )
    messages.add(probe_messages)
    start_object = None
    if object_guess is not None:
        centres = (positions - origin) / pixel_size
        start_object = initial_guess.fitted_object(
            object_guess, centres, origin, object_shape, pixel_size, messages
        )
        probe /= math.sqrt(initial_guess.transmitted_share(start_object, probe, centres))

    experiment = Experiment(
        frames=cleaned.frames,
        own=cleaned.own,
        positions=positions,
        left_out=cleaned.left_out,
        raster_indices=None if layout.raster is None else layout.raster[layout.used],
        mask=None if cleaned.mask.all() else cleaned.mask,
        mean_frame=cleaned.mean_frame,
        disc=cleaned.disc,
        binning=settings.bin,
        pixel_size=pixel_size,
        origin=origin,
        object_shape=object_shape,
        start_object=start_object,
        probe=probe,
        probe_diameter=diameter,
        geometry=geometry,
        notes=tuple(messages.notes),
        warnings=(),
        descan=_descan(cleaned.descan_px, positions),
        detector=cleaned.detector,
    )
    return replace(experiment, warnings=(*messages.warnings, *_sampling_warnings(experiment)))


def _pixel_size(geometry: Geometry, window_px: int) -> float:
    if geometry.wavelength is None or geometry.detector_pixel is None:
        return 1.0
    return physics.object_pixel(geometry.wavelength, geometry.detector_pixel, window_px)


def _unturned_positions(
    layout: Layout, geometry: Geometry, pixel_size: float, window_px: int, source: FrameSource
) -> NDArray[np.float64]:
    if layout.unit == "px":
        # These pixels belong to the file's frames, which cropping or padding may have changed.
        return layout.places * (pixel_size * window_px / np.array(source.frame_shape))
    return layout.places * (geometry.step or 1.0)


def _check_span(
    span_px: NDArray, side: int, frame_bytes: float, room: Room, layout: Layout, settings: Settings
) -> None:
    """A wrong unit shows as an object that is absurdly small or large."""
    flag = "--step" if layout.unit == "step" else "--position-unit"
    mend = f"Check {flag} and the optics, or reconstruct a smaller part of the scan."
    if span_px.max() < 0.5:
        raise InputError(
            f"The whole scan spans {span_px.max():.2g} object pixels, so the probe never moves. "
            f"Check {flag} and the optics."
        )
    rows, columns = span_px + side
    needed = solver_bytes(rows * columns, side, settings.probe_modes or 1)
    purpose = f"its frames and an object of {rows:,.0f} x {columns:,.0f} pixels"
    room.require(frame_bytes + needed, purpose, mend)


def corrections_of(settings: Settings) -> Corrections:
    return Corrections(
        settings.dark,
        settings.gain,
        settings.detector_offset,
        settings.descan,
        settings.shadows,
        settings.detector_stretch,
        settings.detector_stretch_angle,
        settings.geometry.focus_distance is not None,
    )


def _descan(shifts_px: NDArray | None, positions: NDArray) -> NDArray | None:
    """The shifts as the linear function of the positions that they are."""
    if shifts_px is None:
        return None
    middle = positions.mean(axis=0)
    slopes = np.linalg.lstsq(positions - middle, shifts_px - shifts_px.mean(axis=0))[0].T
    return np.c_[slopes, shifts_px.mean(axis=0) - slopes @ middle]


def _sampling_warnings(experiment: Experiment) -> list[str]:
    def shown(length: float) -> str:
        return f"{length:.3g} pixels" if summary.in_pixels else units.show(length, "nm", 3)

    summary = experiment.summary()
    window = experiment.pixel_size * len(experiment.mean_frame)
    warnings = []
    if summary.probe_diameter > window:
        mend = "Lower --bin" if experiment.binning > 1 else "Check --defocus and --detector-pixel"
        warnings.append(
            f"The probe is {shown(summary.probe_diameter)} wide and does not fit its window of "
            f"{shown(window)}. {mend}."
        )
    if summary.overlap < _LOW_OVERLAP:
        warnings.append(
            f"Neighbouring probes {'hardly' if summary.overlap else 'do not'} overlap: they are "
            f"{shown(summary.probe_diameter)} wide and {shown(summary.step)} apart. "
            "Lower --every, or check --step and --defocus."
        )
    return warnings
