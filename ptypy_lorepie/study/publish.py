"""A study's files, written all or none."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from ..atomic import write_all
from . import ablation_figures, figures, report, tables
from .findings import Findings
from .plan import ABLATIONS
from .runner import TrialRunner


def publish(findings: Findings, runner: TrialRunner, folder: Path) -> None:
    plan, in_pixels = findings.plan, findings.experiment.geometry.in_pixels
    drawn = {
        "phases": figures.phase_grid(findings, runner.judge, runner.phase),
        "quality": figures.quality(findings),
        "spectrum": figures.spectrum(runner.judge, findings.experiment),
    }
    for name in plan.ablations:
        rows = [row for row in findings.ablations if row["ablation"] == name]
        drawn[name] = ablation_figures.draw(name, rows, plan)
    pictures = {name: render(figure, "png") for name, figure in drawn.items()}
    contents = {f"figures/{name}.png": png for name, png in pictures.items()}
    contents |= {f"figures/{name}.pdf": render(figure, "pdf") for name, figure in drawn.items()}
    listed = {
        "results.csv": (findings.rows, tables.COLUMNS),
        "trials.csv": (findings.tuned.rows, tables.COLUMNS),
        "ablations.csv": (findings.ablations, tables.ABLATION_COLUMNS),
    }
    for name, (rows, columns) in listed.items():
        if rows:
            described = [findings.described(row) for row in rows]
            contents[name] = tables.encode(described, columns, in_pixels)
    contents["report.html"] = report.encode(findings, pictures)
    write_all({folder / name: content for name, content in contents.items()})
    # Remove an earlier study's ablations, which would be mistaken for this one's.
    optional = [f"figures/{name}.{kind}" for name in ABLATIONS for kind in ("png", "pdf")]
    for name in {"ablations.csv", *optional} - contents.keys():
        (folder / name).unlink(missing_ok=True)


def render(figure: Figure, kind: str, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi if kind == "png" else 200)
    # Freeze the layout for the next format: computing it takes longer than drawing.
    figure.set_layout_engine("none")
    return buffer.getvalue()
