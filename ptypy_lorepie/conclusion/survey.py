"""What the terms of a surveyed instrument tell."""

import math
from collections.abc import Iterator

import numpy as np

from ..findings import Finding
from ..findings import survey as say
from ..model.instrument import Instrument
from ..model.scan import Scan
from ..solver.aperture import resolution_px
from ..solver.slices import probe_depth_of_field
from .sign import twin_settings

_DRIFTS = ("drift", "row_offsets", "jump", "position_errors")
_MOST_SCALE = 0.18
"""An error of 15% in either value, and a little noise."""
_WITHIN_REACH = 0.4
"""In widths of the focused probe. A frame that lies twice as far off pulls the wrong way."""
_UNFOUND = 0.1
"""The share of random errors that the object may have followed."""


def survey_findings(scan: Scan) -> list[Finding]:
    return [*_of_the_specimen(scan), *_of_the_scan(scan), *_left(scan.instrument)]


def _measured(instrument: Instrument, name: str) -> tuple | None:
    """The value and its error."""
    found = instrument.terms.get(name)
    is_found = found and found.origin == "measured" and np.any(found.value)
    return (found.value, found.error or 0.0) if found and is_found else None


def _of_the_specimen(scan: Scan) -> Iterator[Finding]:
    instrument, geometry = scan.instrument, scan.instrument.geometry
    if thickness := _measured(instrument, "thickness"):
        yield say.thickness_measured(*thickness)
        yield say.slices_chosen(scan.slices, thickness[0], probe_depth_of_field(scan))
    elif instrument.value("thickness") == 0 and not instrument.is_given("thickness"):
        yield say.thickness_measured(0.0)
    if scan.slices > 1 and (tilt := _measured(instrument, "tilt")):
        yield say.tilt_measured(*tilt)
    if sign := instrument.value("sign"):
        yield say.sign_by_slices(sign < 0, geometry.rotation or 0.0, geometry.defocus or 0.0)
    if source := _measured(instrument, "source_size"):
        yield say.source_measured(*source, geometry.in_pixels)


def _of_the_scan(scan: Scan) -> Iterator[Finding]:
    instrument = scan.instrument
    geometry, in_pixels = instrument.geometry, instrument.geometry.in_pixels
    if drift := _measured(instrument, "drift"):
        yield say.drift_measured(*drift, in_pixels)
    if rows := _measured(instrument, "row_offsets"):
        deviation = float(np.std(rows[0]))
        error = math.hypot(rows[1], deviation / math.sqrt(rows[0].size))
        yield say.rows_measured(deviation, error, in_pixels)
    if jump := _measured(instrument, "jump"):
        yield say.jump_measured(*jump, instrument.value("jump_frame"), in_pixels)
    if scatter := _measured(instrument, "position_errors"):
        yield say.positions_freed(
            scatter[0], math.hypot(scatter[1], _UNFOUND * scatter[0]), in_pixels
        )
        if scatter[0] > _WITHIN_REACH * resolution_px(scan) * scan.pixel_size:
            yield say.positions_far_astray()
    if turn := _measured(instrument, "rotation"):
        yield say.rotation_refined(geometry.rotation or 0.0, turn[1])
    if scale := _measured(instrument, "scale"):
        factor, optics = math.exp(scale[0]), (geometry.detector_pixel or 0, geometry.semiangle or 0)
        yield say.scale_refined(factor, factor * scale[1], *optics)
        if abs(scale[0]) > _MOST_SCALE:
            yield say.scale_far_off(factor)


def _left(instrument: Instrument) -> Iterator[Finding]:
    """What a setting has kept the survey from mending."""
    if (tilt := instrument.shown("tilt")) is not None:
        yield say.tilt_left(tilt)
    if share := instrument.value("incoherence"):
        yield say.incoherent_source(share)
    if kinds := [name for name in _DRIFTS if instrument.shown(name) is not None]:
        yield say.drift_left(kinds)
    if scale := instrument.shown("scale"):
        yield say.scale_contradicted(math.exp(scale))
    if instrument.shown("sign"):
        # The next run begins at the stated scale, whatever the negative image has made of it.
        stated = instrument.geometry.zoomed(math.exp(-instrument.value("scale", 0.0)))
        yield say.negative_by_slices(remedy=twin_settings(stated))
