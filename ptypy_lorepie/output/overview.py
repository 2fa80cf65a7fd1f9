"""One picture of a result: phase, any section in depth, amplitude, probe and error curve."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import IdentityTransform, blended_transform_factory
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from numpy.typing import NDArray
from scipy import ndimage

from . import canvas
from .field import FieldOfView, scanned_field
from .orientation import axes_of
from .reconstruction import HalfSets, Reconstruction
from .scale import NO_LENGTH_SCALE, length_text, length_unit, round_down
from .upright import upright

_CLIPPED_PERCENT = 0.2
_MOST_MODES_SHOWN = 4
_MOST_SWEEPS_MARKED = 60
_SECTION_SMOOTHING_PX = 1.0
_SATURATION = 0.7
_WIDTH, _HEIGHT = 1755, 910
_PHASE_DOTS, _AMPLITUDE_DOTS = 800, 350
_TITLE_POINTS, _LETTERS_IN_A_LINE = 13, 150
# Left, top, width and height, in dots. A layout engine would double the time that drawing takes.
_PANELS = {
    "phase": (14, 114, 772, 780),
    "phase over section": (88, 114, 698, 560),
    "section": (88, 728, 698, 155),
    "amplitude": (956, 114, 333, 333),
    "probe": (1408, 114, 333, 333),
    "error": (1010, 520, 731, 318),
    "error beside rings": (1010, 520, 316, 318),
    "rings": (1418, 520, 312, 318),
}


class _Image(NamedTuple):
    values: NDArray
    inside: NDArray[np.bool_]
    pitch: int
    """The object's pixels to one of these."""


def encode(result: Reconstruction, field: FieldOfView) -> bytes:
    return canvas.encode(lambda: draw(result, field))


def draw(result: Reconstruction, field: FieldOfView | None = None) -> Figure:
    dpi = canvas.DOTS_PER_INCH
    figure = Figure((_WIDTH / dpi, _HEIGHT / dpi), dpi)
    field = field or scanned_field(result.obj, result.centres_px, result.probe, result.slices)
    along = axes_of(result)
    longest_px = np.ptp(field.outline_px @ along.T, axis=0).max()

    def turned(values: NDArray, dots: int) -> _Image:
        """Lay them along the scan's axes, no finer than the picture shows them."""
        pitch = max(1, int(longest_px / dots))
        return _Image(*upright(replace(field, wave=values), along, pitch), pitch)

    for row, line in enumerate(_heading(result)):
        size = _TITLE_POINTS * min(1, _LETTERS_IN_A_LINE / len(line))
        figure.text(0.5, 0.967 - 0.03 * row, line, ha="center", size=size, parse_math=False)
    title = "Phase (rad)" if np.allclose(along, np.eye(2)) else "Phase (rad), along the scan's axes"
    axes = _panel(figure, "phase over section" if result.slice_thickness else "phase", title)
    phase = turned(field.phase, _PHASE_DOTS)
    _draw_image(axes, phase, result)
    if result.slice_thickness:
        slices = np.array([turned(each, _PHASE_DOTS).values for each in field.slice_phases])
        _draw_section(figure, axes, slices, phase.inside, result.slice_thickness)
    # The wave of a thick specimen turns too fast to be resampled.
    amplitude = turned(np.abs(field.wave), _AMPLITUDE_DOTS)
    _draw_image(_panel(figure, "amplitude", "Amplitude"), amplitude, result)
    _draw_probe(_panel(figure, "probe", "Probe (hue: phase)"), result)
    errors = _panel(figure, "error beside rings" if result.half_sets else "error", "Fourier error")
    _draw_errors(errors, result.errors[:, 0])
    if result.half_sets is not None:
        _draw_rings(figure, result.half_sets, result)
    return figure


def _panel(figure: Figure, name: str, title: str) -> Axes:
    left, top, width, height = _PANELS[name]
    place = left / _WIDTH, 1 - (top + height) / _HEIGHT, width / _WIDTH, height / _HEIGHT
    axes = figure.add_axes(place, label=name, anchor="N")
    axes.set_title(title, size=_TITLE_POINTS, y=1)
    return axes


def _heading(result: Reconstruction) -> list[str]:
    parts = [
        canvas.printable(Path(result.provenance.get("data", "")).name, 70),
        result.settings.get("method", ""),
        f"{len(result.positions)} frames" if len(result.positions) else "",
        f"{len(result.errors)} sweeps",
    ]
    checked = [each.message for each in result.findings if each.code in ("verdict", "unchecked")]
    return [", ".join(part for part in parts if part), *checked]


