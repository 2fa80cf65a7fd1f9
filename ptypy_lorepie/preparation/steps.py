"""Preparation from start to end. All that can be refused without reading a frame comes first."""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import physics
from ..calibration.bright_field import central_frames
from ..cleaning.corrections import Corrections
from ..cleaning.frames import CleanFrames
from ..cleaning.framing import likely_side
from ..cleaning.layout import Layout, lay_out
from ..cleaning.mask import good_pixels
from ..cleaning.store import stored_type
from ..errors import InputError
from ..messages import Messages
from ..model.geometry import Geometry
from ..model.scan import NearField
from ..parallel.collective import on_each_rank, on_first_node, on_first_rank
from ..parallel.memory import Room, release_freed_memory
from ..parallel.pool import WorkerPool
from ..readers import FrameSource, open_frames
from ..settings import Settings
from . import initial_guess, near_field, near_field_checks
from .detector import corrected_frames
from .experiment import Experiment, object_grid
from .extent import Extent, far_field_pixel
from .geometry import camera_of, contradicts_disc, stated_geometry, with_disc
from .instrument import instrument_of
from .limits import refuse_absurd
from .orientation import oriented
from .pattern import pattern_warnings
from .probe_orientation import check_orientation
from .sampling import sampling_warnings
from .start_object import earlier_scans, fitted_object, located
from .start_probe import start_probe
from .trial_scan import Solver

_OF_THE_LAYOUT = (
    "scan_shape",
    "flyback",
    "serpentine",
    "region",
    "every",
    "positions",
    "position_unit",
)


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
        messages = Messages.of_header(source.header)
        with messages.kept_on_error():
            experiment = _prepare(source, settings, pool, most_frames, solver, messages)
    release_freed_memory()
    return experiment


def layout_of(source: FrameSource, settings: Settings, messages: Messages) -> Layout:
    chosen = {name: settings.value(name) for name in _OF_THE_LAYOUT}
    return lay_out(source, messages, geometry=settings.geometry, **chosen)


