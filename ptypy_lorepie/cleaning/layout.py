"""Which of the file's frames belong to the scan, where they sit, and which of them are used."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .. import units
from ..errors import InputError
from ..findings import Finding, counted, flag
from ..findings import layout as say
from ..model.geometry import Geometry
from ..readers import FrameSource, line_shape, read_positions
from ..readers.limits import show_shape
from ..readers.lines import joins_whole_scans
from ..readers.stopped import recorded
from ..settings.scan_values import Region
from .region import rows_in

Unit = Literal["step", "m", "px"]

_WIDEST_SCAN_M = 0.01
_MOST_FLYBACK_GUESSED = 8


@dataclass(frozen=True, eq=False)
class Layout:
    """One row for each frame of the scan, in scan order: flyback left out, serpentine undone."""

    stored: NDArray[np.intp]
    """Its number in the file."""
    places: NDArray
    """Where it sits before any rotation or transposition, in `unit`. A step is the fast axis's."""
    unit: Unit
    raster: NDArray[np.intp] | None
    """Its (slow, fast) indices in the file's raster."""
    used: NDArray[np.intp]
    """The rows that down-sampling keeps."""
    whole: "Layout | None" = None
    """All of the file's scan, if this is a region of it."""

    @property
    def scan_places(self) -> NDArray:
        """The places of all the scan, whatever the region."""
        return (self.whole or self).places

    def every(self, stride: int) -> NDArray[np.intp]:
        """The rows in every `stride`-th scan row and column, from the first."""
        if self.raster is None:
            return np.arange(0, len(self.stored), stride)
        return np.flatnonzero(~((self.raster - self.raster.min(axis=0)) % stride).any(axis=1))


def lay_out(
    source: FrameSource,
    findings: list[Finding],
    *,
    geometry: Geometry,
    scan_shape: tuple[int, int] | None,
    flyback: int,
    serpentine: bool,
    region: Region | None,
    every: int,
    positions: Any,
    position_unit: str | None,
) -> Layout:
    """The keywords are the user's settings of the same names."""
    has_raster = bool(scan_shape or source.scan_shape or flyback or serpentine)
    table = _table(source, positions, position_unit, geometry, has_raster, findings)
    if table is not None and not has_raster:
        raster, stored = None, np.arange(source.count)
        if every > 1:
            findings.append(say.list_thinned(every))
    else:
        try:
            grid = _raster(source, scan_shape, flyback, serpentine, region, findings)
        except InputError as error:
            if not source.parts:
                raise
            raise InputError(
                f"{error} If its files are separate scans, run lorepie batch."
            ) from None
        if joins_whole_scans(source, grid.shape[1] + flyback, is_given=bool(scan_shape)):
            findings.append(say.whole_scans_joined(len(source.parts), source.parts[0], grid.shape))
        raster, stored = np.indices(grid.shape).reshape(2, -1).T, grid.ravel()
    steps = geometry.steps or source.header.geometry.steps
    unit: Unit = "step"
    if table is None:
        assert raster is not None
        places = raster * np.divide(steps, steps[1]) if steps and steps[0] != steps[1] else raster
    else:
        places, unit = _rows_for(stored, table[0], source), table[1]
    layout = Layout(stored, places, unit, raster, np.arange(len(stored)))
    if region is not None:
        metres = {"step": steps and steps[1], "m": 1.0, "px": None}[unit]
        rows = rows_in(region, raster, places, metres, findings)
        in_raster = None if raster is None else raster[rows]
        if unit != "step" and region.in_metres:
            # A box cuts across the rows of a turned or uneven raster.
            in_raster = None
        layout = Layout(stored[rows], places[rows], unit, in_raster, rows, layout)
    used = layout.every(every)
    if len(used) < 2:
        mend = "Give the whole scan." if region is None else f"Widen {flag('region')}."
        raise InputError(
            f"Only 1 of the {counted(source.count, 'frame')} in {source.name} would be used, "
            "and a reconstruction needs many that overlap. "
            + (f"Lower {flag('every')}." if len(layout.stored) > 1 else mend)
        )
    return replace(layout, used=used)


def recorded_part(source: FrameSource, layout: Layout, findings: list[Finding]) -> Layout:
    """The layout without the rows that a stopped scan never reached. This reads frames."""
    used, raster = layout.used, layout.raster
    kept = recorded(source, layout.stored[used], None if raster is None else raster[used])
    if not 1 < kept < len(used):
        return layout
    findings.append(say.scan_stopped(kept, len(used)))
    end = used[kept]
    raster = None if raster is None else raster[:end]
    return Layout(
        layout.stored[:end], layout.places[:end], layout.unit, raster, used[:kept], layout.whole
    )


