"""Clean frames, with the optics' word on whether an oval disc is the detector's doing."""

import cmath
from collections.abc import Callable
from dataclasses import replace

from numpy.typing import NDArray

from ..cleaning.corrections import Corrections
from ..cleaning.frames import CleanFrames, clean_frames
from ..cleaning.layout import Layout
from ..errors import InputError
from ..findings import Finding, kept_on_error
from ..findings import cleaning as say
from ..model.geometry import Geometry
from ..parallel.collective import on_first_rank
from ..parallel.pool import WorkerPool
from ..readers import FrameSource
from .counts import counting_faults
from .geometry import with_disc
from .orientation import measured_focus
from .scan_order import order_faults


def corrected_frames(
    source: FrameSource,
    layout: Layout,
    mask: NDArray | None,
    binning: int,
    corrections: Corrections,
    reserve: Callable[[int, float], object],
    pool: WorkerPool,
    findings: list[Finding],
) -> CleanFrames:
    stated = corrections.stated
    said: list[Finding] = []
    with kept_on_error(said):
        cleaned = clean_frames(source, layout, mask, binning, corrections, reserve, pool, said)
    is_open = cleaned.converter.stretch and corrections.stretch is corrections.stretch_angle is None
    if is_open and on_first_rank(pool, lambda: _has_oval_aperture(source, layout, cleaned, stated)):
        ratio = cleaned.detector["detector_stretch"]
        del cleaned
        findings.append(say.oval_aperture(ratio))
        corrections = replace(corrections, stretch=1.0)
        cleaned = clean_frames(source, layout, mask, binning, corrections, reserve, pool, findings)
    else:
        findings += said
    findings += counting_faults(cleaned, len(layout.used), pool)
    findings += order_faults(source, layout, cleaned, stated, pool)
    return cleaned


def _has_oval_aperture(
    source: FrameSource, layout: Layout, cleaned: CleanFrames, stated: Geometry
) -> bool:
    """Making an oval aperture round feigns an astigmatism along its long axis.

    The shadow image moves by defocus times angle. If the angles along one axis were squeezed by s,
    the defocus along it seems s times as large: astigmatism / defocus = (s - 1) / (s + 1).
    """
    stretch = cleaned.converter.stretch
    assert stretch is not None
    try:
        geometry = with_disc(stated, cleaned.unbinned()[1], [])
        found = None if geometry.in_pixels else measured_focus(geometry, source, layout, cleaned)
    except InputError:
        return False
    if not (found and found.defocus):
        return False
    feigned = cmath.rect((stretch.ratio - 1) / (stretch.ratio + 1), 2 * stretch.angle)
    seen = cmath.rect((found.astigmatism or 0) / found.defocus, 2 * (found.astigmatism_angle or 0))
    return abs(seen - feigned) < abs(feigned) / 2
