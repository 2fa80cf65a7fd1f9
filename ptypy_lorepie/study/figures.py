"""The figures of every study: phase images, quality against overlap, and the power spectrum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from numpy.typing import NDArray
from scipy import ndimage

from ..metrics.comparison import Judge
from ..output.field import FieldOfView
from ..output.orientation import scan_axes
from ..output.scale import length_text, length_unit, round_down
from ..output.upright import upright
from ..preparation import Experiment
from .findings import Findings
from .plan import CONTROL, METHODS, METRICS, VALIDATION
from .trial import Row

# Okabe and Ito's colours, which stay apart for colour-blind readers.
STYLES: dict[str, Row] = {
    "epie": {"color": "#666666", "marker": "s"},
    CONTROL: {"color": "#E69F00", "marker": "^"},
    "lorepie": {"color": "#0072B2", "marker": "o"},
    "adaptive": {"color": "#009E73", "marker": "D"},
}
LABELS = METRICS | {"psnr_db": "PSNR (dB)", "nrmse_db": "NRMSE (dB)", "frc": "mean FRC"}
_CLIPPED_PERCENT = 0.5


@dataclass(frozen=True)
class PhasePainter:
    """Draws phases that `judge` aligned, along the scan's own axes."""

    judge: Judge
    experiment: Experiment

    def upright(self, phase: NDArray) -> np.ma.MaskedArray:
        geometry, mask = self.experiment.geometry, self.judge.mask
        turned = scan_axes(geometry.rotation, geometry.transpose)
        image, inside = upright(FieldOfView(phase, mask, np.argwhere(mask).astype(float)), turned)
        return np.ma.array(image, mask=~inside)

    def __call__(self, axes: Axes, phase: NDArray) -> None:
        low, high = np.percentile(
            phase[self.judge.mask], (_CLIPPED_PERCENT, 100 - _CLIPPED_PERCENT)
        )
        axes.imshow(self.upright(phase), cmap="gray", vmin=low, vmax=high)
        axes.set(xticks=[], yticks=[], frame_on=False)

    def scale_bar(self, axes: Axes) -> None:
        pixel, width_px = self.experiment.pixel_size, abs(np.diff(axes.get_xlim())[0])
        length = round_down(width_px * pixel / 3)
        label = f"{length:g} px" if self.experiment.geometry.in_pixels else length_text(length)
        bar = AnchoredSizeBar(
            axes.transData, length / pixel, label, "lower right", 0.25, size_vertical=width_px / 90
        )
        bar.patch.set(alpha=0.8, linewidth=0)
        axes.add_artist(bar)


def phase_grid(findings: Findings, judge: Judge, phase_of: Callable[[Row], NDArray]) -> Figure:
    plan, paint = findings.plan, PhasePainter(judge, findings.experiment)
    rows, columns = len(plan.methods), len(plan.factors) + 1
    aspect = np.clip(np.divide(*paint.upright(judge.phase).shape), 0.5, 1.6)
    size = (2.35 * columns + 0.3, (2.25 * aspect + 0.25) * rows + 0.5)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid[1:, -1]:
        axes.set_axis_off()
    paint(grid[0, -1], judge.phase)
    paint.scale_bar(grid[0, -1])
    grid[0, -1].set_title("Reference")
    for line, method in zip(grid, plan.methods, strict=True):
        line[0].set_ylabel(METHODS[method], size="large")
        for axes, factor in zip(line, plan.factors, strict=False):
            row = findings.tuned.best.get((method, factor))
            if row is None:
                axes.set(xticks=[], yticks=[], xlabel="diverged")
            else:
                paint(axes, phase_of(row))
                score = findings.score_text(row).replace("+-", "±")
                axes.set_xlabel(f"{LABELS[plan.metric]} {score}", labelpad=2)
    for axes, factor in zip(grid[0], plan.factors, strict=False):
        axes.set_title(f"Factor {factor}\n{findings.sampling[factor]['overlap']:.0%} overlap")
    return figure


def quality(findings: Findings) -> Figure:
    plan = findings.plan
    figure = Figure(figsize=(11, 6.4), layout="constrained")
    metrics = [name for name in LABELS if name != VALIDATION or findings.validations]
    panels, rows = [figure.add_subplot(2, 3, n + 1) for n in range(len(metrics))], findings.rows
    overlaps = [100 * findings.sampling[factor]["overlap"] for factor in plan.factors]
    for axes, metric in zip(panels, metrics, strict=True):
        for method in plan.methods:
            own = [row for row in rows if row["method"] == method]
            scores = [row.get(metric, np.nan) for row in own]
            axes.plot(overlaps, scores, label=METHODS[method], **STYLES[method])
            if metric == VALIDATION:
                errors = [row.get("validation_error", np.nan) for row in own]
                colour = STYLES[method]["color"]
                axes.errorbar(overlaps, scores, errors, fmt="none", ecolor=colour, alpha=0.4)
        if metric == plan.metric:
            axes.axhline(findings.quality, color="black", linestyle=":", label="quality to keep")
        if metric == "ssim":
            axes.axhline(findings.blank_ssim, color="tab:red", linewidth=1, label="a blank image")
        axes.set(xlabel="overlap (%)", ylabel=LABELS[metric])
        axes.invert_xaxis()
        axes.grid(alpha=0.3)
        factors = dict(zip(reversed(overlaps), reversed(plan.factors), strict=True))
        top = axes.secondary_xaxis("top")
        top.set_xticks(list(factors), [f"{factor}×" for factor in factors.values()])
    lines = {line.get_label(): line for axes in panels for line in axes.lines}
    figure.legend(handles=list(lines.values()), loc="outside upper center", ncols=6, frameon=False)
    return figure


def spectrum(judge: Judge, experiment: Experiment) -> Figure:
    power = judge.rings.power(judge.phase)
    decibels = 10 * np.log10(ndimage.uniform_filter(power, 3).clip(1e-20))
    in_pixels, step = experiment.geometry.in_pixels, experiment.summary().step
    unit, size = ("px", 1.0) if in_pixels else length_unit(100 * experiment.pixel_size)
    ky, kx = (np.fft.fftshift(np.fft.fftfreq(n, experiment.pixel_size / size)) for n in power.shape)
    figure = Figure(figsize=(10, 4.1), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.2))
    low, high = np.percentile(decibels, (5, 99.95))
    image = left.imshow(decibels, extent=(kx[0], kx[-1], ky[-1], ky[0]), vmin=low, vmax=high)
    figure.colorbar(image, label="power (dB)")
    left.add_patch(Circle((0, 0), size / step, fill=False, color="white", linestyle=":"))
    left.set(xlabel=f"frequency (1/{unit})", ylabel=f"frequency (1/{unit})")

    pitch = 1.5 * max(ky[1] - ky[0], kx[1] - kx[0])
    ring = np.round(np.hypot(ky[:, None], kx) / pitch).astype(int)
    rings = np.arange(1, round(-kx[0] / pitch))
    for label, summarise in (("ring's peak", ndimage.maximum), ("ring's mean", ndimage.mean)):
        profile = np.clip(summarise(power, ring, rings), 1e-20, None)
        right.plot(rings * pitch, 10 * np.log10(profile), label=label)
    mark = f"1 / step = {size / step:.3g} / {unit}"
    right.axvline(size / step, color="black", linestyle=":", label=mark)
    right.set(xlabel=f"frequency (1/{unit})", ylabel="power (dB)")
    right.legend(loc="upper right")
    right.grid(alpha=0.3)
    return figure
