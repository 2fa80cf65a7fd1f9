"""One picture of a result: phase, any section in depth, amplitude, probe and error curve."""

import io
import math
import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from matplotlib.transforms import blended_transform_factory
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from numpy.typing import NDArray
from scipy import ndimage

from ..solver.self_check import LINE_START
from .field import scanned_field
from .reconstruction import HalfSets, Reconstruction
from .scale import NO_LENGTH_SCALE, length_text, length_unit, round_down
from .upright import Image, Images

_CLIPPED_PERCENT = 0.2
_MOST_MODES_SHOWN = 4
_SECTION_SMOOTHING_PX = 1.0
_INCHES, _DOTS_PER_INCH = (13.5, 7), 130
# Left, bottom, width and height. A layout engine would take as long again as the drawing.
_PANELS = {
    "phase": (0.008, 0.02, 0.44, 0.86),
    "phase over section": (0.05, 0.26, 0.398, 0.62),
    "section": (0.05, 0.03, 0.398, 0.17),
    "amplitude": (0.545, 0.51, 0.19, 0.37),
    "probe": (0.802, 0.51, 0.19, 0.37),
    "error": (0.575, 0.08, 0.417, 0.35),
    "error beside rings": (0.575, 0.08, 0.18, 0.35),
    "rings": (0.808, 0.08, 0.178, 0.35),
}


def encode(result: Reconstruction, images: Images) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A file's name may be in a script that the font lacks.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = draw(result, images)
        figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, pil_kwargs={"compress_level": 1})
    return buffer.getvalue()


def draw(result: Reconstruction, images: Images | None = None) -> Figure:
    # A bare Figure needs no display, and leaves the caller's pyplot state alone.
    figure = Figure(figsize=_INCHES)
    figure.set_layout_engine("none")
    images = images or Images.of(
        result, scanned_field(result.obj, result.centres_px, result.probe, result.slices)
    )

    def panel(name: str) -> Axes:
        return figure.add_axes(_PANELS[name])

    axes = panel("phase over section" if result.slice_thickness else "phase")
    _draw_image(axes, images.phase, "Phase (rad)" + ", along the scan's axes" * images.is_turned)
    _draw_scale_bar(axes, result, images.phase.pitch)
    if images.slices is not None and result.slice_thickness:
        inside = images.phase.inside
        _draw_section(axes, panel("section"), images.slices, inside, result.slice_thickness)
    axes = panel("amplitude")
    _draw_image(axes, images.amplitude, "Amplitude")
    _draw_scale_bar(axes, result, images.amplitude.pitch)
    axes = panel("probe")
    _draw_probe(axes, result.probe)
    _draw_scale_bar(axes, result)
    _draw_errors(panel("error beside rings" if result.half_sets else "error"), result.errors)
    if result.half_sets is not None:
        _draw_rings(panel("rings"), result.half_sets, result)
    figure.suptitle(_title(result), y=0.988, parse_math=False)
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


def _draw_image(axes: Axes, image: Image, title: str) -> None:
    values, inside = image.values, image.inside
    low, high = np.percentile(values[inside], (_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT))
    # Resampling the values takes a quarter of the time that their colours would.
    shown = axes.imshow(
        np.ma.array(values, mask=~inside), "gray", vmin=low, vmax=high, interpolation_stage="data"
    )
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.02, 0, 0.035, 1)))
    _title_only(axes, title)


def _title_only(axes: Axes, title: str) -> None:
    # With a height given, Matplotlib does not lay out the hidden ticks to look for one.
    axes.set_title(title, y=1)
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
    _title_only(axes, "Probe (hue: phase)")


def _draw_scale_bar(axes: Axes, result: Reconstruction, pitch: int = 1) -> None:
    room_px = pitch * abs(axes.get_xlim()[1] - axes.get_xlim()[0]) / 3.5
    if result.geometry.get(NO_LENGTH_SCALE):
        length_px = round_down(room_px)
        label = f"{length_px:g} px"
    else:
        length = round_down(room_px * result.pixel_size)
        length_px, label = length / result.pixel_size, length_text(length).replace("um", "µm")
    thickness = abs(axes.get_ylim()[1] - axes.get_ylim()[0]) / 90
    bar = AnchoredSizeBar(
        axes.transData,
        length_px / pitch,
        label,
        "lower right",
        0.3,
        0.4,
        3,
        size_vertical=thickness,
    )
    bar.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(bar)


def _draw_errors(axes: Axes, errors: NDArray) -> None:
    fourier = errors[:, 0]
    axes.plot(np.arange(1, len(fourier) + 1), fourier, marker="." if len(fourier) <= 60 else "")
    if len(fourier) and 0 < 10 * fourier.min() < fourier.max():
        axes.set_yscale("log")
        # Superscripts would load Matplotlib's parser of formulas.
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.set_title("Fourier error", y=1)
    axes.set_xlabel("sweep")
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
