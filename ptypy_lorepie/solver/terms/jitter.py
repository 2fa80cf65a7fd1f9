"""How much the whole pattern trembles on the detector from frame to frame.

Stray fields move it by a tenth of a pixel, which at a sharp rim is far more than the counts' noise,
and looks like slow phase. The specimen's share is the same in neighbouring frames, and what the
model misses deforms the disc as much as it moves it. Jitter does neither.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ...model.forward import slopes
from ...model.instrument import Estimate, Instrument
from ...model.scan import FarField, Scan
from ..departures import Departures, binned
from ..noise_model import NoiseModel
from ..schedule import RESIDUAL_SWEEPS
from ..score_test import Scores
from .term import Screened

_CLEAR_EXCESS = 2.5
"""Of the shifts' variance over the deformations'. Chance gives under 1.8 with the fewest frames."""


class Jitter(Screened):
    """`Detector.jitter`. It is the scatter of the frames' scores that shows it, not their mean."""

    name, setting, when = "jitter", "descan", RESIDUAL_SWEEPS
    fewest_frames, changes_count = 64, 4

    def given(self, settings: Mapping[str, Any], binning: int) -> Estimate | None:
        return Estimate(self.off, "given") if settings.get(self.setting) is False else None

    def is_open(self, scan: Scan) -> bool:
        return super().is_open(scan) and isinstance(scan.optics, FarField)

    def changes(self, sample: Departures) -> Iterator[NDArray]:
        """Two shifts of the pattern, and two deformations."""
        for frame, expected in enumerate(sample.expected()):
            down, across = slopes(expected)
            lit = expected**2 / np.sum(expected**2)
            y, x = (axis - np.sum(axis * lit) for axis in np.indices(lit.shape, np.float32))
            changes = np.array([down, across, y * down - x * across, x * down + y * across])
            mask = sample.scan.mask(frame)
            changes = changes if mask is None else changes * mask
            # A strong specimen darkens parts of a frame, which then tell more than the mean's do.
            surer = sample.variance / (binned(expected, sample.binning) + sample.least_variance)
            changes = np.array([binned(each, sample.binning) for each in changes])
            yield changes * (surer / sample.deviation)

    def estimate(self, scan: Scan, scores: Scores, first: int) -> Estimate:
        found, centres = scores.slopes[:, first : first + 4], scores.centres_px.round(3)
        neighbours = KDTree(centres).query(centres, 5)[1][:, 1:]
        differences = found[:, None] - found[neighbours]
        moved, deformed = np.mean(differences.reshape(-1, 2, 2) ** 2, axis=(0, 2))
        if not moved > _CLEAR_EXCESS * deformed:
            return Estimate(0.0, "measured")
        information = np.mean(scores.norms[first : first + 2] ** 2) / len(found)
        return Estimate(float((moved / deformed - 1) / information), "measured")

    def rebinned(self, estimate: Estimate, factor: float) -> Estimate:
        return replace(estimate, value=estimate.value / factor**2)

    def report(self, instrument: Instrument, noise: NoiseModel) -> dict[str, float]:
        variance = instrument.value(self.name, self.off) * noise.dispersion(instrument)
        return {"jitter_px": variance**0.5}
