"""Rotation, transposition and aberrations, completed or checked by the frames' parallax."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..calibration.bright_field import central_frames
from ..calibration.calibrate import calibrate
from ..calibration.result import CalibrationResult
from ..calibration.trials import Trial
from ..cleaning.bad_frames import has_half_shadow, open_level
from ..cleaning.frames import CleanFrames
from ..cleaning.layout import Layout
from ..cleaning.recentring import recentred
from ..cleaning.sums import frame_totals
from ..errors import InputError
from ..findings import calibration as say
from ..findings import codes
from ..findings.preparation import probe_assumed_in_focus
from ..model.disc import Disc
from ..model.geometry import Geometry
from ..parallel.pool import WorkerPool
from ..readers import FrameSource
from .trial_scan import TrialScan

_ROTATION_TOLERANCE = math.radians(1)
_UNSHADED = 0.95
_MOST_FRAMES, _BATCH_PIXELS = 4096, 2**22  # These bound time and memory.


@dataclass(frozen=True, eq=False)
class _CalibrationFrames:
    """Frames to calibrate on. `read` takes rows of `places`."""

    read: Callable[[NDArray], NDArray]
    places: NDArray
    disc: Disc | None
    mask: NDArray
    binning: int
    may_try: bool = False
    pool: WorkerPool | None = None

    def calibrate(self, known: Geometry, may_contest: bool = True) -> CalibrationResult:
        trials = self._trials if self.may_try else None
        scan = self.read, self.places, self.disc
        return calibrate(*scan, known, self.mask, self.binning, trials, may_contest, self.pool)

    def unshaded(self) -> "_CalibrationFrames | None":
        """Those that let nearly all of the beam through, if others stop most of it."""
        rows = central_frames(self.places, _MOST_FRAMES)
        batches = np.array_split(rows, math.ceil(len(rows) * self.mask.size / _BATCH_PIXELS))
        totals = np.concatenate([frame_totals(self.read(batch)) for batch in batches])
        if not (totals > 0).any() or totals.min() > (level := open_level(totals)) / 2:
            return None
        rows = rows[totals > _UNSHADED * level]
        return replace(self, read=lambda some: self.read(rows[some]), places=self.places[rows])

    def _trials(self, geometries: Sequence[Geometry]) -> list[Trial | None]:
        assert self.disc
        scan = TrialScan.of(self.read, self.places, self.disc, self.mask, self.binning, geometries)
        return [scan.run(geometry) for geometry in geometries]


def oriented(
    geometry: Geometry,
    source: FrameSource,
    layout: Layout,
    places: NDArray,
    cleaned: CleanFrames,
    has_probe: bool,
    trials: bool,
    pool: WorkerPool,
) -> CalibrationResult:
    """`places` are the positions of the layout's rows in metres, before any rotation."""
    listed = layout.unit != "step"
    # A table's axes are usually the detector's, and here the parallax could not tell otherwise.
    if geometry.in_pixels or (listed and (has_probe or geometry.xray)):
        geometry = geometry.filled("assumed", rotation=0.0, transpose=False)
    if geometry.in_pixels:
        return geometry, [] if has_probe else [probe_assumed_in_focus()]
    if has_probe and geometry.rotation is not None and geometry.defocus is None:
        return geometry.filled("assumed", transpose=False), []
    if geometry.rotation is not None and geometry.defocus is not None:
        frames = _used_frames(source, layout, places, cleaned)
        return _checked(geometry, replace(frames, may_try=trials, pool=pool))
    frames = replace(_all_frames(source, layout, places, cleaned), may_try=trials, pool=pool)
    if listed and geometry.rotation is None:
        return _of_table(geometry, frames)
    try:
        return frames.calibrate(geometry)
    except InputError:
        # A bar narrower than the probe blackens no frame, but its edges drown the specimen.
        if not (unshaded := frames.unshaded()):
            raise
    return unshaded.calibrate(geometry)


def measured_focus(
    geometry: Geometry, source: FrameSource, layout: Layout, cleaned: CleanFrames
) -> Geometry:
    """What the parallax alone shows of defocus and astigmatism. Refused if it cannot tell."""
    optics = replace(geometry, defocus=None, astigmatism=None, astigmatism_angle=None)
    frames = _all_frames(source, layout, layout.places * (geometry.step or 1.0), cleaned)
    return frames.calibrate(optics)[0]


def _checked(geometry: Geometry, frames: _CalibrationFrames) -> CalibrationResult:
    """A rotation given without a transposition usually means none, which is quick to confirm."""
    found, findings = frames.calibrate(geometry.filled("assumed", transpose=False))
    if geometry.transpose is None and codes(findings) & say.UNCONFIRMED:
        return frames.calibrate(geometry)
    return found, findings


