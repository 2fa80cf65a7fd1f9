"""One picture of a result: phase, any section in depth, amplitude, probe and error curve."""

import io
import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..solver.self_check import LINE_START
from .canvas import TITLE, Axis, Box, Canvas, Curve
from .field import FieldOfView, scanned_field
from .reconstruction import HalfSets, Reconstruction
from .scale import NO_LENGTH_SCALE, length_text, length_unit, round_down
from .upright import Image, Images

_CLIPPED_PERCENT = 0.2
_MOST_MODES_SHOWN = 4
_SECTION_SMOOTHING_PX = 1.0
_SATURATION = 0.7
_BLUE, _RED = "#1f77b4", "#d62728"
_DOTS = 1755, 910
PANELS = {
    "phase": Box(14, 114, 772, 780),
    "phase over section": Box(88, 114, 698, 560),
    "section": Box(88, 728, 698, 155),
    "amplitude": Box(956, 114, 333, 333),
    "probe": Box(1408, 114, 333, 333),
    "error": Box(1010, 520, 731, 318),
    "error beside rings": Box(1010, 520, 316, 318),
    "rings": Box(1418, 520, 312, 318),
}


def encode(result: Reconstruction, field: FieldOfView) -> bytes:
    buffer = io.BytesIO()
    draw(result, field).picture.save(buffer, "png", compress_level=1)
    return buffer.getvalue()


def draw(result: Reconstruction, field: FieldOfView | None = None) -> Canvas:
    canvas = Canvas(*_DOTS)
    field = field or scanned_field(result.obj, result.centres_px, result.probe, result.slices)
    images = Images.of(result, field)
    for row, line in enumerate(_heading(result)):
        canvas.text(_DOTS[0] / 2, 30 + 27 * row, line, "ms", TITLE)
    room = PANELS["phase over section" if result.slice_thickness else "phase"]
    title = "Phase (rad)" + ", along the scan's axes" * images.is_turned
    box = _draw_image(canvas, room, images.phase, title, result)
    if images.slices is not None and result.slice_thickness:
        _draw_section(canvas, box, images.slices, images.phase.inside, result.slice_thickness)
    _draw_image(canvas, PANELS["amplitude"], images.amplitude, "Amplitude", result)
    _draw_probe(canvas, result)
    room = PANELS["error beside rings" if result.half_sets else "error"]
    _draw_errors(canvas, room, result.errors[:, 0])
    if result.half_sets is not None:
        _draw_rings(canvas, result.half_sets, result)
    return canvas


def _heading(result: Reconstruction) -> list[str]:
    name = Path(result.provenance.get("data", "")).name.encode(errors="replace").decode()
    name = " ".join(name.splitlines())
    parts = [
        name if len(name) <= 70 else f"...{name[-67:]}",
        result.settings.get("method", ""),
        f"{len(result.positions)} frames" if len(result.positions) else "",
        f"{len(result.errors)} sweeps",
    ]
    checked = [note for note in result.notes if note.startswith(LINE_START)]
    return [", ".join(part for part in parts if part), *checked]


def _draw_image(canvas: Canvas, room: Box, image: Image, title: str, result: Reconstruction) -> Box:
    values, inside = image.values, image.inside
    low, high = np.percentile(values[inside], (_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT))
    box = canvas.grey_image(room, np.where(inside, values, np.nan), low, high)
    canvas.title(box, title)
    _draw_scale_bar(canvas, box, values.shape[1] * image.pitch, result)
    return box


