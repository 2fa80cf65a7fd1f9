"""This rank's frames, made clean, with all that they tell about the detector."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..errors import InputError
from ..findings import Finding, flag
from ..findings import cleaning as say
from ..model.disc import NEARLY_ROUND, Disc
from ..model.packed import PackedFrames, Stack
from ..parallel.collective import on_each_rank, on_first_rank
from ..parallel.pool import WorkerPool, share_out
from ..readers import FrameSource
from .bad_pixels import filled_in, find_bad_pixels
from .corrections import Corrections
from .descan import find_descan
from .detector import DetectorSurvey, survey_detector
from .disc import find_disc, fit_disc, unless_faint
from .framing import Framing, choose_framing, cut_share, framing_of_cut_disc, padded_framing
from .layout import Layout
from .loading import Block, Converter, load_frames
from .recentring import recentred_mean
from .shadows import unshadowed
from .statistics import DetectorStatistics, pick_sample
from .sums import summed_frame

_EVENTS_FOR_A_SHARP_DISC = 1e5
_CENTRED_WITHIN_PX = 1.0
_HARMLESS_CUT = 0.005  # Of the disc's area.
_PART_OF_THE_DISC = 0.9  # Of its radius.
_COUNTS_THAT_HIDE_ROUNDING = 8  # To an electron.


@dataclass(frozen=True, eq=False)
class CleanFrames:
    """The fields that `Experiment` shares with it mean the same."""

    frames: Stack
    own: NDArray[np.intp]
    left_out: NDArray[np.intp]
    mask: NDArray[np.bool_]
    mean_frame: NDArray[np.float64]
    disc: Disc | None
    axis_px: tuple[float, float]
    """Where the optical axis meets `frames`."""
    converter: Converter
    descan_px: NDArray[np.float64] | None = None
    """How far each used frame of any rank lies from `mean_frame`, (frame, 2)."""
    detector: dict[str, float] = field(default_factory=dict)
    """What was measured or given, for the result to hold."""
    shade: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    """The share of each used frame's beam that something opaque stops."""

    @property
    def binning(self) -> int:
        return self.converter.framing.binning

    def usable(self, count: int) -> NDArray[np.intp]:
        """Which of the `count` used frames some rank holds."""
        return np.delete(np.arange(count), self.left_out)

    def unbinned(self) -> tuple[Converter, Disc | None]:
        """A converter that centres and mends but does not bin, and the disc in its frames."""
        framing = self.converter.framing
        converter = replace(self.converter, framing=replace(framing, binning=1))
        return converter, self.disc and _rescaled(self.disc, framing.binning)


