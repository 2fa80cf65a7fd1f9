"""The files that sum up a batch. They are made anew after every scan, so they must be quick."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from ..findings import Finding
from . import star, table
from .layout import Layout
from .outcome import Outcome
from .report import page


def summaries(
    outcomes: Iterable[Outcome],
    layout: Layout,
    pixel_size: float | None,
    microscope: Sequence[Finding],
    waiting: int = 0,
    watching: bool = False,
) -> dict[Path, bytes]:
    """The STAR file, the table and the report.

    `microscope` tells what was measured once for all, and `waiting` counts the scans still to do.
    """
    scans = sorted(outcomes, key=lambda each: (each.recorded, each.name))
    chosen = star.fit_to_average(scans, pixel_size)
    texts = {
        layout.star: star.text(chosen, pixel_size),
        layout.table: table.text(scans),
        layout.report: page.text(
            layout.root.absolute().name, scans, chosen, microscope, waiting, watching
        ),
    }
    # A path's undecodable bytes arrive as lone surrogates, which UTF-8 cannot hold.
    return {path: text.encode(errors="backslashreplace") for path, text in texts.items()}
