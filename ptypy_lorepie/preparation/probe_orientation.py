"""The check for positions that are mirrored or turned against a given probe."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import units
from ..calibration.bright_field import central_frames
from ..calibration.known_probe import Turn, better_turn, mirrored_turn
from ..cleaning.frames import CleanFrames
from ..findings import Finding, codes
from ..findings import calibration as say
from ..model.geometry import Geometry
from ..parallel.collective import on_first_rank
from ..parallel.pool import WorkerPool

_FRAMES, _VIEWS, _MOST_PIXELS = (36, 1024), (36, 144), 2**24  # These bound time and memory.
_SAME_ROTATION = math.radians(3)


def check_orientation(
    cleaned: CleanFrames,
    places_px: NDArray,
    geometry: Geometry,
    probe: NDArray,
    pool: WorkerPool,
    findings: list[Finding],
) -> None:
    """`places_px` are the used frames', before any rotation. Every rank calls this."""
    if codes(findings) & say.ROTATION_NAMED:
        return
    usable = cleaned.usable(len(places_px))
    count = int(np.clip(_MOST_PIXELS // cleaned.mask.size, *_FRAMES))
    rows = on_first_rank(pool, lambda: usable[central_frames(places_px[usable], count)])
    held = np.flatnonzero(np.isin(cleaned.own, rows))
    parts = pool.gather({cleaned.own[place]: cleaned.frames[place] for place in held})
    given = Turn(*geometry.orientation)

    def search() -> list[Finding]:
        by_row = {row: frame for part in parts for row, frame in part.items()}
        frames, places = np.array([by_row[row] for row in rows]), places_px[rows]
        middle = central_frames(places, int(np.clip(count // 4, *_VIEWS)))
        if len(middle) > 1 and (
            found := better_turn(frames[middle], probe[0], places[middle], given)
        ):
            return [_finding(found, given, sign_is_open=False)]
        # Absorption under an astigmatic X-ray probe can feign either handedness.
        disc = None if geometry.xray or geometry.in_pixels else cleaned.disc
        if disc and len(rows) and (found := mirrored_turn(frames, disc, places, given)):
            return [_finding(found, given, sign_is_open=True)]
        return []

    findings += on_first_rank(pool, search)


def _finding(found: Turn, given: Turn, sign_is_open: bool) -> Finding:
    # Mirrored or swapped columns of a table turn the scan by whole quarters.
    nearest = [
        base + round((found.rotation - base) / (math.pi / 2)) * math.pi / 2
        for base in (0.0, given.rotation, -given.rotation)
    ]
    rotation = next(
        (each for each in nearest if abs(each - found.rotation) < _SAME_ROTATION), found.rotation
    )
    remedy: dict[str, Any] = {"rotation": units.show_degrees(rotation)}
    if found.transpose or given.transpose:
        remedy["transpose"] = bool(found.transpose)
    if found.transpose != given.transpose:
        how = "mirrored"
    elif math.cos(rotation - given.rotation) < -math.cos(_SAME_ROTATION):
        how = "reversed"
    else:
        how = "turned"
    return say.positions_contradicted(how, sign_is_open, remedy)
