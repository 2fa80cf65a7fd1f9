"""A study's files, written all or none."""

import csv
import io
from pathlib import Path

from matplotlib.figure import Figure

from ..atomic import write_all
from . import ablation_figures, figures, report
from .findings import Findings
from .plan import ABLATIONS
from .runner import TrialRunner
from .trial import Row
from .tuning import TUNED_SETTINGS

COLUMNS = (
    *("method", "factor", "overlap", "fluence", "ssim", "psnr_db", "nrmse_db", "frc", "seconds"),
    *("correlation", "unscaled_psnr_db", "resolution_nm", "frames", "subsampling", "oversampling"),
    *("iterations", *TUNED_SETTINGS, "blur_px"),
    *("validation", "validation_error", "lead", "lead_error"),
)
ABLATION_COLUMNS = ("ablation", *COLUMNS, "error_about_mean", "error_scaled")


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
        "results.csv": (findings.rows, COLUMNS),
        "trials.csv": (findings.tuned.rows, COLUMNS),
        "ablations.csv": (findings.ablations, ABLATION_COLUMNS),
    }
    for name, (rows, columns) in listed.items():
        if rows:
            described = [findings.described(row) for row in rows]
            contents[name] = as_csv(described, columns, in_pixels)
    contents["report.html"] = report.encode(findings, pictures)
    write_all({folder / name: content for name, content in contents.items()})
    # Remove an earlier study's ablations, which would be mistaken for this one's.
    for path in set(published_files(folder)) - {folder / name for name in contents}:
        path.unlink(missing_ok=True)


def published_files(folder: Path) -> list[Path]:
    """All that `publish` may write or remove."""
    drawn = ("phases", "quality", "spectrum", *ABLATIONS)
    names = [f"figures/{name}.{kind}" for name in drawn for kind in ("png", "pdf")]
    names += ["results.csv", "trials.csv", "ablations.csv", "report.html"]
    return [folder / name for name in names]


def render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=110 if kind == "png" else 200)
    # Freeze the layout for the next format: computing it takes longer than drawing.
    figure.set_layout_engine("none")
    return buffer.getvalue()


def as_csv(rows: list[Row], columns: tuple[str, ...], in_pixels: bool) -> bytes:
    """No cell holds text that a user wrote, so none can be taken for a formula."""
    text = io.StringIO()
    names = [name.replace("_nm", "_px") if in_pixels else name for name in columns]
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow(
            {name: f"{cell:.6g}" if isinstance(cell, float) else cell for name, cell in row.items()}
        )
    return text.getvalue().encode()
