"""The size of an incoherent source.

A source of variance s^2 adds s^2 / 2 times the Laplacian over the scan to each frame. To first
order in the phase an object that is blurred as much does the same, so a fit hides the source in the
object. What it cannot hide is of second order, and shows as the object is sharpened in step.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model.coherence import FWHM_PER_DEVIATION
from ...model.instrument import Estimate, Instrument
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..aperture import Pupil, resolution_px
from ..departures import Departures
from ..noise_model import NoiseModel
from .surveyed import Squared, sharpened

_FIRST_ORDER_MODES = 3


class SourceSize(Squared):
    """Its full width at half maximum. The amount is 2 pi^2 s^2 k^2, for an aperture of radius k.

    A given one has made the start probe's modes, and they keep their coherence.
    """

    name, setting, off = "source_size", "source_size", 0.0
    significant, most_left = 1.0, 0.5
    """Fitted noise speaks against a source, so the fitted frames seldom confirm a false one."""
    nudge, harmless, longest_step, model_error = 0.05, 0.25, 1.0, 0.15
    """A few nanometres of a heavy specimen alone can give nearly as much as is harmless."""

    def given(self, settings: Mapping[str, Any], binning: int) -> Estimate | None:
        modes = settings.get("probe_modes")
        if modes is None:
            return super().given(settings, binning)
        return Estimate(self.off, "given") if modes == 1 else None

    def is_open(self, scan: Scan) -> bool:
        return super().is_open(scan) and len(scan.probe) == 1 and Pupil.of(scan) is not None

    def note_held(self, scan: Scan, amount: NDArray | None) -> None:
        """As the share of the power that other modes would hold, where the user has none."""
        is_lacking = amount is not None and not scan.instrument.value(self.name)
        share = float((amount / (1 + amount)).item()) if amount is not None and is_lacking else 0.0
        scan.instrument.measured("incoherence", share)

    def unit(self, scan: Scan) -> float:
        return FWHM_PER_DEVIATION * resolution_px(scan) * scan.pixel_size / (math.pi * 2**0.5)

    def at(self, scan: Scan, amount: NDArray, pool: WorkerPool) -> Scan:
        more = (amount.clip(0) - self.amount(scan)).item()
        obj = sharpened(scan.obj, more * (resolution_px(scan) / np.pi) ** 2 / 2)
        return super().at(replace(scan, obj=obj), amount, pool)

    def changes(self, sample: Departures) -> list[NDArray]:
        now = self.amount(sample.scan)
        wider = self.at(sample.scan, now + self.nudge, WorkerPool())
        if not now.any():
            wider.instrument.terms["source_modes"] = Estimate(_FIRST_ORDER_MODES, "assumed")
        return [sample.derivative(wider, self.nudge)]

    def report(self, instrument: Instrument, noise: NoiseModel) -> dict[str, float]:
        names = self.name, "incoherence"
        return {name: instrument.value(name) for name in names if instrument.value(name)}
