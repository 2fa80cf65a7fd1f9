"""The table of scans, which the page's style can also lay out as a sheet of pictures."""

import math
import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from statistics import median
from typing import get_args
from urllib.parse import quote

from ...findings import Finding
from ...output.scale import length_unit, micro
from ..layout import Layout
from ..outcome import Outcome, Status

STATUSES: tuple[Status, ...] = get_args(Status)

# Patterns, since a thousand scans' paths would take longer than all the rest.
_OVERVIEW = Layout(Path()).overview("{}").as_posix()
_THUMBNAIL = Layout(Path()).thumbnail("{}").as_posix()
_LEFT_OUT = Finding("left_out", "Not in micrographs.star: it has no micrograph of that pixel size.")


@dataclass(frozen=True)
class Column:
    """One of numbers, in a unit of this `size`."""

    field: str
    heading: str
    decimals: int
    size: float = 1.0
    is_plotted: bool = False

    def value(self, scan: Outcome) -> float | None:
        value = getattr(scan, self.field)
        return value / self.size if value is not None and math.isfinite(value) else None

    def shown(self, value: float) -> str:
        return f"{value:,.{self.decimals}f}"


def columns_for(scans: Sequence[Outcome]) -> list[Column]:
    columns = [
        Column("score", "Score", 3, is_plotted=True),
        _lengths(scans, "resolution"),
        _lengths(scans, "defocus", is_plotted=True),
        _lengths(scans, "drift"),
        Column("counts", "Counts (a&nbsp;frame)", 0),
    ]
    if any(each.thickness for each in scans):
        columns.append(_lengths(scans, "thickness"))
    return columns


def _lengths(scans: Sequence[Outcome], field: str, is_plotted: bool = False) -> Column:
    """In the unit that gives the typical scan three figures."""
    lengths = (getattr(each, field) for each in scans)
    typical = median([abs(each) for each in lengths if each and math.isfinite(each)] or [1e-9])
    unit, size = ("Å", 1e-10) if typical < 1e-9 else length_unit(typical)
    decimals = min(max(2 - math.floor(math.log10(typical / size)), 0), 2)
    return Column(field, f"{field.capitalize()} ({micro(unit)})", decimals, size, is_plotted)


def table(scans: Sequence[Outcome], columns: Sequence[Column], chosen: Collection[str]) -> str:
    """With the newest scan first. `chosen` names those in the STAR file."""
    heads = [
        '<th class="picture"></th>',
        *map(_head, ("Name", "Status")),
        _head("Recorded", ' aria-sort="descending"'),
        *(_head(each.heading, ' class="number"') for each in columns),
        _head("Findings"),
    ]
    rows = "\n".join(_row(each, columns, each.name in chosen) for each in reversed(scans))
    return f"<table><thead><tr>{''.join(heads)}</tr></thead><tbody>\n{rows}\n</tbody></table>"


def listed(findings: Iterable[Finding]) -> str:
    items = "".join(f'<li class="{each.level}">{escape(each.message)}</li>' for each in findings)
    return f'<ul class="findings">{items}</ul>' if items else ""


def _head(heading: str, attributes: str = "") -> str:
    return f'<th{attributes}><button value="{heading.split()[0]}">{heading}</button></th>'


def _row(scan: Outcome, columns: Sequence[Column], is_chosen: bool) -> str:
    name, address = escape(scan.name), quote(scan.name, errors="surrogateescape")
    picture, title = "", name
    if scan.pixel_size:
        link = f'<a href="{_OVERVIEW.format(address)}"'
        title = f"{link}>{name}</a>"
        image = f'<img loading="lazy" alt="" src="{_THUMBNAIL.format(address)}">'
        picture = f'{link} tabindex="-1">{image}</a>'
    findings = scan.findings
    if scan.status == "sound" and not is_chosen:
        findings = (*findings, _LEFT_OUT)
    recorded = time.strftime("%d %b %H:%M:%S", time.localtime(scan.recorded))
    return (
        f'<tr id="scan-{name}" class="{scan.status}"><td class="picture">{picture}</td>'
        f'<td class="name" data-key="{name}">{title}<small>{escape(scan.data)}</small></td>'
        f'<td class="status" data-number="{STATUSES.index(scan.status)}">{scan.status}</td>'
        f'<td class="recorded" data-number="{scan.recorded}">{recorded}</td>'
        f"{''.join([_cell(each, scan) for each in columns])}"
        f'<td class="said" data-number="{len(findings)}">{listed(findings)}</td></tr>'
    )


def _cell(column: Column, scan: Outcome) -> str:
    if (value := column.value(scan)) is None:
        return '<td class="number">–</td>'
    return (
        f'<td class="number" data-label="{column.heading}" data-number="{value:.6g}">'
        f"{column.shown(value)}</td>"
    )
