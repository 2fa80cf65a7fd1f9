import os
import re
import sys
from pathlib import Path

import pytest

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"


def execute(name, folder, monkeypatch, last_cell=""):
    """What the notebook and a `last_cell` printed, and how many pictures they showed."""
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    # The kernel is whichever `python` comes first, and must be the one under test.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)
    assert any("Your own file goes here" in cell.source for cell in notebook.cells)
    notebook.cells.append(nbformat.v4.new_code_cell(last_cell))
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    pictures = sum("image/png" in output.get("data", {}) for output in outputs)
    return "".join(output.get("text", "") for output in outputs), pictures


def test_ptypy_quick_start(ptypy, tmp_path, monkeypatch):
    text, pictures = execute("ptypy_quick_start", tmp_path, monkeypatch)
    epie, lorepie = map(float, re.findall(r"SSIM ([\d.]+)", text))
    assert lorepie > epie
    assert pictures == 1


def test_downsampling_study(tmp_path, monkeypatch):
    text, pictures = execute("downsampling_study", tmp_path, monkeypatch)
    assert re.search(r"Factor \d is the largest", text)
    assert pictures == 2


def test_choosing_parameters(tmp_path, monkeypatch):
    text, pictures = execute("choosing_parameters", tmp_path, monkeypatch)
    assert "'keep_phase'" in text
    assert pictures == 4


def test_figure_with_error_bars(tmp_path, monkeypatch):
    # The crystal has two kinds of atom, and those of one kind differ only by their noise.
    kinds = "np.split(np.sort(atoms), [np.diff(np.sort(atoms)).argmax() + 1])"
    scatter = f"print(np.mean([kind.std(ddof=1) for kind in {kinds}]) / error)"
    text, pictures = execute("figure_with_error_bars", tmp_path, monkeypatch, scatter)
    assert "32 atoms" in text and "found the result sound" in text
    assert 0.6 < float(text.split()[-1]) < 1.4
    assert pictures == 2 and (tmp_path / "figure.pdf").exists()
