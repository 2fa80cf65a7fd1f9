"""Rotation, transposition and aberrations, completed or checked by the frames' parallax."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..calibration.disc import Disc
from ..calibration.parallax import calibrate
from ..errors import InputError
from ..messages import Messages
from ..readers import FrameSource
from .detector import Recording
from .geometry import Geometry
from .layout import Layout

_NAMES = ("rotation", "transpose", "defocus", "astigmatism", "astigmatism_angle")
_ROTATION_TOLERANCE = math.radians(1)

Verdict = tuple[Geometry, Messages]


@dataclass(frozen=True, eq=False)
class _Evidence:
    """Frames to calibrate on. `read` takes rows of `places`."""

    read: Callable[[NDArray], NDArray]
    places: NDArray
    disc: Disc | None
    mask: NDArray
    binning: int

    def complete(self, known: Geometry) -> Verdict:
        assert known.wavelength is not None and known.detector_pixel is not None
        result = calibrate(
            self.read,
            self.places,
            self.disc,
            wavelength=known.wavelength,
            detector_pixel=known.detector_pixel * self.binning,
            mask=self.mask,
            xray=bool(known.xray),
            **{name: getattr(known, name) for name in _NAMES},
        )
        for origin, names in (("measured", result.measured), ("assumed", _NAMES)):
            known = known.filled(origin, **{name: getattr(result, name) for name in names})
        return known, Messages(list(result.notes), list(result.warnings))


def oriented(
    geometry: Geometry,
    source: FrameSource,
    layout: Layout,
    places: NDArray,
    recording: Recording,
    has_probe: bool,
) -> Verdict:
    """`places` are the positions of the layout's rows in metres, before any rotation."""
    listed = layout.unit != "step"
    # A table's axes are usually the detector's, and here the parallax could not tell otherwise.
    if geometry.in_pixels or (listed and (has_probe or geometry.xray)):
        geometry = geometry.filled("assumed", rotation=0.0, transpose=False)
    if geometry.in_pixels:
        in_focus = "The start probe is in focus. If the real one is not, give --probe."
        return geometry, Messages(warnings=[] if has_probe else [in_focus])
    if has_probe and geometry.rotation is not None and geometry.defocus is None:
        return geometry.filled("assumed", transpose=False), Messages()
    if geometry.rotation is not None and geometry.defocus is not None:
        return _checked(geometry, _used_frames(source, layout, places, recording))
    evidence = _all_frames(source, layout, places, recording)
    if listed and geometry.rotation is None:
        return _of_table(geometry, evidence)
    return evidence.complete(geometry)


def _checked(geometry: Geometry, evidence: _Evidence) -> Verdict:
    """Who gives a rotation and no transposition mostly means none, which is quick to confirm."""
    found, said = evidence.complete(geometry.filled("assumed", transpose=False))
    if said.warnings and geometry.transpose is None:
        return evidence.complete(geometry)
    return found, said


def _of_table(geometry: Geometry, evidence: _Evidence) -> Verdict:
    """Listed positions are in the detector's axes, unless the frames show them turned."""
    unturned = geometry.filled("assumed", rotation=0.0, transpose=False)
    try:
        found, said = evidence.complete(geometry)
    except InputError:
        return evidence.complete(unturned)
    turn = found.rotation or 0.0
    if not found.transpose and abs(math.remainder(turn, math.pi)) < _ROTATION_TOLERANCE:
        if said.warnings:
            return evidence.complete(unturned)
        if math.cos(turn) > 0:
            said.notes.append("Within its accuracy that is no rotation, so none is applied.")
            found = replace(found, rotation=0.0)
    return found, said


def _all_frames(
    source: FrameSource, layout: Layout, places: NDArray, recording: Recording
) -> _Evidence:
    """For a measurement: unbinned, and with those that down-sampling skips."""
    converter, disc = recording.unbinned()

    def read(rows: NDArray) -> NDArray:
        return converter.convert(source.read(layout.stored[rows]))

    return _Evidence(read, places, disc, converter.mask, 1)


def _used_frames(
    source: FrameSource, layout: Layout, places: NDArray, recording: Recording
) -> _Evidence:
    """For a check: those in memory. Only other ranks' frames are read again."""
    usable = np.setdiff1d(np.arange(len(layout.used)), recording.left_out)

    def read(rows: NDArray) -> NDArray:
        wanted = usable[rows]
        held = np.isin(wanted, recording.own)
        frames = np.empty((len(wanted), *recording.mask.shape), np.float32)
        frames[held] = recording.frames[np.searchsorted(recording.own, wanted[held])]
        if not held.all():
            raw = source.read(layout.stored[layout.used[wanted[~held]]])
            frames[~held] = recording.converter.convert(raw) * recording.mask
        return frames

    binning = recording.converter.framing.binning
    return _Evidence(read, places[layout.used[usable]], recording.disc, recording.mask, binning)
