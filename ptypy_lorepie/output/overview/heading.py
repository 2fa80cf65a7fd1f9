"""What was run, and the verdict and the warnings on a band whose colour gives them away."""

import textwrap
from pathlib import Path

from matplotlib.patches import Rectangle

from ...findings import counted
from .. import canvas
from ..reconstruction import Reconstruction
from .sheet import TITLE_POINTS, Sheet

_LINE_DOTS, _DOTS_PER_LETTER = 27, 10.4
_MOST_WARNINGS, _LINES_PER_WARNING = 3, 2
# The band's colour, and the letters'.
_UNSOUND, _WARNED = ("#b3261e", "white"), ("#ffd75e", "black")


def draw_heading(sheet: Sheet, result: Reconstruction) -> None:
    letters = int(sheet.width / _DOTS_PER_LETTER)
    verdicts = [each.message for each in result.findings if each.code in ("verdict", "unchecked")]
    warnings = _warnings(result, letters)
    lines = [_title(result), *verdicts, *warnings]
    sheet.make_room_above(_LINE_DOTS * len(lines) + 14)
    line, letter = _LINE_DOTS / sheet.height, "black"
    if warnings or result.sound is False:
        band, letter = _UNSOUND if result.sound is False else _WARNED
        depth = line * (len(lines) + 0.5)
        sheet.figure.add_artist(Rectangle((0, 1 - depth), 1, depth, color=band, zorder=0))
    for row, text in enumerate(lines):
        size = TITLE_POINTS * min(1, letters / len(text))
        sheet.figure.text(
            14 / sheet.width, 1 - line * (row + 1), text, size=size, color=letter, parse_math=False
        )


def _title(result: Reconstruction) -> str:
    parts = [
        canvas.printable(Path(result.provenance.get("data", "")).name, 70),
        result.settings.get("method", ""),
        counted(len(result.positions), "frame") if len(result.positions) else "",
        counted(len(result.errors), "sweep"),
    ]
    return ("NOT SOUND: " if result.sound is False else "") + ", ".join(filter(None, parts))


def _warnings(result: Reconstruction, letters: int) -> list[str]:
    """The faults come first."""
    found = [
        each for level in ("fault", "warning") for each in result.findings if each.level == level
    ]
    wrapper = textwrap.TextWrapper(
        letters, subsequent_indent="    ", max_lines=_LINES_PER_WARNING, placeholder=" ..."
    )
    texts = (canvas.printable(str(each), len(str(each))) for each in found[:_MOST_WARNINGS])
    lines = [line for text in texts for line in wrapper.wrap(text)]
    if more := len(found[_MOST_WARNINGS:]):
        lines.append(f"And {counted(more, 'more warning')}, in the result's findings.")
    return lines
