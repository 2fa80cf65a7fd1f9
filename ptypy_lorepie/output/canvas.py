"""Images, bars and graphs, drawn with Pillow. Lengths are in dots, from the top left.

Matplotlib would take a second to load and draw, which is a quarter of a small run, and which no
other core can share.
"""

import math
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from .scale import round_down

TITLE, _LABEL = 21, 18
"""Sizes of type."""
_TICK = 6
_FINER = 3
"""Pillow's lines are jagged, so they are drawn this much finer and averaged."""
_MOST_DOTS_MARKED = 60


class Box(NamedTuple):
    left: int
    top: int
    width: int
    height: int

    @property
    def right(self) -> int:
        return self.left + self.width

    @property
    def bottom(self) -> int:
        return self.top + self.height


class Axis(NamedTuple):
    """From its left or bottom end to the other."""

    start: float
    end: float
    log: bool = False
    whole: bool = False

    @classmethod
    def around(cls, values: NDArray, log: bool = False, whole: bool = False) -> "Axis":
        """With a twentieth to spare at each end."""
        values = np.log(values) if log else values
        low, high = (values.min(), values.max()) if len(values) else (0, 1)
        spare = (high - low or abs(high) or 1) / 20
        ends = np.array([low - spare, high + spare], float)
        start, end = np.exp(ends) if log else ends
        return cls(start, end, log, whole)

    def fraction(self, values: Any) -> Any:
        start, end, values = (np.log(x) if self.log else x for x in (self.start, self.end, values))
        return (values - start) / (end - start)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Round values: each one's fraction of the way, and its label."""
        low, high = sorted(self[:2])
        if not high > low:
            return []
        if self.log:
            powers = 10.0 ** np.arange(math.floor(math.log10(low)), math.log10(high))
            values = np.outer(powers, (1, 3) if len(powers) <= most / 2 else 1).ravel()
            values = values[(values >= low) & (values <= high)][:: math.ceil(len(powers) / most)]
            return [(self.fraction(value), f"{value:g}") for value in values]
        step = max(round_down(2.5 * (high - low) / most), self.whole)
        decimals = max(0, -math.floor(math.log10(step)))
        digits = math.ceil(math.log10(max(-low, high) / step)) + 1
        form = f".{decimals}f" if decimals <= 5 and step < 1e5 else f".{max(digits, 1)}g"
        values = step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)
        return [(self.fraction(value), f"{value:{form}}") for value in values]


class Curve(NamedTuple):
    x: Any
    y: Any
    colour: str
    name: str = ""


