"""Where the misfit gathers, in the scan or on the detector.

One test serves every shape. A view's cells are put in groups, such as the scan's rows, and the
worst group is held against the scatter of the others. That scatter holds the noise, and whatever a
sound model misses all over bright frames. The excess must also matter beside the signal.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..findings import Finding
from ..findings import misfit as say
from ..model.noise import MAD_TO_DEVIATION
from .counting import brightest
from .misfit import Account

_SURE = 8
"""Deviations. The mean squares of sparse frames have long tails."""
_LEAST_RATIO = {"row": 1.1, "column": 1.1, "frames": 10, "line": 1.2, "half": 1.2, "rim": 2.5}
"""Of a group's misfit over the usual one."""
_OF_THE_SIGNAL, _OF_THE_NOISE = 0.25, 0.05
"""An excess matters if it passes the sum of these shares. Over all frames, it is then a fault."""
_FEWEST_PIXELS = 50


@dataclass(frozen=True)
class Excess:
    """The groups of a view that stand out."""

    shape: str
    group: int
    """The worst."""
    ratio: float
    """Its misfit over the usual one."""
    cells: NDArray[np.bool_]
    """Those of all that stand out."""


def shape_findings(account: Account, may_tremble: bool) -> list[Finding]:
    """The worst shape, if any. If the model lets the pattern tremble, the rim's misfit is noise."""
    found = [*_in_the_scan(account), *_on_the_detector(account, may_tremble)]
    if not found:
        return []
    excess, finding = max(found, key=lambda each: each[0])
    return [replace(finding, level="fault") if _matters(excess, account) else finding]


def _matters(excess: float, account: Account) -> bool:
    return bool(excess > _OF_THE_SIGNAL * account.signal.mean() + _OF_THE_NOISE)


def _outstanding(shape: str, view: NDArray, groups: NDArray) -> Excess | None:
    names, which, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    means = np.bincount(which, view) / sizes
    # The lower median, so that one of two groups can stand out.
    usual = np.quantile(means, 0.5, method="lower")
    between = np.quantile(np.abs(means - usual), 0.5, method="lower")
    within = np.median(np.bincount(which, (view - means[which]) ** 2) / np.maximum(sizes - 1, 1))
    error = np.maximum(MAD_TO_DEVIATION * between, np.sqrt(within / sizes))
    stands_out = (means > usual + _SURE * error) & (means > _LEAST_RATIO[shape] * usual)
    if not (stands_out.any() and usual > 0):
        return None
    worst = int(np.argmax(means * stands_out))
    return Excess(shape, int(names[worst]), float(means[worst] / usual), stands_out[which])


def _in_the_scan(account: Account) -> Iterator[tuple[float, Finding]]:
    """Each with its excess in the mean frame's misfit."""
    view, signal, raster = account.misfit.by_position, account.signal, account.raster
    # A sound model misses a share of each frame's signal, which is no shape.
    strong = signal > np.median(signal)
    if strong.any():
        rise, run = (np.median(each[strong]) - np.median(each[~strong]) for each in (view, signal))
        view = view / (1 + np.clip(rise / run, 0, 1) * signal)
        view /= np.median(view) or 1

    def total(found: Excess) -> float:
        return float(np.mean((view - 1) * found.cells))

    found = _outstanding("frames", view, np.arange(len(view)))
    # Where frames are sparse, one stray cluster of counts in the dark field stands out.
    if found and _matters(total(found) - _OF_THE_SIGNAL, account):
        # A spike leaves its mark on a few pixels, and a frame from elsewhere on all.
        pixels = np.nan_to_num(account.misfit.by_pixel * account.weights).ravel()
        is_spotty = np.sort(pixels)[-(pixels > 0).sum() // 10 :].sum() > pixels.sum() / 2
        yield total(found), say.misfit_in_single_frames(found.cells.sum(), found.ratio, is_spotty)
        return
    for shape, groups in zip(("row", "column"), () if raster is None else raster, strict=False):
        found = _outstanding(shape, view, groups)
        if found and _matters(found.ratio - 1, account):
            words = say.misfit_along_a_row if shape == "row" else say.misfit_along_a_column
            yield total(found), words(found.group, groups.max() + 1, found.ratio)


def _is_brighter(mean: NDArray, found: Excess) -> bool:
    """A gain that is left in the frames shows in their mean too. Mere noise does no harm."""
    ratio = mean[found.cells].mean() / np.median(mean[~found.cells])
    return bool(ratio**2 > _LEAST_RATIO[found.shape])


def _on_the_detector(account: Account, may_tremble: bool) -> Iterator[tuple[float, Finding]]:
    view, mean, lit = account.misfit.by_pixel, account.mean, brightest(account.mean)[1]
    inside = ndimage.binary_erosion(lit, iterations=2) & np.isfinite(view)
    if inside.sum() < _FEWEST_PIXELS:
        return
    usual = np.median(view[inside])

    def total(found: Excess, pixels: NDArray) -> float:
        return float(np.sum(((view - usual) * account.weights)[pixels] * found.cells))

    for axis in np.nonzero(inside):
        for shape, groups in (("line", axis), ("half", axis >= len(view) / 2)):
            found = _outstanding(shape, view[inside], groups)
            if found and _is_brighter(mean[inside], found):
                yield total(found, inside), say.misfit_in_some_pixels(shape, found.ratio)

    rim = ndimage.binary_dilation(lit) & ~ndimage.binary_erosion(lit, border_value=1)
    both = (inside | rim) & np.isfinite(view)
    found = None if may_tremble else _outstanding("rim", view[both], rim[both])
    if found and found.group and _matters(total(found, both), account):
        yield total(found, both), say.misfit_at_the_rim(found.ratio)