def _raster(
    source: FrameSource,
    scan_shape: tuple[int, int] | None,
    flyback: int,
    serpentine: bool,
    region: Region | None,
    findings: list[Finding],
) -> NDArray[np.intp]:
    """The number in the file of the frame at each (slow, fast)."""
    rows, columns = scan_shape or _inferred_shape(source, flyback, findings)
    needed = rows * (columns + flyback)
    whole = source.count // (columns + flyback)
    # A short stack more often has another shape, so the user must say that it was stopped.
    if source.count < needed - flyback and str(region) == f"0:{whole},:":
        rows, needed = whole, whole * (columns + flyback)
    # Some detectors stop at the last position, without that row's flyback.
    elif source.count not in (needed, needed - flyback):
        scan = f"a {rows} x {columns} scan"
        scan += f" with {counted(flyback, 'flyback frame')} a row" if flyback else ""
        raise InputError(
            f"{source.name} has {source.count} frames, but {scan} has {needed}. "
            + _likely_mend(source, rows, columns, flyback)
        )
    if source.scan_shape and source.scan_shape != (rows, columns + flyback):
        findings.append(say.scan_shape_overruled(source.scan_shape, (rows, columns)))
    grid = np.arange(needed).reshape(rows, -1)[:, :columns].copy()
    if flyback:
        findings.append(say.flyback_left_out(flyback))
    if serpentine:
        grid[1::2] = grid[1::2, ::-1]
        findings.append(say.serpentine_undone())
    return grid


def _inferred_shape(source: FrameSource, flyback: int, findings: list[Finding]) -> tuple[int, int]:
    if source.scan_shape:
        rows, columns = source.scan_shape
        if flyback >= columns:
            raise InputError(
                f"{flag('flyback', flyback)} leaves none of the {columns} frames in a scan row. "
                "Lower it."
            )
        return rows, columns - flyback
    if not flyback and (line := line_shape(source, findings)):
        return line
    if flyback >= source.count:
        raise InputError(
            f"{flag('flyback', flyback)} leaves none of the {source.count} frames in the scan. "
            "Lower it."
        )
    side = _square_side(source.count, flyback)
    if side:
        findings.append(say.square_scan_assumed(source.count, side))
        return side, side
    if flyback and (side := _square_side(source.count, 0)):
        raise InputError(
            f"The {source.count} frames of {source.name} fill a {side} x {side} scan, with none to "
            f"spare for {flag('flyback', flyback)}. Leave it out, or give "
            f"{flag('scan_shape', 'ROWSxCOLUMNS')}."
        )
    nearest = round(math.sqrt(source.count + flyback**2 / 4) - flyback / 2)
    check = f" Check {flag('flyback')} too." if flyback else ""
    raise InputError(
        f"{source.name} is a stack of {source.count} frames, and the nearest square scan "
        f"({nearest} x {nearest}) has {nearest * (nearest + flyback)}. Give its raster with "
        f"{flag('scan_shape', 'ROWSxCOLUMNS')}{_shapes_that_fit(source.count)}, or give "
        f"{flag('positions')}.{check} If it is still being written, wait."
    )


def _square_side(count: int, flyback: int) -> int | None:
    for total in (count, count + flyback):
        side = (math.isqrt(flyback**2 + 4 * total) - flyback) // 2
        if side * (side + flyback) == total:
            return side
    return None


def _shapes_that_fit(count: int) -> str:
    rows = max(side for side in range(1, math.isqrt(count) + 1) if count % side == 0)
    columns = count // rows
    fits = [f"{rows}x{columns}"] if rows > 1 else []
    for flyback in range(1, _MOST_FLYBACK_GUESSED):
        side = _square_side(count, flyback)
        if side and side > 2 * flyback:
            fits.append(f"{side}x{side} with {flag('flyback', flyback)}")
            break
    return f" (perhaps {' or '.join(fits)})" if fits else ""


