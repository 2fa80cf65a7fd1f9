"""One picture of a scan: the mean frame with its disc, the bright field, and the parallax image."""

import io
import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..cleaning.layout import Layout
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
    name = preview.source.name.encode(errors="replace").decode()
    part = (
        "" if images is None or images.is_whole else f", the middle {len(images.places):,} frames"
    )
    figure.suptitle(f"{name[-90:]}{part}", parse_math=False)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A file's name may be in a script that the font lacks.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind, dpi=110)
    return buffer.getvalue()


def _draw_mean_frame(axes: Axes, preview: Preview) -> None:
    pattern, disc = preview.statistics.pattern, preview.statistics.disc
    image = axes.imshow(
        pattern,
        cmap="gray",
        norm=PowerNorm(0.5, 0, float(pattern.max()) if pattern.max() > 0 else 1),
    )
    axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.035, 1)))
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
    extras += ["masked in cyan"] * (not good.all())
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
    bright_axes.figure.colorbar(drawn, cax=bright_axes.inset_axes((1.02, 0, 0.035, 1)))
    if images.parallax is not None:
        phase_axes.imshow(
            images.parallax.image,
            extent=(left, right, bottom, top),
            interpolation="bicubic",
            **_greys(images.parallax.image),
        )
    for axes in (bright_axes, phase_axes):
        axes.set(xlabel=f"{names[0]} ({unit})", ylabel=f"{names[1]} ({unit})")


def _greys(values: NDArray) -> dict:
    low, high = np.percentile(values, (_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT))
    return {"cmap": "gray", "vmin": low, "vmax": high}


def _explain(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", color="gray", transform=axes.transAxes)
    axes.set_axis_off()