def clean_frames(
    source: FrameSource,
    layout: Layout,
    given_mask: NDArray | None,
    binning: int,
    corrections: Corrections,
    reserve: Callable[[int, float], object],
    pool: WorkerPool,
    findings: list[Finding],
) -> CleanFrames:
    """`reserve(side, pixel_bytes)` refuses frames that would not fit in memory."""
    stored, places = layout.stored[layout.used], layout.places[layout.used]
    own = share_out(places, pool.size)[pool.rank]
    picked = pick_sample(len(stored), source.frame_shape)
    sampled = np.intersect1d(own, picked)
    sample = sampled, on_each_rank(pool, lambda: source.read(stored[sampled]))
    parts = pool.gather(sample)
    near_field = corrections.near_field
    if layout.unit == "px":
        # Positions in object pixels belong to the file's frames, however oblong their pixels are.
        if (corrections.stretch or 1) != 1:
            raise InputError(
                f"{flag('detector_stretch')} needs positions that are lengths, and not in px."
            )
        corrections = replace(corrections, stretch=1.0)

    survey = on_first_rank(
        pool, lambda: survey_detector(_in_order(parts), given_mask, corrections, source.name)
    )
    statistics, stretch = survey.rounded(), survey.stretch
    findings += statistics.findings
    if survey.statistics.in_corner:
        findings.append(say.moved_from_corner())
    framing = _framing(statistics, corrections, binning, findings)
    findings += _framing_notes(statistics, framing)
    converter = Converter(
        statistics.repair, framing, survey.response, stretch, _stays_whole(source.dtype, survey)
    )
    detector = dict(survey.found)
    if statistics.repair.read_noise:
        plan = converter.with_noise_cuts
        converter, lost = on_first_rank(pool, lambda: plan(_in_order(parts).copy()))
        detector["contrast_lost_to_noise"] = lost
    parts.clear()
    frames, own, left_out, shade = load_frames(
        source,
        stored,
        places,
        own,
        sample,
        converter,
        statistics.gain,
        corrections.shadows is False or not (corrections.of_electrons and _shows_the_beam(survey)),
        lambda pixel_bytes: reserve(framing.side, pixel_bytes),
        pool,
        findings,
    )
    count = len(stored) - len(left_out)
    mean = pool.sum(summed_frame(frames, pool)) / count

    mask, masked = converter.mask, statistics.masked
    if binning == 1 and not (near_field or stretch) and count > len(picked):
        # All frames together show faults that the sample was too dim for.
        hot, dead = find_bad_pixels(mean, statistics.gain * mean, count, statistics.gain, mask)
        PackedFrames.of(frames).blank(hot)
        mask = mask & ~hot & ~dead
        masked = masked + Counter(hot=int(hot.sum()), dead=int(dead.sum()))
    if found := {kind: number for kind, number in masked.items() if number}:
        findings.append(say.bad_pixels_masked(found))

    if near_field:
        middle = float(framing.side // 2)
        mean, axis = filled_in(mean, mask), (middle, middle)
        return CleanFrames(frames, own, left_out, mask, mean, None, axis, converter, None, detector)

    disc, known = _framed_disc(statistics, framing), mask
    to_frames = (stretch.matrix if stretch else np.eye(2)) / binning
    shifts, descan = find_descan(
        frames, own, layout, mask, disc, to_frames, corrections, pool, findings
    )
    if shifts is not None:
        mean, known = recentred_mean(frames, shifts[own], mask, pool)
    # The mean of all frames tells the disc best, unless binning cost more than the sample's noise.
    if disc is None or shifts is not None or statistics.events < _EVENTS_FOR_A_SHARP_DISC:
        fit = find_disc if disc and disc.ellipticity > NEARLY_ROUND else fit_disc
        again = on_first_rank(pool, lambda: fit(filled_in(mean, known), known))
        again = unless_faint(again, mean, known)
        # A descan has smeared the sample's disc, but a far smaller one is a part of the aperture.
        if again and not (disc and again.radius_px < _PART_OF_THE_DISC * disc.radius_px):
            disc = again
    if disc and ("shadowed_pixels" in survey.found or _hides_rim(known, disc)):
        mean = unshadowed(mean, known, disc)
    else:
        mean = filled_in(mean, known)
    y, x = disc.centre_px if disc else ndimage.center_of_mass(mean)
    axis, detector = (float(y), float(x)), detector | descan
    return CleanFrames(
        frames, own, left_out, mask, mean, disc, axis, converter, shifts, detector, shade
    )


def _shows_the_beam(survey: DetectorSurvey) -> bool:
    """Whether a frame's total is that of the beam, and not of a dark field that a mask has left."""
    disc, good = survey.statistics.disc, survey.statistics.good
    return disc is not None and bool(good[disc.depth_px(good.shape) > 0].mean() > 0.5)


def _framing(
    statistics: DetectorStatistics, corrections: Corrections, binning: int, findings: list[Finding]
) -> Framing:
    pattern, disc = statistics.pattern, statistics.disc
    if corrections.near_field:
        return padded_framing(pattern.shape, binning)
    if disc and not statistics.in_corner and (cut := cut_share(pattern, disc)) > _HARMLESS_CUT:
        if corrections.pad_cut_disc:
            findings.append(say.disc_cut(cut))
            return framing_of_cut_disc(pattern.shape, disc, binning)
        findings.append(say.cut_disc_not_padded(cut))
    return choose_framing(pattern, statistics.centre_px, statistics.in_corner, binning)


def _hides_rim(known: NDArray[np.bool_], disc: Disc) -> bool:
    """Whether the disc reaches beyond the `known` pixels, where no neighbour can stand in."""
    beyond = filled_in(np.ones(known.shape), known) == 0
    return bool(beyond[disc.depth_px(known.shape) > 0].any())


def _stays_whole(dtype: np.dtype, survey: DetectorSurvey) -> bool:
    """Integers take less memory, and stay unless rounding would show beside the shot noise."""
    is_exact = survey.response.keeps_whole_counts and survey.stretch is None
    return dtype.kind != "f" and (is_exact or survey.statistics.gain > _COUNTS_THAT_HIDE_ROUNDING)


def _in_order(parts: list[Block]) -> NDArray:
    if len(parts) == 1:
        return parts[0][1]
    rows, frames = (np.concatenate(column) for column in zip(*parts, strict=True))
    return frames[np.argsort(rows)]


def _framed_disc(statistics: DetectorStatistics, framing: Framing) -> Disc | None:
    """The sample's disc, in the solver's pixels."""
    if statistics.disc is None:
        return None
    centre = []
    for taken, size, at in zip(
        (framing.rows, framing.columns), statistics.pattern.shape, statistics.centre_px, strict=True
    ):
        pixel = min(max(round(at), 0), size - 1)
        in_window = np.flatnonzero(taken == (pixel - statistics.in_corner * (size // 2)) % size)[0]
        centre.append(float(in_window + at - pixel))
    disc = replace(statistics.disc, centre_px=(centre[0], centre[1]))
    return _rescaled(disc, 1 / framing.binning)


def _rescaled(disc: Disc, factor: float) -> Disc:
    y, x = ((at + 0.5) * factor - 0.5 for at in disc.centre_px)
    return replace(disc, centre_px=(y, x), radius_px=disc.radius_px * factor)


def _framing_notes(statistics: DetectorStatistics, framing: Framing) -> list[Finding]:
    notes = []
    shape = statistics.pattern.shape
    y, x = (at - size // 2 for at, size in zip(statistics.centre_px, shape, strict=True))
    if math.hypot(y, x) > _CENTRED_WITHIN_PX:
        notes.append(say.frames_centred(y, x, statistics.disc is not None))
    window = len(framing.rows)
    if shape != (window, window):
        notes.append(say.frames_resized(shape, window))
    return notes
