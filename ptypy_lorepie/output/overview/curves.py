"""The error of each sweep, and the ring correlation of two halves."""

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from numpy.typing import NDArray

from ..reconstruction import Reconstruction
from ..scale import NO_LENGTH_SCALE, figures, length_unit, micro, with_error
from .sheet import CURVE_MARGINS, Sheet

_MOST_SWEEPS_MARKED = 60


def draw_errors(sheet: Sheet, fourier: NDArray) -> None:
    axes = sheet.panel("error", "Fourier error", CURVE_MARGINS)
    marker = "." if len(fourier) <= _MOST_SWEEPS_MARKED else ""
    axes.plot(np.arange(1, len(fourier) + 1), fourier, marker=marker)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5), integer=True, min_n_ticks=1))
    axes.locator_params("y", nbins=4)
    if len(fourier) and 0 < 10 * fourier.min() < fourier.max():
        axes.set_yscale("log")
        is_narrow = fourier.max() < 1e4 * fourier.min()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3) if is_narrow else (1,)))
        axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("sweep")
    axes.grid(alpha=0.3)


def draw_rings(sheet: Sheet, result: Reconstruction) -> None:
    """Those of the half phases or, for a method that makes none, those of `half_sets`."""
    halves = result._rings or result.half_sets
    assert halves is not None
    in_pixels = result.geometry.get(NO_LENGTH_SCALE)
    unit, metres = ("px", result.pixel_size) if in_pixels else length_unit(100 * result.pixel_size)
    found = "no resolution"
    if period := halves.resolution:
        error = halves.resolution_error
        found = with_error(period if error else float(figures(period, 3)), error, unit, metres)
    title = f"Half sets: {found}"
    if result._rings is not None:
        title = f"Resolution {found}" if period else "No resolution"
    axes = sheet.panel("rings", title, CURVE_MARGINS)
    frequency = halves.frequency * metres
    axes.plot(frequency, halves.correlation, label="halves' FRC")
    axes.plot(frequency, halves.threshold, color="gray", label="threshold")
    if period:
        axes.axvline(metres / period, color="tab:red", label="resolution")
        if error:
            band = metres / period * (1 + np.array([-1, 1]) * error / period)
            axes.axvspan(*band, color="tab:red", alpha=0.2, linewidth=0)
    axes.set(xlabel=f"frequency (1/{micro(unit)})", ylim=(-0.2, 1.05), yticks=(0, 0.5, 1))
    axes.locator_params("x", nbins=4)
    axes.legend(loc="lower left", fontsize="small")
    axes.grid(alpha=0.3)
