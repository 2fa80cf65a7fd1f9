"""What a sample of a file's frames shows without any optics."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..cleaning.detector import DetectorSurvey, survey_detector
from ..cleaning.layout import Layout
from ..cleaning.mask import good_pixels
from ..cleaning.repair import Repair, as_counts
from ..cleaning.response import Response
from ..cleaning.statistics import DetectorStatistics, pick_sample
from ..errors import InputError
from ..findings import inspection as say
from ..parallel.memory import show_bytes
from ..preparation.steps import corrections_of
from ..readers import FrameSource
from ..readers.limits import show_shape
from ..settings import Settings


def file_lines(source: FrameSource) -> list[str]:
    axes = "(slow, fast, row, column)" if source.scan_shape else "(frame, row, column)"
    size = source.count * source.frame_bytes
    size_text = show_bytes(size) if size >= 1e6 else f"{size / 1e3:.3g} kB"
    return [
        f"File: {source.description}",
        f"Shape: {show_shape(source.shape)} {axes}, type {source.dtype.name}, {size_text}.",
    ]


def _as_they_are(sample: NDArray, fault: str) -> DetectorStatistics:
    """Statistics without any cleaning, so that frames that were refused can still be drawn."""
    mean = np.nan_to_num(as_counts(sample), posinf=0, neginf=0).mean(0, dtype=float)
    return DetectorStatistics(
        repair=Repair(
            np.ones(mean.shape, bool), mean, -math.inf, np.full_like(mean, math.inf), 0.0
        ),
        masked=Counter(),
        in_corner=False,
        pattern=mean,
        centre_px=(mean.shape[0] / 2, mean.shape[1] / 2),
        disc=None,
        gain=0.0,
        events=0.0,
        findings=[say.would_be_refused(fault)],
        net=mean,
        net_variance=np.zeros(mean.shape),
    )


@dataclass(frozen=True, eq=False)
class Preview:
    source: FrameSource
    survey: DetectorSurvey
    sampled: NDArray[np.intp]
    """The numbers in the file of the frames that it is made from."""
    count: int
    """The number of frames in the scan, or in its region."""

    @classmethod
    def of(cls, source: FrameSource, settings: Settings, layout: Layout | None) -> "Preview":
        stored = np.arange(source.count) if layout is None else np.sort(layout.stored)
        sampled = stored[pick_sample(len(stored), source.frame_shape)]
        sample = source.read(sampled)
        mask, findings = good_pixels(settings.mask, settings.mask_marks, source, stored)
        corrections = corrections_of(settings, settings.geometry)
        try:
            survey = survey_detector(sample, mask, corrections, source.name)
        except InputError as error:
            survey = DetectorSurvey(_as_they_are(sample, str(error)), Response(), None, {})
        survey.statistics.findings.extend(findings)
        return cls(source, survey, sampled, len(stored))

    @property
    def statistics(self) -> DetectorStatistics:
        """They are in the detector's own pixels."""
        return self.survey.statistics

    @cached_property
    def rounded(self) -> DetectorStatistics:
        """The statistics with the pattern and the disc in the pixels of `read`."""
        return self.survey.rounded()

    @property
    def counts(self) -> float:
        """The counts in a usual frame."""
        return float(self.statistics.repair.mean.sum(dtype=float))

    @cached_property
    def mask(self) -> NDArray[np.bool_]:
        """Which pixels of `read` count."""
        coverage = self._placed(self.statistics.repair.good.astype(np.float32))
        return coverage > 0.9 * coverage.max()

    def read(self, indices: NDArray) -> NDArray:
        """Corrected and mended frames."""
        frames = self.survey.response.apply(self.source.read(indices))
        self.statistics.repair.apply(frames)
        if frames.dtype.kind == "f":
            frames[~np.isfinite(frames)] = 0
        return self._placed(frames)

    @property
    def sample_words(self) -> str:
        return self._part(len(self.sampled))

    def _part(self, seen: int) -> str:
        count = self.count
        return "" if seen == count else f", in a sample of {seen:,} of the {count:,} frames"

    def sample_counts_line(self) -> str:
        frames = self.read(self.sampled)
        return self.counts_line(frames.sum((1, 2), dtype=float), float(frames.max()))

    def counts_line(self, totals: NDArray, brightest: float) -> str:
        mean, low, high, peak = (
            f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"
            for value in (totals.mean(), totals.min(), totals.max(), brightest)
        )
        part = self._part(len(totals))
        return f"Counts: {mean} a frame ({low} to {high}), at most {peak} a pixel{part}."

    def disc_line(self) -> str:
        disc = self.statistics.disc
        if disc is None:
            return f"Disc: none found in the mean frame{self.sample_words}."
        row, column = disc.centre_px
        return (
            f"Disc: centre at row {row:.1f}, column {column:.1f}, radius {disc.radius_px:.1f} "
            f"pixels, {disc.ellipticity:.0%} elliptical{self.sample_words}."
        )

    def _placed(self, frames: NDArray) -> NDArray:
        if self.survey.stretch:
            return self.survey.stretch.apply(frames)
        return np.fft.fftshift(frames, (-2, -1)) if self.statistics.in_corner else frames
