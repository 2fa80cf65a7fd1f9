"""Where the panels lie, in dots. A layout engine would double the time that drawing takes."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from ..canvas import DOTS_PER_INCH

TITLE_POINTS = 12
MISFIT_VIEWS = ("by position", "by pixel", "by level")
_CELL_WIDTH, _CELL_HEIGHT = 400, 370
# Left, top, right and bottom.
IMAGE_MARGINS, CURVE_MARGINS = (14, 40, 86, 10), (86, 40, 20, 56)

Margins = tuple[float, float, float, float]


class Sheet:
    """A grid of cells. A phase takes two by two, and the rest share the rows beside and below."""

    def __init__(self, figure: Figure, unfiltered: bool, rings: bool, misfit: bool) -> None:
        curves = ["error", "rings"] if rings else ["error"]
        views = list(MISFIT_VIEWS) if misfit else []
        large = ["phase", "unfiltered"] if unfiltered else ["phase"]
        if unfiltered:
            beside, below = [["amplitude"], ["probe"]], curves + views
        elif misfit:
            beside, below = [["amplitude", "probe", *curves], views], []
        else:
            beside, below = [["amplitude", "probe"], curves], []
        first = 2 * len(large)
        columns = first + max(map(len, beside))
        self._cells = {name: (2.0 * n, 0, 2.0, 2) for n, name in enumerate(large)}
        for row, (names, left) in enumerate(zip([*beside, below], (first, first, 0), strict=True)):
            for n, name in enumerate(names):
                width = (columns - left) / len(names)
                self._cells[name] = left + n * width, row, width, 1
        self.figure, self.width = figure, columns * _CELL_WIDTH
        self._body = (3 if below else 2) * _CELL_HEIGHT
        self.make_room_above(0)

    def make_room_above(self, dots: int) -> None:
        """For the heading. It must come before any panel."""
        self.height = self._body + dots
        self.figure.set_size_inches(self.width / DOTS_PER_INCH, self.height / DOTS_PER_INCH)

    def panel(self, name: str, title: str, margins: Margins, cell: str | None = None) -> Axes:
        column, row, columns, rows = self._cells[cell or name]
        left, top, right, bottom = margins
        place = (
            (column * _CELL_WIDTH + left) / self.width,
            (self._body - (row + rows) * _CELL_HEIGHT + bottom) / self.height,
            (columns * _CELL_WIDTH - left - right) / self.width,
            (rows * _CELL_HEIGHT - top - bottom) / self.height,
        )
        axes = self.figure.add_axes(place, label=name, anchor="N")
        axes.set_title(title, size=TITLE_POINTS, y=1)
        return axes

    def colour_bar(self, axes: Axes, drawn: AxesImage, ticks: Any) -> Colorbar:
        """Beside the image, and of a legible size even if that is a thin strip."""
        image, room = axes.get_position(), axes.get_position(original=True)
        height = max(image.height, room.height / 3)
        place = image.x1 + 10 / self.width, image.y1 - height, 14 / self.width, height
        return self.figure.colorbar(drawn, cax=self.figure.add_axes(place), ticks=ticks)