def _draw_section(
    canvas: Canvas, above: Box, phases: NDArray, inside: NDArray, slice_thickness: float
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
    box = PANELS["section"]._replace(left=above.left, width=above.width)
    canvas.grey_image(box, section, np.nanmin(section), np.nanmax(section), stretch=True)
    canvas.frame(box)
    unit, metres = length_unit(slice_thickness * len(phases))
    canvas.ticks_beside(box, Axis(slice_thickness * len(phases) / metres, 0))
    title = f"Section: depth ({_micro(unit)}), rad in each of {len(phases)} slices"
    canvas.title(PANELS["section"], title)
    y = above.top + (row + 0.5) / rows * above.height
    for x, inward in ((above.left, 6), (above.right, -6)):
        canvas.pen.polygon([(x + inward, y), (x - inward, y - 7), (x - inward, y + 7)], _RED)


def _draw_probe(canvas: Canvas, result: Reconstruction) -> None:
    """Brightness is amplitude and hue is phase, with each mode scaled by itself."""
    probe = result.probe
    shown = probe[:_MOST_MODES_SHOWN]
    columns = math.ceil(math.sqrt(len(shown)))
    height, width = probe.shape[-2:]
    places = [(n // columns * height, n % columns * width) for n in range(len(shown))]
    mosaic = np.ones((places[-1][0] + height, columns * width, 3))
    for (top, left), mode in zip(places, shown, strict=True):
        sextants = (np.angle(mode)[..., None] * 3 / np.pi + (5, 3, 1)) % 6
        colours = 1 - _SATURATION * np.minimum(sextants, 4 - sextants).clip(0, 1)
        brightness = np.abs(mode) / (np.abs(mode).max() or 1)
        mosaic[top : top + height, left : left + width] = colours * brightness[..., None]
    box = canvas.image(PANELS["probe"], mosaic)
    zoom, power = box.width / mosaic.shape[1], (np.abs(probe).astype(float) ** 2).sum(axis=(1, 2))
    for (top, left), share in (
        zip(places, power / power.sum(), strict=False) if probe[1:].size else ()
    ):
        x, y = box.left + left * zoom + 6, box.top + top * zoom + 6
        canvas.text(x, y, f"{share:.0%}", "lt", colour="white")
    canvas.title(box, "Probe (hue: phase)")
    _draw_scale_bar(canvas, box, mosaic.shape[1], result)


def _draw_scale_bar(canvas: Canvas, box: Box, width_px: int, result: Reconstruction) -> None:
    room_px = width_px / 3.5
    if result.geometry.get(NO_LENGTH_SCALE):
        length_px = round_down(room_px)
        label = f"{length_px:g} px"
    else:
        length = round_down(room_px * result.pixel_size)
        length_px, label = length / result.pixel_size, _micro(length_text(length))
    canvas.scale_bar(box, length_px / width_px * box.width, label)


def _micro(text: str) -> str:
    return text.replace("um", "µm")


def _draw_errors(canvas: Canvas, box: Box, fourier: NDArray) -> None:
    sweeps = np.arange(1, len(fourier) + 1)
    log = bool(len(fourier) and 0 < 10 * fourier.min() < fourier.max())
    axes = Axis.around(sweeps, whole=True), Axis.around(fourier, log)
    canvas.graph(box, *axes, [Curve(sweeps, fourier, _BLUE)], "sweep")
    canvas.title(box, "Fourier error")


def _draw_rings(canvas: Canvas, halves: HalfSets, result: Reconstruction) -> None:
    in_pixels = result.geometry.get(NO_LENGTH_SCALE)
    unit, metres = ("px", result.pixel_size) if in_pixels else length_unit(30 * result.pixel_size)
    frequency, unit, limits = halves.frequency * metres, _micro(unit), Axis(-0.2, 1.05)
    curves = [
        Curve(frequency, halves.correlation, _BLUE, "FRC"),
        Curve(frequency, halves.threshold, "gray", "threshold"),
    ]
    title = "Half sets: no resolution"
    if halves.resolution is not None:
        curves.append(Curve([metres / halves.resolution] * 2, limits[:2], _RED, "resolution"))
        title = f"Half sets: {halves.resolution / metres:.3g} {unit}"
    canvas.graph(PANELS["rings"], Axis.around(frequency), limits, curves, f"frequency (1/{unit})")
    canvas.title(PANELS["rings"], title)
