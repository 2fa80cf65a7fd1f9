"""One picture of a result: phase, any section in depth, amplitude, probe and error curve."""

import io
import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import blended_transform_factory
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from numpy.typing import NDArray
from scipy import ndimage

from .. import physics
from ..solver.self_check import LINE_START
from .field import FieldOfView, scanned_field
from .reconstruction import HalfSets, Reconstruction
from .scale import NO_LENGTH_SCALE, length_text, length_unit, round_down

_CLIPPED_PERCENT = 0.2
_MOST_MODES_SHOWN = 4
_SECTION_HEIGHT = 0.3
_SECTION_SMOOTHING_PX = 1.0


def encode(result: Reconstruction, field: FieldOfView) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A file's name may be in a script that the font lacks.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        draw(result, field).savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def draw(result: Reconstruction, field: FieldOfView | None = None) -> Figure:
    # A bare Figure needs no display, and leaves the caller's pyplot state alone.
    figure = Figure(figsize=(13.5, 7), layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.1))
    halves = figure.add_gridspec(1, 2, width_ratios=(1.08, 1))
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    heights = (1, _SECTION_HEIGHT) if result.slice_thickness else (1,)
    phase_axes, *below = left.subplots(len(heights), height_ratios=heights, squeeze=False).flat
    panels = right.subplot_mosaic(
        [["amplitude", "probe"], ["error", "error" if result.half_sets is None else "rings"]],
        height_ratios=(1.15, 1),
    )
    axes_in_object = scan_axes(result.geometry.get("rotation"), result.geometry.get("transpose"))
    field = field or scanned_field(result.obj, result.centres_px, result.probe, result.slices)
    # The wave of a thick specimen turns too fast to be resampled.
    amplitude, inside = upright(replace(field, wave=np.abs(field.wave)), axes_in_object)
    phase, _ = upright(replace(field, wave=field.phase), axes_in_object)
    turned = "" if np.allclose(axes_in_object, np.eye(2)) else ", along the scan's axes"
    _draw_image(phase_axes, phase, inside, f"Phase (rad){turned}")
    if result.slice_thickness:
        phases = [upright(replace(field, wave=p), axes_in_object)[0] for p in field.slice_phases]
        _draw_section(phase_axes, below[0], np.array(phases), inside, result.slice_thickness)
    _draw_image(panels["amplitude"], amplitude, inside, "Amplitude")
    _draw_probe(panels["probe"], result.probe)
    for axes in (phase_axes, panels["amplitude"], panels["probe"]):
        _draw_scale_bar(axes, result)
    _draw_errors(panels["error"], result.errors)
    if result.half_sets is not None:
        _draw_rings(panels["rings"], result.half_sets, result)
    figure.suptitle(_title(result), parse_math=False)
    return figure


def _title(result: Reconstruction) -> str:
    name = Path(result.provenance.get("data", "")).name.encode(errors="replace").decode()
    parts = [
        name if len(name) <= 70 else f"...{name[-67:]}",
        result.settings.get("method", ""),
        f"{len(result.positions)} frames" if len(result.positions) else "",
        f"{len(result.errors)} sweeps",
    ]
    checked = [note for note in result.notes if note.startswith(LINE_START)]
    return "\n".join([", ".join(part for part in parts if part), *checked])


def scan_axes(rotation: float | None, transpose: bool | None) -> NDArray[np.float64]:
    """The slow and the fast direction of the scan, as rows, in the object's (y, x)."""
    return physics.raster_positions(np.eye(2), 1.0, rotation or 0.0, bool(transpose))


def upright(field: FieldOfView, axes: NDArray) -> tuple[NDArray, NDArray[np.bool_]]:
    """The field resampled along `axes`, so that a turned raster fills its picture."""
    along = field.outline_px @ axes.T
    low, high = np.ceil(along.min(axis=0) - 1e-6), np.floor(along.max(axis=0) + 1e-6)
    grid = np.mgrid[low[0] : high[0] + 1, low[1] : high[1] + 1]
    pixels = np.tensordot(axes.T, grid, axes=1)
    wave = ndimage.map_coordinates(field.wave, pixels, order=3, mode="nearest")
    # The raster's edge runs between pixels, and would look jagged without this dilation.
    padded = ndimage.binary_dilation(field.inside, iterations=2)
    return wave, ndimage.map_coordinates(padded, pixels, order=0, mode="nearest")


def _draw_image(axes: Axes, values: NDArray, inside: NDArray, title: str) -> None:
    low, high = np.percentile(values[inside], (_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT))
    image = axes.imshow(np.ma.array(values, mask=~inside), cmap="gray", vmin=low, vmax=high)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.035, 1)))
    axes.set_title(title)
    axes.set_axis_off()


