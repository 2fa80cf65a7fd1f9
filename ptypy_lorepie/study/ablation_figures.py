"""One figure for each ablation. A star marks the best of each map or curve."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import ablations
from .figures import LABELS, STYLES
from .plan import METHODS, VALIDATION, Plan
from .trial import Row
from .tuning import OBJECT_STEPS

_STAR: dict[str, Any] = {"marker": "*", "markersize": 13, "markeredgecolor": "black", "ls": ""}
_METRICS = ("correlation", "ssim", "psnr_db", "nrmse_db")
_NAMES = {
    "keep_amplitude": "amplitude terms kept (%)",
    "keep_phase": "phase terms kept (%)",
    "object_step": "object step",
    "probe_step": "probe step",
    "phase_basis": "basis",
}


def draw(name: str, rows: list[Row], plan: Plan) -> Figure:
    if name == "approximation":
        return _approximation(rows)
    methods = ("epie", "lorepie") if name == "steps" else ("lorepie",)
    lines = list(product(plan.ablation_factors, methods))
    metrics = (VALIDATION, *_METRICS) if plan.metric == VALIDATION else _METRICS
    figure = Figure(figsize=(3.3 * len(metrics), 2.8 * len(lines)), layout="constrained")
    grid = figure.subplots(len(lines), len(metrics), squeeze=False)
    for panels, (factor, method) in zip(grid, lines, strict=True):
        at_factor = [row for row in rows if row["factor"] == factor]
        own = [row for row in at_factor if row["method"] == method]
        for axes, metric in zip(panels, metrics, strict=True):
            title = f"{LABELS[metric]}, factor {factor}"
            if name == "iterations":
                _curves(axes, at_factor, metric)
            elif name == "fractions":
                kept = ablations.FRACTIONS
                _map(axes, own, metric, ("keep_amplitude", kept), ("keep_phase", kept))
            elif name == "basis":
                kept_few = ("keep_phase", ablations.BASIS_FRACTIONS)
                _map(axes, own, metric, kept_few, ("phase_basis", ablations.BASES))
            else:
                probe_steps = ("probe_step", ablations.PROBE_STEPS)
                _map(axes, own, metric, probe_steps, ("object_step", OBJECT_STEPS))
                title = f"{METHODS[method]}: {title}"
            axes.set_title(title, size="medium")
    return figure


def _map(
    axes: Axes, rows: list[Row], metric: str, x: tuple[str, Sequence], y: tuple[str, Sequence]
) -> None:
    """Cells whose run diverged stay blank."""
    scores = np.full((len(y[1]), len(x[1])), np.nan)
    for row in rows:
        scores[y[1].index(row[y[0]]), x[1].index(row[x[0]])] = row[metric]
    axes.figure.colorbar(axes.imshow(scores, aspect="auto"))
    if rows:
        axes.plot(*np.unravel_index(np.nanargmax(scores), scores.shape)[::-1], c="white", **_STAR)
    for axis, (name, ticks) in ((axes.xaxis, x), (axes.yaxis, y)):
        labels = [f"{100 * tick:g}" if name.startswith("keep") else str(tick) for tick in ticks]
        axis.set_ticks(range(len(ticks)), labels, size="x-small" if len(ticks) > 6 else "medium")
        axis.set_label_text(_NAMES[name])


def _curves(axes: Axes, rows: list[Row], metric: str) -> None:
    for method in dict.fromkeys(row["method"] for row in rows):
        points = [(row["iterations"], row[metric]) for row in rows if row["method"] == method]
        axes.plot(*np.transpose(points), label=METHODS[method], markersize=3, **STYLES[method])
        axes.plot(*max(points, key=lambda point: point[1]), c=STYLES[method]["color"], **_STAR)
    axes.set_xlabel("sweeps")
    axes.grid(alpha=0.3)
    if rows:
        axes.legend()


def _approximation(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    titles = {"error_about_mean": "Phase about its mean", "error_scaled": "Phase scaled to [0, 1]"}
    for axes, (error, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for basis in ablations.BASES:
            points = [
                (row["keep_phase"], row[error]) for row in rows if row["phase_basis"] == basis
            ]
            axes.semilogx(*100 * np.transpose(points), marker=".", label=basis)
        axes.set(title=title, xlabel="terms kept (%)", ylabel="relative error (%)", ylim=(0, None))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
        axes.legend()
    return figure
