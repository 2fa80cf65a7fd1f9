"""A figure for the user to show. Only this module loads pyplot."""

from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.layout_engine import PlaceHolderLayoutEngine

from .canvas import DOTS_PER_INCH


class _ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """A notebook shows a cell's value, then each open figure. So close one that is shown."""
        if "inline" in pyplot.get_backend():
            pyplot.close(self)
        return {}


def new_figure() -> Figure:
    # With layout="none", the user's own engine would come back once the figure is saved.
    idle = PlaceHolderLayoutEngine(adjust_compatible=True, colorbar_gridspec=True)
    return pyplot.figure(FigureClass=_ShownOnce, dpi=DOTS_PER_INCH, facecolor="white", layout=idle)
