"""Preparation from start to end. All that can be refused without reading a frame comes first."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import physics
from ..calibration.bright_field import central_frames
from ..calibration.result import CalibrationResult
from ..cleaning import store
from ..cleaning.bad_frames import has_half_shadow
from ..cleaning.corrections import Corrections
from ..cleaning.frames import CleanFrames
from ..cleaning.framing import likely_side
from ..cleaning.layout import Layout, lay_out, recorded_part
from ..cleaning.mask import good_pixels
from ..cleaning.statistics import pick_sample
from ..errors import InputError
from ..findings import Finding, kept_on_error
from ..findings.calibration import GEOMETRY_DOUBTS
from ..findings.misfit import cannot_calibrate, is_explained, without_false_blame
from ..findings.near_field import padded_for_fringes
from ..model.geometry import Geometry
from ..model.scan import NearField
from ..parallel.collective import on_each_rank, on_first_node, on_first_rank
from ..parallel.memory import Room, release_freed_memory
from ..parallel.pool import WorkerPool
from ..readers import FrameSource, open_frames
from ..readers.waves import Wave
from ..settings import Settings
from . import initial_guess, near_field, near_field_checks
from .checks import pattern_warnings, refuse_absurd, sampling_warnings
from .detector import corrected_frames
from .experiment import Experiment, object_grid
from .extent import Extent
from .geometry import camera_of, stated_geometry, with_disc
from .guide import Guide
from .instrument import instrument_of
from .orientation import oriented
from .probe_orientation import check_orientation
from .start_object import earlier_scans, fitted_object, located, opaque_object
from .start_probe import start_probe

_OF_THE_LAYOUT = (
    "scan_shape",
    "flyback",
    "serpentine",
    "region",
    "every",
    "positions",
    "position_unit",
)
_FAR_FIELD_DOUBTS = GEOMETRY_DOUBTS | {"no_pattern", "no_disc", "probe_assumed_in_focus"}


def prepare(
    data: Any,
    settings: Settings,
    pool: WorkerPool | None = None,
    *,
    most_frames: int | None = None,
    trials: bool = True,
    known: Geometry | None = None,
    on_open: Callable[[FrameSource], object] = lambda source: None,
    guide: Guide | None = None,
    keep_blank_rows: bool = False,
    pad_cut_disc: bool = True,
) -> Experiment:
    """Read and clean the frames of `data`, a path or an array. Every rank of `pool` calls this.

    With `most_frames`, only so many from the middle of the scan are used, for a quick look.
    With `trials`, small reconstructions may settle what the bright field leaves open.
    A `known` geometry, that of a run which is resumed, is used as it is, with no calibration.
    `on_open` is shown the frames as they are stored. A `guide` brings what other scans have shown.
    `keep_blank_rows` is for a resumed run whose object has the last rows of a stopped scan.
    `pad_cut_disc` is off for one that began before frames were padded.
    """
    pool = pool or WorkerPool()
    with ExitStack() as stack:
        source = on_each_rank(
            pool, lambda: stack.enter_context(open_frames(data, dataset=settings.dataset))
        )
        on_open(source)
        findings = list(source.header.findings)
        with kept_on_error(findings):
            steps = _Preparation(source, settings, pool, most_frames, findings, keep_blank_rows)
            experiment = steps.run(trials, known, guide or Guide(), pad_cut_disc)
        # Closing refuses a file that has changed, which not every rank may have seen.
        on_each_rank(pool, stack.close)
    release_freed_memory()
    return experiment


def layout_of(source: FrameSource, settings: Settings, findings: list[Finding]) -> Layout:
    chosen = {name: settings.value(name) for name in _OF_THE_LAYOUT}
    return lay_out(source, findings, geometry=settings.geometry, **chosen)


def _central(layout: Layout, most: int | None) -> Layout:
    if most is None:
        return layout
    return replace(layout, used=layout.used[central_frames(layout.places[layout.used], most)])


class _Preparation:
    """Making one refuses what can be refused at once. Each step adds to `findings`."""

    def __init__(
        self,
        source: FrameSource,
        settings: Settings,
        pool: WorkerPool,
        most_frames: int | None,
        findings: list[Finding],
        keep_blank_rows: bool,
    ) -> None:
        self.source, self.settings, self.pool, self.findings = source, settings, pool, findings
        refuse_absurd(settings, source.frame_shape)
        side = likely_side(source.frame_shape, settings.bin)
        layout = layout_of(source, settings, findings)
        chosen = _central(layout, most_frames)
        extent = Extent(chosen, source.frame_shape, settings, Room.measure(pool), pool.size)
        frame_bytes = on_each_rank(
            pool, lambda: extent.reserve(side, self._likely_bytes(chosen, side))
        )
        near_field.refuse_far_field_settings(settings)
        self.stated = stated_geometry(settings, source.header, layout.unit, findings)
        self.distance = self.stated.camera_length or camera_of(source.header)[0]
        self.scaling = near_field.FresnelScaling.of(self.stated, self.distance, settings.bin)
        self.probe_guess = initial_guess.chosen_probe(settings, source, findings)
        self.object_guess = initial_guess.checked_wave(settings.object, "object")
        self.extent = replace(extent, scaling=self.scaling)
        on_each_rank(pool, lambda: self.extent.check_early(self.stated, side, frame_bytes))
        if not keep_blank_rows:
            layout = on_each_rank(pool, lambda: recorded_part(source, layout, findings))
        self.layout = _central(layout, most_frames)
        self.extent = replace(self.extent, layout=self.layout)

    def run(self, trials: bool, known: Geometry | None, guide: Guide, pad: bool) -> Experiment:
        pool, layout, scaling = self.pool, self.layout, self.scaling
        cleaned = self._cleaned(pad)
        side = len(cleaned.mean_frame)
        optics = with_disc(known or self.stated, cleaned.unbinned()[1], self.findings)
        geometry = known or guide.optics(optics, cleaned)
        places, pixel_size = on_each_rank(
            pool, lambda: self.extent.placed(geometry, side, cleaned.frames.nbytes)
        )
        if scaling:
            longest = max(self.source.frame_shape)
            self.findings += near_field.scaling_findings(scaling, longest, self.settings.bin)
        if known is None:
            geometry, said = self._calibrated(geometry, cleaned, places, trials, guide)
            self.findings += said
        positions = physics.raster_positions(places[layout.used], 1.0, *geometry.orientation)
        if self.settings.drift:
            positions += np.outer(layout.used / max(len(places) - 1, 1), self.settings.drift)
        positions = on_first_rank(pool, lambda: positions)
        origin, object_shape = object_grid(positions, pixel_size, side)
        probe, diameter = self._probe(cleaned, geometry, places, pixel_size)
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
            start_object=None,
            probe=probe,
            probe_diameter=diameter,
            instrument=instrument_of(
                self.settings, geometry, cleaned, positions, scaling.distance if scaling else None
            ),
            findings=(),
            near_field=NearField(scaling.distance_px2) if scaling else None,
        )
        if self.object_guess is not None:
            experiment = self._with_object(experiment, self.object_guess)
        elif has_half_shadow(cleaned.shade):
            experiment = replace(experiment, start_object=opaque_object(cleaned.shade, experiment))
        findings = without_false_blame([*self.findings, *sampling_warnings(experiment)])
        return replace(experiment, findings=tuple(findings))

    def _likely_bytes(self, layout: Layout, side: int) -> float:
        """Of a pixel in memory. Only a scan that may be worth packing is looked at for this."""
        source, count = self.source, math.ceil(len(layout.used) / self.pool.size)
        dense = store.stored_type(source.dtype).itemsize
        if count * side**2 * dense < store.LEAST_SAVED_BYTES:
            return dense
        picked = layout.used[pick_sample(len(layout.used), source.frame_shape)]
        each = store.pixel_bytes(source.read(layout.stored[picked]), count)
        # Binning leaves no more events than there were.
        return min(dense, each * math.prod(source.frame_shape) / side**2) if each < dense else dense

    def _cleaned(self, pad_cut_disc: bool) -> CleanFrames:
        source, settings, layout, pool = self.source, self.settings, self.layout, self.pool
        mask, said = on_first_rank(
            pool, lambda: good_pixels(settings.mask, settings.mask_marks, source, layout.stored)
        )
        self.findings += said
        corrections = replace(corrections_of(settings, self.stated), pad_cut_disc=pad_cut_disc)
        reserve = self.extent.reserve
        cleaned = corrected_frames(
            source, layout, mask, settings.bin, corrections, reserve, pool, self.findings
        )
        if self.scaling is None:
            return cleaned
        side = near_field.window_side(source.frame_shape, settings.bin, self.scaling)
        on_each_rank(pool, lambda: reserve(side, cleaned.frames.itemsize))
        if side > len(cleaned.mask):
            self.findings.append(padded_for_fringes(side))
        return near_field.framed(cleaned, self.scaling, side)

    def _calibrated(
        self, geometry: Geometry, cleaned: CleanFrames, places: NDArray, trials: bool, guide: Guide
    ) -> tuple[Geometry, list[Finding]]:
        """If far-field frames look like near field, that is said in the place of other doubts."""
        pool, used_places = self.pool, places[self.layout.used]
        if self.scaling:
            return near_field_checks.oriented(geometry, self.scaling, cleaned, used_places, pool)
        near = near_field_checks.near_field_warning(
            geometry, self.distance, cleaned, used_places, pool
        )
        has_probe = self.probe_guess is not None
        findings = pattern_warnings(cleaned, geometry, has_probe)
        scan = self.source, self.layout, places, cleaned, has_probe, trials

        def calibration(pool: WorkerPool) -> CalibrationResult:
            return guide.calibrated(geometry, lambda known: oriented(known, *scan, pool))

        try:
            with kept_on_error(findings):
                geometry, said = on_first_node(pool, calibration)
        except InputError as error:
            if near:
                raise InputError(near.message) from error
            if is_explained(self.findings):
                raise InputError(cannot_calibrate()) from error
            raise
        findings += said
        if near:
            findings = [each for each in findings if each.code not in _FAR_FIELD_DOUBTS] + [near]
        return geometry, findings

    def _probe(
        self, cleaned: CleanFrames, geometry: Geometry, places: NDArray, pixel_size: float
    ) -> tuple[NDArray[np.complex64], float]:
        """The start probe and its diameter."""
        guess, scaling, settings, source = (
            self.probe_guess,
            self.scaling,
            self.settings,
            self.source,
        )

        def made() -> tuple[NDArray[np.complex64], float, list[Finding]]:
            if scaling:
                modes = settings.probe_modes
                return near_field.start_probe(guess, cleaned, scaling, source.frame_shape, modes)
            return start_probe(guess, cleaned, geometry, pixel_size, settings, source)

        probe, diameter, said = on_first_rank(self.pool, made)
        self.findings += said
        if guess is not None and not scaling:
            places_px = places[self.layout.used] / pixel_size
            check_orientation(cleaned, places_px, geometry, probe, self.pool, self.findings)
        if not geometry.in_pixels:
            pixel_sizes = np.hstack(self.extent.pixel_sizes(geometry, len(cleaned.mean_frame)))
            self.findings += initial_guess.scale_doubts(guess, pixel_sizes)
        return probe, diameter

    def _with_object(self, experiment: Experiment, guess: Wave) -> Experiment:
        """The probe gets brighter by what the start object absorbs."""
        geometry, probe = experiment.geometry, experiment.probe
        unit = self.extent.unit_of_places(geometry, len(experiment.mean_frame))
        scans = earlier_scans(self.layout, geometry, unit)
        guess = located(guess, scans, experiment.pixel_size, self.findings)
        obj = fitted_object(guess, experiment, self.findings)
        share = initial_guess.transmitted_share(obj, probe, experiment.centres_px)
        return replace(experiment, start_object=obj, probe=probe / math.sqrt(share))


def corrections_of(settings: Settings, stated: Geometry) -> Corrections:
    return Corrections(
        settings.dark,
        settings.gain,
        settings.detector_offset,
        settings.descan,
        settings.shadows,
        settings.detector_stretch,
        settings.detector_stretch_angle,
        settings.geometry.focus_distance is not None,
        stated,
    )
