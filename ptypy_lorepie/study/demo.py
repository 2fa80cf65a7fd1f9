"""`lorepie demo`: every method, on its defaults, beside the truth of one simulated scan."""

import io
import shlex
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..atomic import check_writable, require_new, write_all
from ..errors import InputError
from ..metrics.area import scanned_area
from ..metrics.comparison import Judge
from ..output.lock import locked
from ..parallel.pool import WorkerPool
from ..pipeline.progress import Progress
from ..pipeline.solve import Run
from ..preparation import Experiment, prepare
from ..settings import Settings
from ..simulation.scan import simulate
from . import references
from .figures import PhasePainter
from .plan import METHODS
from .publish import as_csv, render
from .trial import Row

_SHOWN = ("epie", "lorepie", "adaptive")
_SCAN_SHAPE = (55, 55)
_EVERY = 3
_FILES = ("demo.png", "scores.csv", "scan.npy")
_COLUMNS = ("method", "ssim", "psnr_db", "nrmse_db", "correlation", "frc", "iterations")
_GEOMETRY = ("energy", "semiangle", "step", "detector_pixel", "defocus", "rotation")


def demonstrate(folder: Path, seed: int, overwrite: bool, shown: bool) -> None:
    paths = [folder / name for name in _FILES]
    for path in paths:
        check_writable(path, new_folders=True)
    only_new = [] if overwrite else paths
    with locked(folder / ".demo.lock", folder):
        try:
            require_new(only_new)
            _demonstrate(paths, only_new, seed, Progress(shown))
        except FileExistsError as error:
            raise InputError(
                f"{error.filename} exists. Add --overwrite to replace it, or name another -o."
            ) from None


def _demonstrate(paths: list[Path], only_new: list[Path], seed: int, progress: Progress) -> None:
    picture, table, scan = paths
    progress.say("Simulating virus-like particles in ice, with the optics of the LoRePIE paper.")
    truth = simulate(scan_shape=_SCAN_SHAPE, every=_EVERY, seed=seed)
    settings = Settings.from_user(**truth.settings, seed=seed)
    experiment = prepare(truth.frames, settings, trials=False)
    progress.say(*experiment.lines())
    mask = scanned_area(experiment.centres_px, experiment.object_shape)
    judge = Judge(references.of_truth(truth, experiment).obj, mask, experiment.pixel_size)

    rows: list[Row] = []
    phases = []
    for method in _SHOWN:
        # One worker gives every machine the same picture.
        run = Run(experiment, replace(settings, method=method), WorkerPool())
        total = None if method == "adaptive" else run.settings.iterations
        with progress.sweeps(METHODS[method], 0, total) as advance:
            while not run.finished:
                run.sweep()
                advance("")
        aligned, inside = judge.align(run.result().obj)
        row = asdict(judge.score(aligned, inside))
        row |= {"method": method, "iterations": len(run.errors)}
        rows.append({name: row[name] for name in _COLUMNS})
        phases.append(judge.phase_of(aligned, inside))

    frames = io.BytesIO()
    np.save(frames, truth.frames)
    contents = {
        scan: frames.getvalue(),
        table: as_csv(rows, _COLUMNS, in_pixels=False),
        picture: render(_draw(judge, experiment, rows, phases), "png"),
    }
    write_all(contents, only_new)
    flags = " ".join(f"--{name.replace('_', '-')} {truth.settings[name]}" for name in _GEOMETRY)
    progress.say(
        *(f"{METHODS[row['method']]:<9} {_scores(row)}" for row in rows),
        f"Wrote {picture}, {table} and {scan}. To reconstruct that scan yourself:",
        f"  lorepie reconstruct {shlex.quote(str(scan))} -o out.ptyr {flags} --no-transpose",
    )


def _scores(row: Row) -> str:
    return f"SSIM {row['ssim']:.2f}, PSNR {row['psnr_db']:.1f} dB, corr. {row['correlation']:.2f}"


def _draw(judge: Judge, experiment: Experiment, rows: list[Row], phases: list[NDArray]) -> Figure:
    figure = Figure(figsize=(3.1 * (len(rows) + 1), 3.9), layout="constrained")
    first, *others = figure.subplots(1, len(rows) + 1)
    paint = PhasePainter(judge, experiment)
    paint(first, judge.phase)
    paint.scale_bar(first)
    first.set(title="Truth", xlabel="phase; each image has its own greys")
    for axes, row, phase in zip(others, rows, phases, strict=True):
        paint(axes, phase)
        axes.set(title=METHODS[row["method"]], xlabel=_scores(row))
    summary = experiment.summary()
    figure.suptitle(
        f"Simulated particles at {summary.fluence * 1e-20:.1f} e/Å² and {summary.overlap:.0%} "
        "overlap, each method on its defaults"
    )
    return figure