def _of_table(geometry: Geometry, frames: _CalibrationFrames) -> CalibrationResult:
    """Listed positions are in the detector's axes, unless the frames show them turned."""
    unturned = geometry.filled("assumed", rotation=0.0, transpose=False)
    try:
        # A rough rotation from trials would be worse than the table's own.
        found, findings = frames.calibrate(geometry, may_contest=False)
    except InputError:
        return frames.calibrate(unturned)
    turn = found.rotation or 0.0
    if not found.transpose and abs(math.remainder(turn, math.pi)) < _ROTATION_TOLERANCE:
        # Where the frames leave the sign open or clash with a given value, the table decides.
        if codes(findings) & say.UNCONFIRMED:
            return frames.calibrate(unturned)
        if math.cos(turn) > 0:
            findings.append(say.rotation_negligible())
            found = replace(found, rotation=0.0)
    if found.transpose and geometry.transpose is None:
        findings.append(say.positions_unmirrored())
    return found, findings


def _all_frames(
    source: FrameSource, layout: Layout, places: NDArray, cleaned: CleanFrames
) -> _CalibrationFrames:
    """A measurement takes the frames unbinned, and also those that down-sampling skips."""
    converter, disc = cleaned.unbinned()

    in_memory = np.full(len(places), -1)
    if cleaned.binning == 1:
        in_memory[layout.used[cleaned.own]] = np.arange(len(cleaned.own))
    # Pixels that only the mean of all frames showed to be hot are zero in those that are held.
    found_late = converter.mask & ~cleaned.mask if in_memory.max() >= 0 else None

    def read(rows: NDArray) -> NDArray:
        held = in_memory[rows] >= 0
        if held.all():
            return cleaned.frames[in_memory[rows]]
        rest = converter.convert(source.read(layout.stored[rows[~held]]))
        if found_late is not None:
            rest[:, found_late] = 0
        if not held.any():
            return rest
        frames = np.empty((len(rows), *rest.shape[1:]), np.result_type(rest, cleaned.frames.dtype))
        frames[held], frames[~held] = cleaned.frames[in_memory[rows[held]]], rest
        return frames

    usable = _beside_usable(layout, cleaned)
    frames = _CalibrationFrames(
        lambda rows: read(usable[rows]), places[usable], disc, converter.mask, 1
    )
    return _without_descan(_without_shade(frames, cleaned), cleaned, places[layout.used])


def _beside_usable(layout: Layout, cleaned: CleanFrames) -> NDArray[np.intp]:
    """The layout's rows, less those whose nearest used frame was left out."""
    if not len(cleaned.left_out):
        return np.arange(len(layout.places))
    from scipy.spatial import KDTree

    nearest = KDTree(layout.places[layout.used]).query(layout.places)[1]
    return np.flatnonzero(~np.isin(nearest, cleaned.left_out))


def _used_frames(
    source: FrameSource, layout: Layout, places: NDArray, cleaned: CleanFrames
) -> _CalibrationFrames:
    """A check takes the frames in memory. Only other ranks' frames are read again."""
    usable = cleaned.usable(len(layout.used))

    def read(rows: NDArray) -> NDArray:
        wanted = usable[rows]
        held = np.isin(wanted, cleaned.own, kind="table")
        frames = np.empty((len(wanted), *cleaned.mask.shape), np.float32)
        frames[held] = cleaned.frames[np.searchsorted(cleaned.own, wanted[held])]
        if not held.all():
            raw = source.read(layout.stored[layout.used[wanted[~held]]])
            frames[~held] = cleaned.converter.convert(raw) * cleaned.mask
        return frames

    held_places = places[layout.used[usable]]
    frames = _CalibrationFrames(read, held_places, cleaned.disc, cleaned.mask, cleaned.binning)
    return _without_descan(_without_shade(frames, cleaned), cleaned, places[layout.used])


def _without_shade(frames: _CalibrationFrames, cleaned: CleanFrames) -> _CalibrationFrames:
    """Beside a bar, all with one total. What the probe's tails lose on it would feign a sign."""
    if not has_half_shadow(cleaned.shade):
        return frames
    usual = cleaned.mean_frame.sum(where=cleaned.mask)

    def read(rows: NDArray) -> NDArray:
        block = frames.read(rows)
        scales = usual / frame_totals(block).clip(usual / 2)
        return block * scales.astype(np.float32)[:, None, None]

    return replace(frames, read=read)


def _without_descan(
    frames: _CalibrationFrames, cleaned: CleanFrames, used_places: NDArray
) -> _CalibrationFrames:
    if cleaned.descan_px is None:
        return frames
    finer = len(frames.mask) // len(cleaned.mask)
    mean = np.kron(cleaned.mean_frame, np.full((finer, finer), finer**-2)).astype(np.float32)
    middle = used_places.mean(axis=0)
    slopes = finer * np.linalg.lstsq(used_places - middle, cleaned.descan_px, rcond=None)[0]

    def read(rows: NDArray) -> NDArray:
        shifts = (frames.places[rows] - middle) @ slopes
        return recentred(frames.read(rows), shifts, frames.mask, mean)

    return replace(frames, read=read)
