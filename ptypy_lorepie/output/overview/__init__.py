"""One picture of a result: its images, its curves, its misfit, and the verdict above them."""

from matplotlib.figure import Figure

from .. import canvas
from ..field import FieldOfView
from ..orientation import axes_of
from ..reconstruction import Reconstruction
from .curves import draw_errors, draw_rings
from .heading import draw_heading
from .images import draw_images, draw_probe
from .misfit import draw_misfit
from .sheet import Sheet


def encode(result: Reconstruction, field: FieldOfView) -> bytes:
    return canvas.encode(lambda: draw(result, field))


def plot(result: Reconstruction) -> Figure:
    from ..shown import new_figure

    # Not within the style, whose end would undo what pyplot sets up for a notebook.
    figure = new_figure()
    with canvas.own_style():
        return draw(result, figure=figure)


def draw(
    result: Reconstruction, field: FieldOfView | None = None, figure: Figure | None = None
) -> Figure:
    field, along = field or result._field(), axes_of(result)
    figure = figure or Figure(dpi=canvas.DOTS_PER_INCH)
    rings = result._rings or result.half_sets
    # Too small a scan has no rings.
    has_rings = rings is not None and len(rings.frequency) > 0
    sheet = Sheet(figure, field.half_offsets is not None, has_rings, result._misfit is not None)
    draw_heading(sheet, result)
    draw_images(sheet, result, field, along)
    draw_probe(sheet, result)
    draw_errors(sheet, result.errors[:, 0])
    if has_rings:
        draw_rings(sheet, result)
    if result._misfit is not None:
        draw_misfit(sheet, result, result._misfit, field, along)
    return figure
