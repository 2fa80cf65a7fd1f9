"""A column of the sheet against the time of recording, as inline SVG."""

import math
import time
from collections.abc import Sequence
from html import escape

from ...output.scale import round_down
from ..outcome import Outcome
from .sheet import Column

_MARGIN = 0.06
"""Of an axis, beyond the points at either end."""
_TIME_STEPS = (1, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400)
_MOST_TIMES = 5
_DAY = 86400
_CROWD = 200


def figure(scans: Sequence[Outcome], column: Column) -> str:
    """Places are percentages, so that the plot takes any width and its letters keep their size."""
    points = [(scan, value) for scan in scans if (value := column.value(scan)) is not None]
    if not points:
        return ""
    start, end = _widened(scans[0].recorded, scans[-1].recorded, 4)
    low, high = _limits(points, 10.0 ** (1 - column.decimals))

    def x(moment: float) -> str:
        return f"{100 * (moment - start) / (end - start):.2f}%"

    def y(value: float) -> str:
        return f"{100 * min(max((high - value) / (high - low), 0), 1):.1f}%"

    parts = [
        f'<line x2="100%" y1="{y(value)}" y2="{y(value)}"/>'
        f'<text class="y" x="-6" y="{y(value)}">{value:g}</text>'
        for value in _multiples(round_down((high - low) / 2.5), low, high)
    ]
    parts += [
        f'<line y2="100%" x1="{x(moment)}" x2="{x(moment)}"/>'
        f'<text class="x" x="{x(moment)}" y="100%" dy="16">{label}</text>'
        for moment, label in _times(start, end)
    ]
    radius = 2 if len(points) > _CROWD else 4
    for scan, value in points:
        name, beyond = escape(scan.name), "" if low <= value <= high else " beyond"
        parts.append(
            f'<a href="#scan-{name}" tabindex="-1"><circle class="{scan.status}{beyond}" '
            f'cx="{x(scan.recorded)}" cy="{y(value)}" r="{radius}">'
            f"<title>{name}: {column.shown(value)}</title></circle></a>"
        )
    key = '<span class="sound">● sound</span> <span class="unsound">◯ unsound</span>'
    if not all(low <= value <= high for _, value in points):
        key += ' <span class="beyond">◯ off the scale</span>'
    return (
        f"<figure><figcaption><b>{column.heading}</b> {key}</figcaption>"
        f'<svg role="img" aria-label="{column.heading} against time">'
        f"{''.join(parts)}</svg></figure>"
    )


def _limits(points: Sequence[tuple[Outcome, float]], least_span: float) -> tuple[float, float]:
    """They leave out an unsound scan's wild value, which would flatten the rest of the night."""
    values = [value for _, value in points]
    sound = [value for scan, value in points if scan.status == "sound"] or values
    low, high = min(sound), max(sound)
    reach = 1.5 * max(abs(low), abs(high))
    near = [value for value in values if low - reach <= value <= high + reach]
    return _widened(min(near), max(near), least_span)


def _widened(low: float, high: float, least_span: float) -> tuple[float, float]:
    middle, reach = (low + high) / 2, max(high - low, least_span) * (0.5 + _MARGIN)
    return middle - reach, middle + reach


def _multiples(step: float, low: float, high: float) -> list[float]:
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _times(start: float, end: float) -> list[tuple[float, str]]:
    """Round moments of the local clock, and their labels."""
    least = (end - start) / _MOST_TIMES
    step = next((each for each in _TIME_STEPS if each >= least), math.ceil(least / _DAY) * _DAY)
    form = "%H:%M:%S" if step < 60 else "%H:%M" if end - start < _DAY else "%a %H:%M"
    if step >= _DAY:
        form = "%d %b" if end - start < 365 * _DAY else "%b %Y"
    zone = time.localtime(end).tm_gmtoff
    return [
        (local - zone, time.strftime(form, time.gmtime(local)))
        for local in _multiples(step, start + zone, end + zone)
    ]
