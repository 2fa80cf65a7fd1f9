"""One picture of a scan: the mean frame with its disc, the bright field, and the parallax image."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..cleaning.layout import Layout
from ..output import canvas
from ..output.scale import length_unit
from .images import ScanImages
from .preview import Preview

_CLIPPED_PERCENT = 0.3


def encode(
    preview: Preview,
    layout: Layout | None,
    images: ScanImages | None,
    step: float | None,
    kind: str,
) -> bytes:
    return canvas.encode(lambda: _draw(preview, layout, images, step), kind)


def _draw(
    preview: Preview, layout: Layout | None, images: ScanImages | None, step: float | None
) -> Figure:
    figure = Figure(figsize=(15, 5), layout="constrained")
    frame_axes, bright_axes, phase_axes = figure.subplots(1, 3)
    _draw_mean_frame(frame_axes, preview)
    bright_axes.set_title("Bright field" if preview.statistics.disc else "Counts in each frame")
    parallax = images and images.parallax
    meaning = " (phase: matter is bright)" if parallax and parallax.is_phase else ""
    phase_axes.set_title(f"Parallax image{meaning}")
    if layout is None or images is None:
        _explain(bright_axes, "Needs the shape of the scan")
    else:
        _draw_scan(bright_axes, phase_axes, layout, images, step)
    if not parallax:
        _explain(phase_axes, "Needs shadows in the disc,\nor the whole geometry")
    title = canvas.printable(preview.source.name, 90)
    if images is not None and not images.is_whole:
        title += f", the middle {len(images.places):,} frames"
    figure.suptitle(title)
    return figure


def _draw_mean_frame(axes: Axes, preview: Preview) -> None:
    pattern, disc = preview.statistics.pattern, preview.statistics.disc
    image = axes.imshow(
        pattern,
        cmap="gray",
        norm=PowerNorm(0.5, 0, float(pattern.max()) if pattern.max() > 0 else 1),
    )
    _add_colour_bar(axes, image)
    good = preview.statistics.good
    if not good.all():
        axes.imshow(np.ma.array(good, mask=good), cmap="cool", vmin=0, vmax=1)
    if disc is not None:
        angles = np.linspace(0, 2 * np.pi, 181)
        (y, x), rim = disc.centre_px, disc.rim_px(angles)
        style: dict = {"color": "tab:red", "scalex": False, "scaley": False}
        axes.plot(x + rim * np.cos(angles), y + rim * np.sin(angles), linewidth=1, **style)
        axes.plot(x, y, "+", **style)
    extras = ["fitted disc in red" if disc else "no disc found"]
    if not good.all():
        extras.append("masked in cyan")
    axes.set(title=f"Mean frame ({', '.join(extras)})", xlabel="column", ylabel="row")


def _draw_scan(
    bright_axes: Axes, phase_axes: Axes, layout: Layout, images: ScanImages, step: float | None
) -> None:
    metres = {"step": step, "m": 1.0, "px": None}[layout.unit]
    unit, scale = ("steps" if layout.unit == "step" else "pixels"), 1.0
    if metres:
        unit, size = length_unit(np.ptp(images.places, axis=0).max() * metres / 2)
        scale = metres / size
    places = images.places * scale
    (top, left), (bottom, right) = places.min(0), places.max(0)
    drawn: ScalarMappable
    if layout.unit == "step":
        along = [np.unique(each, return_inverse=True) for each in places.T]
        indices = np.transpose([inverse for _, inverse in along])
        grid = np.full(indices.max(0) + 1, np.nan)
        grid[tuple(indices.T)] = images.bright_field
        down, across = (np.diff(each)[0] / 2 if len(each) > 1 else scale / 2 for each, _ in along)
        extent = (left - across, right + across, bottom + down, top - down)
        drawn = bright_axes.imshow(grid, extent=extent, **_greys(images.bright_field))
        names = ("fast", "slow")
    else:
        area = min(200, 60000 / len(places))
        drawn = bright_axes.scatter(
            places[:, 1], places[:, 0], area, images.bright_field, **_greys(images.bright_field)
        )
        bright_axes.set(aspect="equal", facecolor="lightsteelblue")
        bright_axes.invert_yaxis()
        names = ("x", "y")
    _add_colour_bar(bright_axes, drawn)
    if images.parallax is not None:
        phase_axes.imshow(
            images.parallax.image,
            extent=(left, right, bottom, top),
            interpolation="bicubic",
            **_greys(images.parallax.image),
        )
    for axes in (bright_axes, phase_axes):
        axes.set(xlabel=f"{names[0]} ({unit})", ylabel=f"{names[1]} ({unit})")


def _add_colour_bar(axes: Axes, drawn: ScalarMappable) -> None:
    axes.figure.colorbar(drawn, cax=axes.inset_axes((1.02, 0, 0.035, 1)))


def _greys(values: NDArray) -> dict:
    low, high = np.percentile(values, (_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT))
    return {"cmap": "gray", "vmin": low, "vmax": high}


def _explain(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", color="gray", transform=axes.transAxes)
    axes.set_axis_off()
