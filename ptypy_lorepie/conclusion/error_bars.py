"""The noise and the resolution that an object's half phases show."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..findings import Finding
from ..findings import run as say
from ..model.scan import Scan, sharing
from ..output.field import FieldOfView, scanned_field
from ..output.reconstruction import HalfSets
from ..parallel.pool import WorkerPool
from ..solver.method import Halves, Method
from ..solver.selection import all_centres
from ..solver.slices import projected

ErrorBars = tuple[NDArray, HalfSets]
"""An object's `Halves.offsets`, and what they show."""
_DETECTED = 2
"""Standard errors."""
_WIDER_THAN_A_COLUMN_PX = 2


def error_bars(method: Method, scans: Sequence[Scan], pool: WorkerPool) -> list[ErrorBars]:
    """Those of each object, if the method makes halves. Every rank gets the same."""
    validation = method.validation
    # The halves share a probe. Where no specimen shows, its errors are all that they can agree on.
    shows = validation is None or validation.score > _DETECTED * validation.standard_error
    return [
        (halves.offsets, _measured(halves, [scans[user] for user in users], shows, pool))
        for halves, users in zip(method.halves(scans, pool), sharing(scans, "obj"), strict=False)
    ]


def _measured(halves: Halves, scans: Sequence[Scan], shows: bool, pool: WorkerPool) -> HalfSets:
    # Imported here, because loading the metrics would delay every run's first sweep.
    from ..metrics.half_sets import can_correlate, resolution_of
    from ..metrics.rings import RingCorrelation, Rings, least_agreement

    scan, centres = scans[0], np.concatenate([all_centres(each, pool) for each in scans])
    slices = scan.obj if scan.slices > 1 else None
    field = scanned_field(projected(scan)[0], centres, scan.probe, slices, halves.offsets)
    phases = field.half_phases
    assert phases is not None
    area = _open_area(field)
    noise = float(np.std((phases[0] - phases[1])[area])) / 2
    if not can_correlate(centres):
        nothing, why = np.zeros(0), say.too_small_to_halve().message
        return HalfSets(nothing, nothing, nothing, None, (why,), noise=noise)
    whole = Rings(area, field.outline_px).correlate(*phases)
    shown = slice(max(np.searchsorted(whole.frequency, halves.finest, "right"), 1))
    rings = RingCorrelation(whole.frequency[shown], whole.correlation[shown], whole.half_bit[shown])
    found = resolution_of(rings) if shows else None
    return HalfSets(
        rings.frequency / scan.pixel_size,
        rings.correlation,
        least_agreement(rings.half_bit),
        found and found.period_px * scan.pixel_size,
        (say.half_sets_made().message,),
        found and found.error_px * scan.pixel_size,
        noise,
    )


def _open_area(field: FieldOfView) -> NDArray[np.bool_]:
    """Where no beam passes, both halves keep the image's own phase, which means nothing."""
    amplitude = ndimage.gaussian_filter(field.amplitude, _WIDER_THAN_A_COLUMN_PX)
    return field.inside & (amplitude >= np.quantile(amplitude[field.inside], 0.9) / 2)


def error_bar_finding(rings: HalfSets, in_pixels: bool, sound: bool | None) -> Finding:
    at_limit = rings._agree_to_the_end
    return say.error_bars(
        rings.noise, rings.resolution, rings.resolution_error, at_limit, in_pixels, sound is False
    )