class Canvas:
    def __init__(self, width: int, height: int) -> None:
        self.picture = Image.new("RGB", (width, height), "white")
        self.pen = ImageDraw.Draw(self.picture, "RGBA")
        self.texts: list[str] = []

    def text(
        self, x: float, y: float, text: str, anchor: str, size: int = _LABEL, colour: str = "black"
    ) -> None:
        """`anchor` is Pillow's. A line that is too long for the canvas gets smaller type."""
        excess = _font(size).getlength(text) / (self.picture.width - size)
        self.pen.text((x, y), text, colour, _font(max(1, int(size / max(excess, 1)))), anchor)
        self.texts.append(text)

    def title(self, box: Box, text: str) -> None:
        self.text(box.left + box.width / 2, box.top - 10, text, "ms", TITLE)

    def image(self, room: Box, levels: NDArray, stretch: bool = False) -> Box:
        """Grey or RGB from 0 to 1, where NaN is white. It fills `room` as far as its shape lets."""
        rows, columns = levels.shape[:2]
        zoom = min(room.width / columns, room.height / rows)
        size = room[2:] if stretch else (max(1, round(columns * zoom)), max(1, round(rows * zoom)))
        box = Box((room.left + room.right - size[0]) // 2, room.top, *size)
        source = Image.fromarray(np.uint8(np.nan_to_num(levels, nan=1).clip(0, 1) * 255 + 0.5))
        resample = Image.Resampling.NEAREST if stretch or zoom >= 3 else Image.Resampling.BILINEAR
        self.picture.paste(source.resize(box[2:], resample), box[:2])
        return box

    def grey_image(
        self, room: Box, values: NDArray, low: float, high: float, stretch: bool = False
    ) -> Box:
        """With its scale of greys to the right."""
        if not high > low:
            low, high = low - 0.1, high + 0.1
        box = self.image(room, (values - low) / (high - low), stretch)
        bar = Box(box.right + 12, box.top, 10 + room.width // 50, max(box.height, room.height // 3))
        self.image(bar, np.linspace(1, 0, bar.height)[:, None], True)
        self.frame(bar)
        self.ticks_beside(bar, Axis(low, high), right=True)
        return box

    def frame(self, box: Box) -> None:
        self.pen.rectangle((*box[:2], box.right, box.bottom), outline="black")

    def ticks_beside(self, box: Box, axis: Axis, right: bool = False) -> list[int]:
        """Return their heights."""
        edge, outward = (box.right, _TICK) if right else (box.left, -_TICK)
        heights = []
        for fraction, label in axis.ticks(int(np.clip(box.height // 36, 3, 9))):
            heights.append(y := round(box.bottom - fraction * box.height))
            self.pen.line((edge, y, edge + outward, y), "black")
            self.text(edge + 2 * outward, y, label, "lm" if right else "rm")
        return heights

    def scale_bar(self, box: Box, length: float, label: str) -> None:
        width = max(length, _font(_LABEL).getlength(label)) + 14
        middle, bottom = box.right - 7 - width / 2, box.bottom - 7
        self.pen.rectangle((middle - width / 2, bottom - 40, middle + width / 2, bottom), "#fffc")
        left = round(middle - length / 2)
        self.pen.rectangle(
            (left, bottom - 34, left + max(round(length) - 1, 0), bottom - 29), "black"
        )
        self.text(middle, bottom - 7, label, "ms")

    def graph(self, box: Box, x: Axis, y: Axis, curves: Sequence[Curve], x_label: str) -> None:
        for height in self.ticks_beside(box, y):
            self.pen.line((box.left, height, box.right, height), "#e6e6e6")
        for fraction, label in x.ticks(min(box.width // 45, 10)):
            across = round(box.left + fraction * box.width)
            self.pen.line((across, box.top, across, box.bottom), "#e6e6e6")
            self.pen.line((across, box.bottom, across, box.bottom + _TICK), "black")
            self.text(across, box.bottom + 2 * _TICK, label, "mt")
        self.text(box.left + box.width / 2, box.bottom + 54, x_label, "ms")
        for curve in curves:
            self._curve(box, x.fraction(np.array(curve.x)), y.fraction(np.array(curve.y)), curve)
        for row, curve in enumerate(curve for curve in curves if curve.name):
            self.text(
                box.right - 8, box.top + 24 * (row + 1), curve.name, "rs", colour=curve.colour
            )
        self.frame(box)

    def _curve(self, box: Box, across: NDArray, up: NDArray, curve: Curve) -> None:
        mask = Image.new("L", (box.width * _FINER, box.height * _FINER))
        pen, points = ImageDraw.Draw(mask), np.c_[across, 1 - up] * mask.size
        points = points[np.isfinite(points).all(axis=1)]
        pen.line(points.ravel().tolist(), 255, 2 * _FINER)
        for point in points if len(points) <= _MOST_DOTS_MARKED and not curve.name else ():
            pen.ellipse((*(point - 3 * _FINER), *(point + 3 * _FINER)), 255)
        self.picture.paste(curve.colour, box[:2], mask.reduce(_FINER))


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Matplotlib's, which has more letters than Pillow's own."""
    spec = find_spec("matplotlib")
    file = Path((spec and spec.origin) or "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    if not file.is_file():
        return ImageFont.load_default(size)
    return ImageFont.truetype(str(file), size, layout_engine=ImageFont.Layout.BASIC)
