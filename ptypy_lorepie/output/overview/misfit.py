"""The three views of the misfit, on one fixed scale: a model that fits is flat and pale."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ...solver.misfit import Misfit
from ..field import FieldOfView
from ..reconstruction import Reconstruction
from .sheet import CURVE_MARGINS, IMAGE_MARGINS, Sheet

_TICKS, _TICK_LABELS = (1 / 3, 1 / 2, 1, 2, 3), ("1/3", "1/2", "1", "2", "3")
_COLOURS = colormaps["RdBu_r"].with_extremes(bad="0.75")
_MAP_DOTS = 200
_REACH = 2.0
"""In the frames' mean spacings. Further from any frame, the map is left empty."""


def draw_misfit(
    sheet: Sheet, result: Reconstruction, misfit: Misfit, field: FieldOfView, along: NDArray
) -> None:
    places = ((misfit.positions - result.origin) / result.pixel_size - field.corner_px) @ along.T
    by_position = _nearest(places, misfit.by_position, field.outline_px @ along.T)
    _draw_map(sheet, "position", by_position)
    _draw_map(sheet, "pixel", misfit.by_pixel)
    axes = sheet.panel("by level", "Misfit by count level", CURVE_MARGINS)
    _draw_levels(axes, misfit.levels, misfit.by_level)


def _nearest(places: NDArray, values: NDArray, outline: NDArray) -> NDArray:
    """An image of the box around `outline`, with the value of each pixel's nearest frame."""
    spacing = np.sqrt(np.ptp(outline, axis=0).prod() / max(len(places), 1))
    # The first and the last row get as much room as the others.
    low, extent = outline.min(axis=0) - spacing / 2, np.ptp(outline, axis=0) + spacing
    pitch = extent.max() / _MAP_DOTS
    grid = np.moveaxis(np.indices(np.ceil(extent / pitch).astype(int)), 0, -1)
    _, nearest = KDTree(places).query(
        low + (grid + 0.5) * pitch, distance_upper_bound=_REACH * spacing
    )
    # A pixel with no frame in reach gets the index after the last.
    return np.append(values, np.nan)[nearest]


def _draw_map(sheet: Sheet, by: str, misfit: NDArray) -> None:
    words = {"position": "scan position", "pixel": "detector pixel"}[by]
    axes = sheet.panel(f"by {by}", f"Misfit by {words}", IMAGE_MARGINS)
    # The logarithm is taken here, since a logarithmic colour bar is slow to draw.
    ticks = np.log(_TICKS)
    shown = np.log(np.clip(misfit, _TICKS[0], _TICKS[-1]))
    drawn = axes.imshow(shown, _COLOURS, vmin=ticks[0], vmax=ticks[-1], interpolation="nearest")
    axes.set(xticks=[], yticks=[])
    sheet.colour_bar(axes, drawn, ticks=ticks).set_ticklabels(_TICK_LABELS)


def _draw_levels(axes: Axes, levels: NDArray, misfit: NDArray) -> None:
    """What lies beyond the scale is marked at its end."""
    levels, misfit = levels[levels > 0], misfit[levels > 0]
    shown = np.clip(misfit, _TICKS[0], _TICKS[-1])
    axes.axhline(1, color="gray")
    axes.loglog(levels, shown, ".-")
    for beyond, marker in ((misfit > shown, "^"), (misfit < shown, "v")):
        if beyond.any():
            axes.plot(levels[beyond], shown[beyond], marker, color="tab:red")
    # Over a decade, so that there is a tick.
    low, high = (levels.min(), levels.max()) if len(levels) else (1, 1)
    axes.set(
        xlabel="counts in a pixel",
        xlim=(low / 3.2, high * 3.2),
        ylim=(_TICKS[0] / 1.1, _TICKS[-1] * 1.1),
    )
    axes.set_yticks(_TICKS, _TICK_LABELS)
    axes.xaxis.set_major_locator(LogLocator(numticks=5))
    axes.xaxis.set_major_formatter("{x:g}")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.3)
