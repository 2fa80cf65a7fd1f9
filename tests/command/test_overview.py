"""The evidence in the overview, read back from its dots, and how a user gets to see it."""

import io
import os
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from PIL import Image

from ptypy_lorepie import Finding
from ptypy_lorepie.output import overview
from ptypy_lorepie.output.result import HalfSets
from ptypy_lorepie.solver.misfit import Misfit

RINGS = HalfSets(
    np.array([0, 1e8, 2e8]), np.array([1, 0.6, 0.1]), np.full(3, 0.3), 6.04e-9, (), 2.6e-10, 0.0713
)


def flat_misfit(result):
    frames = len(result.positions)
    return Misfit(
        result.positions, np.ones(frames), np.ones((8, 8)), np.array([0.1, 9]), np.ones(2)
    )


def texts_of(result):
    return [text.get_text() for text in overview.draw(result).findobj(Text)]


def colours(result, panel):
    figure = overview.draw(result)
    agg = FigureCanvasAgg(figure)
    agg.draw()
    (axes,) = (each for each in figure.axes if each.get_label() == panel)
    left, bottom, right, top = np.round(axes.get_window_extent().extents).astype(int)
    return np.asarray(agg.buffer_rgba(), int)[::-1][bottom + 2 : top - 2, left + 2 : right - 2][
        ::-1
    ]


@pytest.mark.parametrize(("halves", "rings", "misfit"), list(product((False, True), repeat=3)))
def test_each_panel_has_a_place_of_its_own(saved, halves, rings, misfit):
    result = replace(
        saved.result,
        _half_offsets=np.zeros((2, *saved.result.obj.shape), np.float32) if halves else None,
        half_sets=RINGS if rings else None,
        _misfit=flat_misfit(saved.result) if misfit else None,
    )
    figure = overview.draw(result)
    assert sum(bool(axes.get_title()) for axes in figure.axes) == 4 + halves + rings + 3 * misfit
    boxes = [axes.get_position() for axes in figure.axes]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(box.extents.min() >= 0 and box.extents.max() <= 1 for box in boxes)


def test_the_noise_and_the_resolution_are_stated(saved):
    offsets = np.zeros((2, *saved.result.obj.shape), np.float32)
    result = replace(saved.result, _half_offsets=offsets, _rings=RINGS)
    stated = {"Resolution 6.04 ± 0.26 nm", "Unfiltered phase (rad), noise 0.071 a pixel"}
    assert stated <= set(texts_of(result))
    assert "No resolution" in texts_of(replace(result, _rings=replace(RINGS, resolution=None)))


def test_a_frame_that_does_not_fit_is_red_at_its_place_in_the_raster(saved):
    misfit = flat_misfit(saved.result)
    assert colours(replace(saved.result, _misfit=misfit), "by position")[..., :3].min() > 240
    misfit.by_position[1 * 8 + 6] = 2
    shown = colours(replace(saved.result, _misfit=misfit), "by position")
    is_red = shown[..., 0] - shown[..., 2] > 80
    place = np.argwhere(is_red).mean(axis=0) / is_red.shape * 8 - 0.5
    assert place == pytest.approx((1, 6), abs=0.15)
    assert is_red.mean() == pytest.approx(1 / 64, rel=0.15)


def test_the_misfits_scale_is_fixed(saved):
    by_pixel = np.repeat([[1.02, 2, 50, 0, np.nan]], 5, axis=0)
    misfit = replace(flat_misfit(saved.result), by_pixel=by_pixel)
    row = colours(replace(saved.result, _misfit=misfit), "by pixel")[50, :, :3]
    white, red, darker, blue, grey = row[len(row) // 10 :: len(row) // 5]
    assert white.min() > 235 and np.ptp(grey) == 0 and grey[0] < 200
    assert red.argmax() == darker.argmax() == 0 and darker[0] < red[0] and blue.argmax() == 2


def test_an_empty_misfit_is_drawn(saved):
    nothing = np.zeros(0)
    misfit = Misfit(np.zeros((0, 2)), nothing, np.full((4, 4), np.nan), nothing, nothing)
    assert replace(saved.result, _misfit=misfit)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("level", "colour"),
    [("note", (255, 255, 255)), ("warning", (255, 215, 94)), ("fault", (179, 38, 30))],
)
def test_the_heading_has_the_colour_of_the_verdict(saved, level, colour):
    words = r"The file $\broken 試料$ is odd."
    findings = (*[Finding("long", "Words. " * 200, level)] * 4, Finding("odd", words, level))[::-1]
    result = replace(saved.result, findings=findings, sound=level != "fault")
    assert Image.open(io.BytesIO(result._repr_png_())).getpixel((3, 3))[:3] == colour
    texts = " ".join(texts_of(result))
    assert (words in texts) == ("And 2 more warnings" in texts) == (level != "note")
    assert ("NOT SOUND" in texts) == (level == "fault")


def test_a_script_gets_a_figure_of_pyplots(python, saved, tmp_path):
    script = (
        "import sys, ptypy_lorepie\n"
        "result = ptypy_lorepie.load_result(sys.argv[1]); result.methods, result.upright()\n"
        "print('matplotlib' in sys.modules)\n"
        "import matplotlib.pyplot as plt\n"
        "plt.rcParams['figure.autolayout'] = True\n"
        "figure = result.plot(); figure.savefig('a.png'); figure.savefig('a.pdf')\n"
        "print(plt.get_fignums(), plt.gcf() is figure, plt.rcParams['figure.autolayout'])"
    )
    headless = {k: v for k, v in os.environ.items() if "DISPLAY" not in k and k != "MPLBACKEND"}
    said = python("-c", script, saved.path, env=headless).communicate(timeout=120)
    assert said == ("False\n[1] True True\n", "")
    assert Image.open(tmp_path / "a.png").size == Image.open(saved.path.with_suffix(".png")).size


def test_a_notebook_shows_it_once(saved, tmp_path, monkeypatch):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells = [
        f"import ptypy_lorepie; result = ptypy_lorepie.load_result({str(saved.path)!r}); result",
        "result.plot()",
        "figure = result.plot()",
        "figure",
        "import matplotlib.pyplot as plt; plt.plot([1, 2]);",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        ["image/png" in out.get("data", {}) for out in cell.outputs] for cell in notebook.cells
    ]
    assert shown == [[True]] * len(cells)