def _draw_image(axes: Axes, image: _Image, result: Reconstruction) -> None:
    values, inside = image.values, image.inside
    low, high = np.percentile(values[inside], (_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT))
    drawn = axes.imshow(np.where(inside, values, np.nan), "gray", vmin=low, vmax=high)
    axes.set_axis_off()
    _add_colour_bar(axes, drawn)
    _draw_scale_bar(axes, values.shape[1], image.pitch, result)


def _add_colour_bar(axes: Axes, drawn: AxesImage) -> None:
    """Beside the image, and of a legible size even if that is a thin strip."""
    image, room = axes.get_position(), axes.get_position(original=True)
    height = max(image.height, room.height / 3)
    place = image.x1 + 12 / _WIDTH, image.y1 - height, 10 / _WIDTH + room.width / 50, height
    axes.figure.colorbar(drawn, cax=axes.figure.add_axes(place))


def _draw_section(
    figure: Figure, above: Axes, phases: NDArray, inside: NDArray, slice_thickness: float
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
    title = f"Section: depth ({_micro(unit)}), rad in each of {len(phases)} slices"
    axes = _panel(figure, "section", title)
    room, image = axes.get_position(), above.get_position()
    axes.set_position((image.x0, room.y0, image.width, room.height))
    extent = (0, 1, thickness / metres, 0)
    drawn = axes.imshow(section, "gray", aspect="auto", interpolation="nearest", extent=extent)
    axes.set_xticks([])
    _add_colour_bar(axes, drawn)
    for x, marker in zip(above.get_xlim(), "><", strict=True):
        above.plot(x, row, marker, color="tab:red", clip_on=False, scalex=False, scaley=False)


def _draw_probe(axes: Axes, result: Reconstruction) -> None:
    """Brightness is amplitude and hue is phase, with each mode scaled by itself."""
    probe = result.probe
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
    _draw_scale_bar(axes, mosaic.shape[1], 1, result)


def _draw_scale_bar(axes: Axes, columns: int, pitch: int, result: Reconstruction) -> None:
    """The image has this many `columns`, each of which is `pitch` of the object's pixels wide."""
    room_px = columns * pitch / 3.5
    if result.geometry.get(NO_LENGTH_SCALE):
        length_px = round_down(room_px)
        label = f"{length_px:g} px"
    else:
        length = round_down(room_px * result.pixel_size)
        length_px, label = length / result.pixel_size, _micro(length_text(length))
    # Its length is in the image's pixels, and its thickness in dots.
    along_the_image = blended_transform_factory(axes.transData, IdentityTransform())
    bar = AnchoredSizeBar(
        along_the_image,
        length_px / pitch,
        label,
        "lower right",
        pad=0.4,
        borderpad=0.5,
        sep=4,
        size_vertical=5,
    )
    bar.size_bar.get_children()[0].set_linewidth(0)
    bar.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(bar)


def _micro(text: str) -> str:
    return text.replace("um", "µm")


def _draw_errors(axes: Axes, fourier: NDArray) -> None:
    marker = "." if len(fourier) <= _MOST_SWEEPS_MARKED else ""
    axes.plot(np.arange(1, len(fourier) + 1), fourier, marker=marker)
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=(1, 2, 5), integer=True, min_n_ticks=1))
    if len(fourier) and 0 < 10 * fourier.min() < fourier.max():
        axes.set_yscale("log")
        is_narrow = fourier.max() < 1e4 * fourier.min()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3) if is_narrow else (1,)))
        axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("sweep")
    axes.grid(alpha=0.3)


def _draw_rings(figure: Figure, halves: HalfSets, result: Reconstruction) -> None:
    in_pixels = result.geometry.get(NO_LENGTH_SCALE)
    unit, metres = ("px", result.pixel_size) if in_pixels else length_unit(30 * result.pixel_size)
    frequency, unit = halves.frequency * metres, _micro(unit)
    found = (
        "no resolution" if halves.resolution is None else f"{halves.resolution / metres:.3g} {unit}"
    )
    axes = _panel(figure, "rings", f"Half sets: {found}")
    axes.plot(frequency, halves.correlation, label="FRC")
    axes.plot(frequency, halves.threshold, color="gray", label="threshold")
    if halves.resolution is not None:
        axes.axvline(metres / halves.resolution, color="tab:red", label="resolution")
    axes.set(xlabel=f"frequency (1/{unit})", ylim=(-0.2, 1.05))
    axes.legend(loc="upper right")
    axes.grid(alpha=0.3)
