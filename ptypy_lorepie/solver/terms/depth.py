"""A thick specimen's thickness and tilt."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model.instrument import Estimate, Instrument
from ...model.scan import FarField, Scan
from ...parallel.pool import WorkerPool
from ..aperture import resolution_px
from ..departures import Departures
from ..noise_model import NoiseModel
from ..schedule import END
from ..slices import MOST_SLICES, as_columns, probe_depth_of_field, sliced, slices_needed
from .surveyed import Squared, Surveyed
from .term import Screened


class Thickness(Squared):
    """That of even columns which would spread as the specimen does, in depths of field."""

    name, setting, off = "thickness", "thickness", 0.0
    harmless, model_error, is_urgent = 0.25, 0.1, True

    def given(self, settings: Mapping[str, Any], binning: int) -> Estimate | None:
        given = super().given(settings, binning)
        return Estimate(self.off, "given") if not given and settings.get("slices") == 1 else given

    def is_open(self, scan: Scan) -> bool:
        return super().is_open(scan) and not scan.instrument.geometry.in_pixels

    def is_held(self, scan: Scan) -> bool:
        return super().is_held(scan) or bool(scan.instrument.value("layers"))

    def note_held(self, scan: Scan, amount: NDArray | None) -> None:
        """Only a trial shows that a lone slice is too little, and a given length is trusted."""

    def unit(self, scan: Scan) -> float:
        return probe_depth_of_field(scan)

    def at(self, scan: Scan, amount: NDArray, pool: WorkerPool) -> Scan:
        scan = super().at(scan, amount, pool)
        depths = float(np.sqrt(amount.clip(0).item()))
        count = scan.instrument.value("slices_wanted") or max(slices_needed(depths, 1), 2)
        return as_columns(scan, min(count, MOST_SLICES) if depths else 1)

    def changes(self, sample: Departures) -> list[NDArray]:
        scan, now = sample.scan, self.amount(sample.scan) * (sample.scan.slices > 1)
        nudge = now.item() / 10 or 1.0
        thicker = super().at(as_columns(scan, max(scan.slices, 2)), now + nudge, WorkerPool())
        return [sample.derivative(thicker, nudge)]


class Tilt(Surveyed):
    """(y, x): how far the columns move sideways for each length along the beam.

    The frames feel it times the square of the thickness. So its amount is that move over the whole
    thickness, in widths of the focused probe, times the thickness in depths of field.
    """

    name, setting, off = "tilt", "tilt", (0.0, 0.0)
    is_urgent = True
    size, nudge, harmless, model_error = 2, 0.1, 0.5, 0.03

    def is_open(self, scan: Scan) -> bool:
        return super().is_open(scan) and scan.slices > 1

    def unit(self, scan: Scan) -> float:
        width, thickness = resolution_px(scan) * scan.pixel_size, scan.instrument.value("thickness")
        return width * probe_depth_of_field(scan) / thickness**2

    def at(self, scan: Scan, amount: NDArray, pool: WorkerPool) -> Scan:
        return as_columns(super().at(scan, amount, pool))

    def report(self, instrument: Instrument, noise: NoiseModel) -> dict[str, float]:
        y, x = instrument.value(self.name, self.off)
        return {"tilt_y": y, "tilt_x": x} if y or x else {}


class Spreading(Screened):
    """How much the frames of a finished image hold of a thickness that no survey has looked for.

    An object that has fitted noise shows a share too, so only a trial can confirm it.
    """

    name, when = "spreading", (END,)
    significant, changes_count, most_frames = 3.0, 2, 96

    def is_open(self, scan: Scan) -> bool:
        is_surveyed = scan.instrument.value("surveyed") and not scan.instrument.geometry.in_pixels
        return len(scan.obj) == 1 and isinstance(scan.optics, FarField) and not is_surveyed

    def applied(self, scan: Scan, amount: float) -> Scan:
        return sliced(scan, 2, amount * probe_depth_of_field(scan))

    def changes(self, sample: Departures) -> Iterable[NDArray]:
        """An image that is too faint is no sign of depth."""
        pairs = zip(super().changes(sample), sample.predicted[:, None], strict=True)
        return map(np.concatenate, pairs)
