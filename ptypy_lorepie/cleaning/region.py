"""The frames that lie in a region of the scan."""

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..findings import Finding, flag
from ..findings import layout as say
from ..settings.scan_values import Bound, Region
from ..units import show_length


def rows_in(
    region: Region,
    raster: NDArray[np.intp] | None,
    places: NDArray,
    metres: float | None,
    findings: list[Finding],
) -> NDArray[np.intp]:
    """The rows of `places`, whose unit is `metres` long, that lie in `region`."""
    ranges = {}
    if region.in_metres:
        if metres is None:
            raise InputError(
                f"{flag('region', str(region))} is in lengths, but the positions have no scale. "
                f"Give {flag('step')}, or count rows and columns, or the frames of a list."
            )
        inside = _in_box(region, places * metres)
    else:
        indices = np.arange(len(places))[:, None] if raster is None else raster
        if len(region.ranges) != indices.shape[1]:
            raise _wrong_axes(region, raster, places, metres)
        inside = np.ones(len(places), bool)
        nouns = ["frames"] if raster is None else ["rows", "columns"]
        for bounds, along, noun in zip(region.ranges, indices.T, nouns, strict=True):
            kept = _counted(region, bounds, int(along.max()) + 1, noun)
            inside &= (along >= kept.start) & (along < kept.stop)
            ranges[noun] = kept[0], kept[-1]
    findings.append(say.region_taken(str(region), ranges, inside.sum(), len(places)))
    return np.flatnonzero(inside)


def _counted(region: Region, bounds: tuple[Bound, Bound], size: int, noun: str) -> range:
    start, end = (None if bound is None else int(bound) for bound in bounds)
    kept = range(size)[start:end]
    is_beyond = any(abs(bound or 0) > size for bound in bounds)
    if is_beyond or not kept:
        fault = "reaches beyond" if is_beyond else "holds none of"
        raise InputError(
            f"{flag('region', str(region))} {fault} the scan's {size} {noun}. They count from 0, "
            f"and a range stops before its end, so all of them are 0:{size}."
        )
    return kept


def _in_box(region: Region, positions: NDArray) -> NDArray[np.bool_]:
    # A position on an edge must not come or go with the rounding of its unit.
    nudged = positions + 1e-9 * np.ptp(positions, axis=0).max()
    inside = np.ones(len(positions), bool)
    for (start, end), along in zip(region.ranges, nudged.T, strict=True):
        inside &= along >= (-np.inf if start is None else start)
        inside &= along < (np.inf if end is None else end)
    if not inside.any():
        raise InputError(
            f"{flag('region', str(region))} holds no position. They lie in {_box(positions)}."
        )
    return inside


def _box(positions: NDArray) -> str:
    return ",".join(f"{show_length(each.min())}:{show_length(each.max())}" for each in positions.T)


def _wrong_axes(
    region: Region, raster: NDArray | None, places: NDArray, metres: float | None
) -> InputError:
    if raster is not None:
        whole_rows = flag("region", f"{region},:")
        return InputError(
            f"{flag('region', str(region))} needs the scan's rows and its columns. For whole rows, "
            f"write {whole_rows}"
        )
    box = f", a box (y, x) within {_box(places * metres)}" if metres else ""
    return InputError(
        f"{flag('region', str(region))} counts rows and columns, but this scan is a list of "
        f"positions. Give a range of frames like 0:{len(places) // 2}{box}, or add "
        f"{flag('scan_shape')} if it has rows."
    )