def _likely_mend(source: FrameSource, rows: int, columns: int, flyback: int) -> str:
    count = source.count
    extra = count - rows * columns
    if extra == 0:
        return f"Leave out {flag('flyback')}."
    if flyback >= count:
        return f"Lower {flag('flyback')}."
    for gaps in (rows, rows - 1):
        if gaps and extra > 0 and extra % gaps == 0 and extra // gaps <= max(1, columns // 4):
            return f"If each row ends in extra frames, use {flag('flyback', extra // gaps)}."
    if source.scan_shape:
        return (
            f"The file stores a {show_shape(source.scan_shape)} scan: leave out "
            f"{flag('scan_shape')}."
        )
    whole, left = divmod(count, columns + flyback)
    filled = flag("scan_shape", f"{whole}x{columns}")
    check = f"Check {flag('scan_shape')}{_shapes_that_fit(count)}."
    if left == 0:
        check = f"They fill {counted(whole, 'row')}: use {filled}."
    elif whole == rows:
        check += f" If the detector ran on, save its first {count - left} frames and use {filled}."
    if 0 < whole < rows:
        check += (
            f" If the scan was cut short, {flag('region', f'0:{whole},:')} takes its first "
            f"{count - left} frames. If it is still being written, wait."
        )
    return check


def _table(
    source: FrameSource,
    positions: Any,
    position_unit: str | None,
    geometry: Geometry,
    has_raster: bool,
    findings: list[Finding],
) -> tuple[NDArray, Unit] | None:
    """The listed positions and their unit, or None for a plain raster."""
    if positions is None:
        in_file, sites = source.header.positions, source.header.sites
        if sites is not None and geometry.steps:
            in_file = sites * geometry.steps
        elif sites is not None and in_file is None and not has_raster:
            raise InputError(
                f"The positions of {source.name} are listed in scan steps, of no stated length. "
                f"Add {flag('step', '3.125nm')}."
            )
        if in_file is not None and not (has_raster and geometry.step is not None):
            findings.append(say.positions_from_file())
            if position_unit is not None:
                findings.append(say.position_unit_unused())
            return np.asarray(in_file, float), "m"
        if position_unit is not None:
            raise InputError(
                f"{flag('position_unit')} has no effect without {flag('positions')}. Add them."
            )
        return None
    stated: float | str | None = None
    if isinstance(positions, np.ndarray):
        values = _checked_table(positions)
    else:
        table = read_positions(positions, source.count)
        values, stated = _checked_table(table.values), table.unit
        findings += table.findings
    unit = (units.size(position_unit, "length") or position_unit) if position_unit else stated
    if unit is None:
        has_energy = (geometry.energy_ev or source.header.geometry.energy_ev) is not None
        unit = _inferred_unit(values, has_energy)
        if unit == "px" or not isinstance(positions, np.ndarray):
            findings.append(say.position_unit_assumed(in_pixels=unit == "px"))
    return (values, "px") if isinstance(unit, str) else (values * unit, "m")


def _inferred_unit(values: NDArray, has_energy: bool) -> float | str:
    span = np.ptp(values, axis=0).max()
    if span < _WIDEST_SCAN_M:
        return 1.0
    if not has_energy:
        return "px"
    raise InputError(
        f"The positions span {span:.4g}, which cannot be metres. Give their unit, like "
        f"{flag('position_unit', 'nm')}, or px for object pixels."
    )


def _checked_table(values: NDArray) -> NDArray[np.float64]:
    if values.ndim == 2 and values.shape[0] == 2 and values.shape[1] != 2:
        values = values.T
    if (
        values.dtype.kind not in "uif"
        or values.ndim < 2
        or values.shape[-1] != 2
        or not values.size
    ):
        raise InputError(
            f"The positions are {values.dtype.name} values of shape {values.shape}. "
            "Give two real numbers (y, x) for each frame."
        )
    rows = values.reshape(-1, 2).astype(float)
    unusable = np.flatnonzero(~np.isfinite(rows).all(axis=1))
    if len(unusable):
        raise InputError(f"Position {unusable[0] + 1} is NaN or infinite. Mend that row.")
    return rows


def _rows_for(stored: NDArray[np.intp], table: NDArray, source: FrameSource) -> NDArray:
    """The table's rows in scan order. It may list the flyback frames or leave them out."""
    if len(table) == source.count:
        return table[stored]
    if len(table) == len(stored):
        return table[np.searchsorted(np.sort(stored), stored)]
    mend = (
        "If the scan was cut short, delete the table's last rows."
        if len(table) > source.count
        else f"If the rest are flyback frames, give {flag('scan_shape')} and {flag('flyback')}."
    )
    raise InputError(
        f"{source.name} has {source.count} frames, but there are {len(table)} positions. "
        f"Give one row for each frame. {mend}"
    )


def nearest_neighbours(
    places: NDArray, of: NDArray, count: int
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """The distances and rows of the `count` places nearest to each of `places[of]`."""
    from scipy.spatial import KDTree

    ranks = range(2, min(count + 1, len(places)) + 1)
    return KDTree(places).query(places[of], k=list(ranks))
