"""`lorepie inspect`. Whatever stands in the way of one finding is a warning, and the rest go on."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from threadpoolctl import threadpool_limits

from .. import physics
from ..atomic import check_writable, write_all
from ..cleaning.layout import Layout, recorded_part
from ..errors import DivergenceError, InputError
from ..findings import Finding, carried
from ..findings.inspection import would_be_refused
from ..parallel.memory import Room
from ..paths import user_path
from ..pipeline.budget import footprint_of
from ..pipeline.progress import Progress
from ..pipeline.solve import pool_for, reduction_for
from ..pipeline.thickness import slices_asked
from ..preparation import Experiment, Geometry, prepare
from ..preparation.extent import Extent
from ..preparation.geometry import merged_geometry, with_disc
from ..preparation.steps import layout_of
from ..readers import FrameSource, open_frames
from ..settings import Settings
from ..units import show_length
from . import cost, picture, stated
from .images import scan_images
from .preview import Preview, file_lines

Outcome = TypeVar("Outcome")
_PICTURE_KINDS = (".png", ".pdf", ".svg")


def inspect(data: Path, settings: Settings, picture_path: Path | None) -> None:
    """Print the findings, and draw them in `picture_path`, by default in the current folder."""
    if picture_path is not None:
        picture_path = user_path(picture_path)
        _check_picture(picture_path, data)
    with threadpool_limits(1), open_frames(data, dataset=settings.dataset) as source:
        inspection = _Inspection(data, source, settings)
        try:
            inspection.run(
                picture_path or default_picture(data), must_draw=picture_path is not None
            )
        finally:
            inspection.progress.warn(*dict.fromkeys(each.message for each in inspection.warnings))


def default_picture(data: Path) -> Path:
    return Path(f"{data.resolve().stem}_inspect.png")


def _check_picture(path: Path, data: Path) -> None:
    if path.suffix.lower() not in _PICTURE_KINDS or path.is_dir():
        raise InputError(f"The picture {path} must be a file ending in .png, .pdf or .svg.")
    if data.resolve() in (path.resolve(), path.resolve().parent):
        raise InputError(f"The picture {path} would land among the frames. Put it elsewhere.")
    check_writable(path)


class _Inspection:
    def __init__(self, data: Path, source: FrameSource, settings: Settings) -> None:
        self.data, self.source, self.settings = data, source, settings
        self.progress = Progress(shown=True)
        self.warnings: list[Finding] = []
        """They are printed last, and once each."""

    def run(self, picture_path: Path, must_draw: bool) -> None:
        source, settings, say = self.source, self.settings, self.progress.say
        say(*file_lines(source))
        say(*stated.header_lines(source.header), *stated.given_lines(settings))
        findings = list(source.header.findings)
        layout: Layout | None
        if settings.scan_shape or settings.region or settings.positions is not None:
            layout = layout_of(source, settings, findings)
        else:
            layout = self._attempt(lambda: layout_of(source, settings, findings))
        if layout:
            say(stated.layout_line(layout))
            layout = recorded_part(source, layout, findings)
        preview = Preview.of(source, settings, layout)
        say(preview.disc_line())
        most = cost.trial_frames(source, settings)
        trial = None
        if layout:
            trial = self._attempt(lambda: prepare(self.data, settings, most_frames=most))
        if trial:
            geometry = trial.geometry
            if layout and len(trial.positions) < len(layout.used):
                say(
                    f"The next lines are from a sample: the middle {len(trial.positions):,} of the "
                    f"{len(layout.used):,} frames used. Faults in the others show only in a run."
                )
            self._tell(*trial.findings)
            say(*geometry.lines(), *_sampling(trial))
        else:
            geometry = self._partial_geometry(preview, layout, findings)
            self._tell(*findings, *preview.statistics.findings)
            say(*geometry.lines(), *_partial_sampling(preview, layout, geometry, settings))

        images = (
            scan_images(preview, layout, geometry, trial.detector if trial else {})
            if layout
            else None
        )
        if images:
            say(*(images.parallax.lines if images.parallax else ()))
            say(preview.counts_line(images.totals, images.brightest))
        else:
            say(preview.sample_counts_line())
        kind = picture_path.suffix.lower().removeprefix(".")
        drawn = {picture_path: picture.encode(preview, layout, images, geometry.step, kind)}
        if layout:
            self._attempt(lambda: self._estimate_cost(trial, layout, most, geometry))
        try:
            write_all(drawn)
        except InputError as error:
            if must_draw:
                raise
            self.warnings.append(would_be_refused(str(error)))
        else:
            say(f"Wrote {picture_path}")

    def _tell(self, *findings: Finding) -> None:
        self.progress.say(*(each.message for each in findings if each.level == "note"))
        self.warnings += [each for each in findings if each.level != "note"]

    def _estimate_cost(
        self, real: Experiment | None, layout: Layout, most: int, geometry: Geometry
    ) -> None:
        source, settings, frames = self.source, self.settings, len(layout.used)
        try:
            trial = real or cost.without_optics(source, layout, settings)
        except InputError:
            self.progress.say("Memory and time are unknown, as these frames cannot be used.")
            return
        side, pool = len(trial.mean_frame), pool_for(settings, None, frames)
        extent = Extent(layout, source.frame_shape, settings, Room.measure(pool), 1)
        scale = (
            cost.scale_of_trial(real, layout, most)
            if real
            else cost.stated_scale(extent, geometry, side)
        )
        pixels = cost.object_pixels(layout, side, 0 if scale is None else scale, geometry)
        reduction = reduction_for(trial, settings, pool, frames)
        run = footprint_of(trial, settings, pool, reduction, (frames, pixels))
        run = replace(run, slices=slices_asked(real, settings) if real else settings.slices or 1)
        self.progress.say(cost.memory_line(run, scale is not None, self.warnings))
        self.progress.say(cost.time_line(trial, frames, settings, pool, reduction))

    def _partial_geometry(
        self, preview: Preview, layout: Layout | None, findings: list[Finding]
    ) -> Geometry:
        """What is known although a reconstruction could not start."""
        given, unit = self.settings.geometry, layout.unit if layout else "step"
        geometry = (
            self._attempt(lambda: merged_geometry(given, self.source.header, unit, findings))
            or given
        )
        disc = preview.rounded.disc
        if given.focus_distance is not None:
            return geometry
        return self._attempt(lambda: with_disc(geometry, disc, findings)) or geometry

    def _attempt(self, task: Callable[[], Outcome]) -> Outcome | None:
        try:
            return task()
        except (InputError, DivergenceError) as error:
            self.warnings += [each for each in carried(error) if each.level != "note"]
            self.warnings.append(would_be_refused(str(error)))
            return None


def _sampling(trial: Experiment) -> list[str]:
    summary = trial.summary()
    step, probe, pixel, window = (
        f"{length:.3g} pixels" if summary.in_pixels else show_length(length)
        for length in (
            summary.step,
            summary.probe_diameter,
            trial.pixel_size,
            trial.pixel_size * len(trial.mean_frame),
        )
    )
    if summary.steps:
        step = " and ".join(map(show_length, summary.steps))
    sizes = f"The probe is {probe} wide, in a window of {window}, and moves by {step}."
    return [sizes if summary.in_pixels else f"{sizes} Object pixel {pixel}.", str(summary)]


def _partial_sampling(
    preview: Preview, layout: Layout | None, geometry: Geometry, settings: Settings
) -> list[str]:
    if layout is None or layout.unit != "step" or geometry.steps is None:
        return ["The fluence is unknown without the step."]
    slow, fast = (step * settings.every for step in geometry.steps)
    wavelength = geometry.wavelength
    overlap = f"unknown without the {'defocus' if geometry.defocus is None else 'optics'}"
    if wavelength and geometry.semiangle and geometry.defocus is not None:
        diameter = physics.probe_diameter(wavelength, geometry.semiangle, geometry.defocus)
        overlap = f"{physics.overlap(diameter, max(slow, fast)):.0%}"
    fluence = physics.fluence(preview.counts, math.sqrt(slow * fast)) * 1e-20
    return [f"Overlap {overlap}, fluence {fluence:.4g} counts/A2{preview.sample_words}."]