def _prepare(
    source: FrameSource,
    settings: Settings,
    pool: WorkerPool,
    most_frames: int | None,
    solver: Solver | None,
    messages: Messages,
) -> Experiment:
    refuse_absurd(settings, source.frame_shape)
    side = likely_side(source.frame_shape, settings.bin)
    layout = layout_of(source, settings, messages)
    if most_frames is not None:
        central = central_frames(layout.places[layout.used], most_frames)
        layout = replace(layout, used=layout.used[central])
    extent = Extent(layout, source.frame_shape, settings, Room.measure(pool), pool.size)
    frame_bytes = on_each_rank(pool, lambda: extent.reserve(side, stored_type(source.dtype)))
    near_field.refuse_far_field_settings(settings)
    stated = stated_geometry(settings, source.header, layout.unit, messages)
    scaling = near_field.FresnelScaling.of(stated, _distance(stated, source), settings.bin)
    probe_guess = initial_guess.chosen_probe(settings, source, messages)
    object_guess = initial_guess.checked_wave(settings.object, "object")

    extent = replace(extent, scaling=scaling)
    on_each_rank(pool, lambda: extent.check_early(stated, side, frame_bytes))
    mask, mask_messages = on_first_rank(
        pool, lambda: good_pixels(settings.mask, settings.mask_marks, source, layout.stored)
    )
    messages.add(mask_messages)

    corrections = replace(corrections_of(settings), stated=stated)
    cleaned = corrected_frames(
        source, layout, mask, settings.bin, corrections, extent.reserve, pool, messages
    )
    if scaling:
        side = near_field.window_side(source.frame_shape, settings.bin, scaling)
        on_each_rank(pool, lambda: extent.reserve(side, cleaned.frames.dtype))
        if side > len(cleaned.mask):
            messages.notes.append(
                f"Left room for the fringes, in frames of {side} x {side} pixels."
            )
        cleaned = near_field.framed(cleaned, scaling, side)
    side = len(cleaned.mean_frame)
    geometry = with_disc(stated, cleaned.unbinned()[1], messages)
    places, pixel_size = on_each_rank(
        pool, lambda: extent.placed(geometry, side, cleaned.frames.nbytes)
    )
    if scaling:
        messages.add(near_field.scaling_messages(scaling, max(source.frame_shape), settings.bin))
        geometry, calibration_messages = near_field_checks.oriented(
            geometry, scaling, cleaned, places[layout.used], pool
        )
    else:
        geometry, calibration_messages = _oriented_far_field(
            geometry, source, layout, places, cleaned, probe_guess is not None, solver, pool
        )
    messages.add(calibration_messages)
    positions = physics.raster_positions(
        places[layout.used], 1.0, geometry.rotation or 0.0, bool(geometry.transpose)
    )
    positions = on_first_rank(pool, lambda: positions)
    origin, object_shape = object_grid(positions, pixel_size, side)
    probe, diameter, probe_messages = on_first_rank(
        pool,
        lambda: (
            near_field.start_probe(
                probe_guess, cleaned, scaling, source.frame_shape, settings.probe_modes
            )
            if scaling
            else start_probe(probe_guess, cleaned, geometry, pixel_size, settings, source)
        ),
    )
    messages.add(probe_messages)
    if probe_guess is not None and not scaling:
        places_px = places[layout.used] / pixel_size
        check_orientation(cleaned, places_px, geometry, probe, pool, messages)
    if not geometry.in_pixels:
        pixel_sizes = np.hstack(extent.pixel_sizes(geometry, side))
        messages.warnings += initial_guess.scale_doubts(probe_guess, pixel_sizes)
    start_object = None
    if object_guess is not None:
        centres = (positions - origin) / pixel_size
        scans = earlier_scans(layout, geometry, extent.unit_of_places(geometry, side))
        object_guess = located(object_guess, scans, pixel_size, messages)
        start_object = fitted_object(
            object_guess, centres, origin, object_shape, pixel_size, geometry, messages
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
        pixel_size=pixel_size,
        origin=origin,
        object_shape=object_shape,
        start_object=start_object,
        probe=probe,
        probe_diameter=diameter,
        instrument=instrument_of(
            settings, geometry, cleaned, positions, scaling.distance if scaling else None
        ),
        findings=(),
        near_field=NearField(scaling.distance_px2) if scaling else None,
    )
    messages.warnings += sampling_warnings(experiment)
    return replace(experiment, findings=tuple(messages.findings()))


def _oriented_far_field(
    geometry: Geometry,
    source: FrameSource,
    layout: Layout,
    places: NDArray,
    cleaned: CleanFrames,
    has_probe: bool,
    solver: Solver | None,
    pool: WorkerPool,
) -> tuple[Geometry, Messages]:
    """If the frames look like near field, that is said in the place of the calibration's doubts."""
    window_px = len(cleaned.mask) * cleaned.converter.framing.binning
    window = far_field_pixel(geometry, window_px) * window_px
    warning = None
    # The beam's width is judged by the detector pixel, so that must not be in doubt.
    if not contradicts_disc(geometry, cleaned.unbinned()[1]):
        warning = near_field_checks.near_field_warning(
            geometry, _distance(geometry, source), cleaned, places[layout.used], window, pool
        )
    messages = Messages(warnings=pattern_warnings(cleaned, geometry, has_probe))
    calibration = partial(oriented, geometry, source, layout, places, cleaned, has_probe, solver)
    try:
        with messages.kept_on_error():
            geometry, said = on_first_node(pool, calibration)
    except InputError as error:
        if warning:
            raise InputError(warning) from error
        raise
    messages.add(said)
    return geometry, replace(messages, warnings=[warning]) if warning else messages


def _distance(geometry: Geometry, source: FrameSource) -> float | None:
    return geometry.camera_length or camera_of(source.header)[0]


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
