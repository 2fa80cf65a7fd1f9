"""The page as a whole: its heading, its plots, and the sheet of scans."""

import time
from collections import Counter
from collections.abc import Sequence
from functools import cache
from html import escape
from importlib.resources import files
from string import Template

from ... import __version__
from ...findings import Finding, counted
from ..outcome import Outcome
from . import plots, sheet

_RELOAD_SECONDS = 10


def text(
    title: str,
    scans: Sequence[Outcome],
    chosen: Sequence[Outcome],
    microscope: Sequence[Finding],
    waiting: int,
    watching: bool,
) -> str:
    """`scans` are in the order of their recording, and `chosen` are those in the STAR file."""
    columns = sheet.columns_for(scans)
    return Template(_source("page.html")).substitute(
        title=escape(title),
        style=_source("page.css"),
        script=_source("page.js"),
        reload_seconds=_RELOAD_SECONDS if watching else 0,
        progress=_progress(scans, waiting, watching),
        micrographs=_micrographs(chosen),
        microscope=_microscope(microscope),
        plots="".join(plots.figure(scans, each) for each in columns if each.is_plotted),
        hidden="" if scans else " hidden",
        filters=_filters(scans),
        table=sheet.table(scans, columns, {each.name for each in chosen}),
        version=__version__,
    )


@cache
def _source(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _progress(scans: Sequence[Outcome], waiting: int, watching: bool) -> str:
    counts = Counter(each.status for each in scans)
    shares = ", ".join(f"{counts[each]:,} {each}" for each in sheet.STATUSES if counts[each])
    sentences = [f"{counted(len(scans), 'scan')}: {shares}." if scans else "No scan is done yet."]
    if waiting:
        sentences.append(f"{waiting:,} still to do.")
    if watching:
        sentences.append(f"Watching for more; last changed at {time.strftime('%H:%M:%S')}.")
    return " ".join(sentences)


def _micrographs(chosen: Sequence[Outcome]) -> str:
    pixel = chosen[0].pixel_size if chosen else None
    size = f", with a pixel of {pixel * 1e10:.5g} Å" if pixel else ""
    return counted(len(chosen), "micrograph") + size


def _microscope(findings: Sequence[Finding]) -> str:
    return f"<h2>The microscope</h2>{sheet.listed(findings)}" if findings else ""


def _filters(scans: Sequence[Outcome]) -> str:
    present = {each.status for each in scans}
    return "".join(
        f'<button data-set="only" value="{each}">{each.capitalize()}</button>'
        for each in sheet.STATUSES
        if each in present
    )
