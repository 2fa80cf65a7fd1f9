"""The phases, any section in depth, the amplitude and the probe."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import blended_transform_factory
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from numpy.typing import NDArray
from scipy import ndimage

from ..field import FieldOfView
from ..reconstruction import Reconstruction
from ..scale import NO_LENGTH_SCALE, figures, length_text, length_unit, micro, round_down
from ..upright import upright
from .sheet import IMAGE_MARGINS, Sheet

_CLIPPED_PERCENT = 0.2
_MOST_MODES_SHOWN = 4
_SECTION_SMOOTHING_PX = 1.0
_SATURATION = 0.7
_PHASE_DOTS, _AMPLITUDE_DOTS = 700, 300
_BAR_INCHES = 0.045
_OVER_SECTION, _SECTION, _PROBE = (60, 40, 86, 180), (60, 605, 86, 16), (14, 40, 14, 10)
"""Margins."""


class _Image(NamedTuple):
    values: NDArray
    inside: NDArray[np.bool_]
    pitch: int
    """The object's pixels to one of these."""


def draw_images(sheet: Sheet, result: Reconstruction, field: FieldOfView, along: NDArray) -> None:
    longest_px = np.ptp(field.outline_px @ along.T, axis=0).max()

    def turned(values: NDArray, dots: int = _PHASE_DOTS) -> _Image:
        """Lay them along the scan's axes, no finer than the picture shows them."""
        pitch = max(1, int(longest_px / dots))
        return _Image(*upright(replace(field, wave=values), along, pitch), pitch)

    title = "Phase (rad)" if np.allclose(along, np.eye(2)) else "Phase (rad), along the scan's axes"
    axes = sheet.panel("phase", title, _OVER_SECTION if result.slice_thickness else IMAGE_MARGINS)
    phase = turned(field.phase)
    _draw_image(sheet, axes, phase, result)
    if result.slice_thickness:
        slices = np.array([turned(each).values for each in field.slice_phases])
        _draw_section(sheet, axes, slices, phase.inside, result.slice_thickness)
    if (unfiltered := field.unfiltered_phase) is not None:
        title = "Unfiltered phase (rad)"
        if result.phase_noise is not None:
            title += f", noise {figures(result.phase_noise, 2)} a pixel"
        _draw_image(
            sheet, sheet.panel("unfiltered", title, IMAGE_MARGINS), turned(unfiltered), result
        )
    # The wave of a thick specimen turns too fast to be resampled.
    amplitude = turned(field.amplitude, _AMPLITUDE_DOTS)
    _draw_image(sheet, sheet.panel("amplitude", "Amplitude", IMAGE_MARGINS), amplitude, result)


def _draw_image(sheet: Sheet, axes: Axes, image: _Image, result: Reconstruction) -> None:
    values, inside = image.values, image.inside
    low, high = np.percentile(values[inside], (_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT))
    drawn = axes.imshow(np.where(inside, values, np.nan), "gray", vmin=low, vmax=high)
    axes.set_axis_off()
    sheet.colour_bar(axes, drawn, ticks=_few_ticks())
    _draw_scale_bar(axes, values.shape, image.pitch, result)


def _few_ticks() -> MaxNLocator:
    """Ticks take much of the time that drawing does."""
    return MaxNLocator(5, steps=(1, 2, 5), min_n_ticks=3)


def _draw_section(
    sheet: Sheet, above: Axes, phases: NDArray, inside: NDArray, slice_thickness: float
) -> None:
    """Under the phase, and as wide: the slices along the row in which they show most."""
    smooth = ndimage.gaussian_filter(phases, _SECTION_SMOOTHING_PX, axes=(1, 2))
    contrast = np.ma.array(smooth, mask=np.broadcast_to(~inside, smooth.shape)).std(axis=2)
    # The scan's edge is its least certain part.
    rows = len(inside)
    edge = rows // 8
    row = edge + int((contrast.sum(axis=0) * inside.sum(axis=1))[edge : rows - edge].argmax())
    # No slice's own level is known, so their backgrounds are made alike.
    levelled = phases[:, row] - np.median(phases[:, inside], axis=1, keepdims=True)
    section = np.where(inside[row], levelled, np.nan)
    thickness = slice_thickness * len(phases)
    unit, metres = length_unit(thickness)
    title = f"Section: depth ({micro(unit)}), rad in each of {len(phases)} slices"
    axes = sheet.panel("section", title, _SECTION, "phase")
    room, image = axes.get_position(), above.get_position()
    axes.set_position((image.x0, room.y0, image.width, room.height))
    extent = (0, 1, thickness / metres, 0)
    drawn = axes.imshow(section, "gray", aspect="auto", interpolation="nearest", extent=extent)
    axes.set_xticks([])
    sheet.colour_bar(axes, drawn, ticks=_few_ticks())
    for x, marker in zip(above.get_xlim(), "><", strict=True):
        above.plot(x, row, marker, color="tab:red", clip_on=False, scalex=False, scaley=False)


def draw_probe(sheet: Sheet, result: Reconstruction) -> None:
    """Brightness is amplitude and hue is phase, with each mode scaled by itself."""
    axes, probe = sheet.panel("probe", "Probe (hue: phase)", _PROBE), result.probe
    shown = probe[:_MOST_MODES_SHOWN]
    columns = math.ceil(math.sqrt(len(shown)))
    height, width = probe.shape[-2:]
    places = [(n // columns * height, n % columns * width) for n in range(len(shown))]
    mosaic = np.ones((places[-1][0] + height, columns * width, 3))
    power = (np.abs(probe).astype(float) ** 2).sum(axis=(1, 2))
    for (top, left), mode, own_power in zip(places, shown, power, strict=False):
        hue = np.angle(mode) / (2 * np.pi) % 1
        brightness = np.abs(mode) / (np.abs(mode).max() or 1)
        colours = np.dstack([hue, np.full_like(hue, _SATURATION), brightness])
        mosaic[top : top + height, left : left + width] = hsv_to_rgb(colours)
        if len(probe) > 1:
            share = f"{own_power / power.sum():.0%}"
            axes.text(left + width / 30, top + height / 30, share, color="white", va="top")
    axes.imshow(mosaic)
    axes.set_axis_off()
    _draw_scale_bar(axes, mosaic.shape[:2], 1, result)


def _draw_scale_bar(axes: Axes, shape: tuple[int, ...], pitch: int, result: Reconstruction) -> None:
    """Each of the image's pixels is `pitch` of the object's wide."""
    rows, columns = shape
    room_px = columns * pitch / 3.5
    if result.geometry.get(NO_LENGTH_SCALE):
        length_px = round_down(room_px)
        label = f"{length_px:g} px"
    else:
        length = round_down(room_px * result.pixel_size)
        length_px, label = length / result.pixel_size, micro(length_text(length))
    # Its length is in the image's pixels, and its thickness in inches.
    along_the_image = blended_transform_factory(axes.transData, axes.figure.dpi_scale_trans)
    # It would hide much of a strip, and so goes under one.
    is_strip = columns > 2 * rows
    bar = AnchoredSizeBar(
        along_the_image,
        length_px / pitch,
        label,
        "upper right" if is_strip else "lower right",
        bbox_to_anchor=(1, 0),
        bbox_transform=axes.transAxes,
        pad=0.4,
        borderpad=0.5,
        sep=4,
        size_vertical=_BAR_INCHES,
    )
    bar.size_bar.get_children()[0].set_linewidth(0)
    bar.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(bar)