def _draw_section(
    above: Axes, room: Axes, phases: NDArray, inside: NDArray, slice_thickness: float
) -> None:
    """Under the phase, and as wide: the slices along the row in which they show most."""
    smooth = ndimage.gaussian_filter(phases, _SECTION_SMOOTHING_PX, axes=(1, 2))
    contrast = np.ma.array(smooth, mask=np.broadcast_to(~inside, smooth.shape)).std(axis=2)
    # The scan's edge is its least certain part.
    rows, columns = inside.shape
    edge = rows // 8
    row = edge + int((contrast.sum(axis=0) * inside.sum(axis=1))[edge : rows - edge].argmax())
    unit, metres = length_unit(slice_thickness * len(phases))
    room.set_axis_off()
    above.set_anchor("S")
    place = blended_transform_factory(above.transAxes, room.transAxes)
    axes = room.inset_axes((0, 0, 1, 1), transform=place)
    # No slice's own level is known, so their backgrounds are made alike.
    levelled = phases[:, row] - np.median(phases[:, inside], axis=1, keepdims=True)
    section = np.ma.array(levelled, mask=np.tile(~inside[row], (len(phases), 1)))
    extent = (-0.5, columns - 0.5, slice_thickness * len(phases) / metres, 0)
    image = axes.imshow(section, "gray", aspect="auto", interpolation="nearest", extent=extent)
    above.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.035, 1)))
    axes.set(xticks=[], ylabel=f"depth ({unit.replace('um', 'µm')})")
    axes.set_title(f"Section between the marks (rad in each of {len(phases)} slices)")
    for x, marker in ((-0.5, ">"), (columns - 0.5, "<")):
        above.plot(x, row, marker, color="tab:red", clip_on=False, scalex=False, scaley=False)


def _draw_probe(axes: Axes, probe: NDArray) -> None:
    """Brightness is amplitude and hue is phase, with each mode scaled by itself."""
    shown = probe[:_MOST_MODES_SHOWN]
    columns = math.ceil(math.sqrt(len(shown)))
    height, width = probe.shape[-2:]
    mosaic = np.ones((math.ceil(len(shown) / columns) * height, columns * width, 3))
    power = (np.abs(probe).astype(float) ** 2).sum(axis=(1, 2))
    for index, mode in enumerate(shown):
        top, left = index // columns * height, index % columns * width
        brightness = np.abs(mode) / (np.abs(mode).max() or 1)
        colours = np.dstack(
            [np.angle(mode) / (2 * np.pi) % 1, np.full(mode.shape, 0.7), brightness]
        )
        mosaic[top : top + height, left : left + width] = hsv_to_rgb(colours)
        if len(probe) > 1:
            share = f"{power[index] / power.sum():.0%}"
            axes.text(left + width / 30, top + height / 30, share, color="white", va="top")
    axes.imshow(mosaic)
    axes.set_title("Probe (hue: phase)")
    axes.set_axis_off()


def _draw_scale_bar(axes: Axes, result: Reconstruction) -> None:
    room_px = abs(axes.get_xlim()[1] - axes.get_xlim()[0]) / 3.5
    if result.geometry.get(NO_LENGTH_SCALE):
        length_px = round_down(room_px)
        label = f"{length_px:g} px"
    else:
        length = round_down(room_px * result.pixel_size)
        length_px, label = length / result.pixel_size, length_text(length).replace("um", "µm")
    thickness = abs(axes.get_ylim()[1] - axes.get_ylim()[0]) / 90
    bar = AnchoredSizeBar(
        axes.transData, length_px, label, "lower right", 0.3, 0.4, 3, size_vertical=thickness
    )
    bar.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(bar)


def _draw_errors(axes: Axes, errors: NDArray) -> None:
    fourier = errors[:, 0]
    axes.plot(np.arange(1, len(fourier) + 1), fourier, marker="." if len(fourier) <= 60 else "")
    if len(fourier) and 0 < 10 * fourier.min() < fourier.max():
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.set(title="Fourier error", xlabel="sweep")
    axes.grid(alpha=0.3)


def _draw_rings(axes: Axes, halves: HalfSets, result: Reconstruction) -> None:
    in_pixels = result.geometry.get(NO_LENGTH_SCALE)
    unit, metres = ("px", result.pixel_size) if in_pixels else length_unit(30 * result.pixel_size)
    axes.plot(halves.frequency * metres, halves.correlation, label="FRC")
    axes.plot(halves.frequency * metres, halves.threshold, "--", color="gray", label="threshold")
    title = "Half sets: no resolution"
    if halves.resolution is not None:
        axes.axvline(metres / halves.resolution, color="tab:red", linewidth=0.8)
        title = f"Half sets: {halves.resolution / metres:.3g} {unit}"
    axes.set(title=title, xlabel=f"frequency (1/{unit})", ylim=(-0.2, 1.05))
    axes.legend(loc="upper right")
    axes.grid(alpha=0.3)
