"""One reconstruction of a study, scored at each of its stopping points."""

import threading
import time
from dataclasses import asdict, dataclass, field
from functools import cache
from typing import Any

from numpy.typing import NDArray
from scipy import ndimage

from ..errors import DivergenceError
from ..metrics.comparison import Judge
from ..parallel.pool import WorkerPool
from ..pipeline.solve import Run
from ..preparation import Experiment
from ..settings import Settings
from ..settings.schema import METHOD_DEFAULTS
from .plan import CONTROL

Row = dict[str, Any]

BLURS_PX = (0.0, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 8.0, 11.0, 16.0)


@dataclass(frozen=True)
class Trial:
    method: str
    """The solver's method. The blurred-ePIE control is "epie" with `blurred` set."""
    factor: int
    stops: tuple[int, ...]
    """The sweeps after which the object is scored. A method that stops itself is scored there."""
    settings: dict[str, Any] = field(default_factory=dict)
    blurred: bool = False
    """Also score the best Gaussian blur, as the control."""
    drawn: bool = False
    """Keep the best image."""

    def resolved(self, seed: int) -> dict[str, Any]:
        """Every setting of the solver, with the defaults filled in."""
        own = {name: value for name, value in METHOD_DEFAULTS[self.method].items() if value}
        given = {name: value for name, value in self.settings.items() if name in own}
        return own | given | {"method": self.method, "iterations": self.stops[-1], "seed": seed}


@dataclass
class Outcome:
    rows: list[Row] = field(default_factory=list)
    """One for each stopping point and method. Those after a divergence are missing."""
    best: dict[str, tuple[float, NDArray]] = field(default_factory=dict)
    """For each method, its highest score and that phase image."""


def run_trial(
    trial: Trial,
    experiment: Experiment,
    judge: Judge,
    metric: str,
    seed: int,
    cancelled: threading.Event,
) -> Outcome | None:
    """None if it was cancelled."""
    settings = trial.resolved(seed)
    run = Run(experiment, Settings(**settings), WorkerPool())
    outcome, seconds, blur = Outcome(), 0.0, BLURS_PX.index(1.5)

    def record(method: str, aligned: NDArray, mask: NDArray, **more: Any) -> None:
        scores = asdict(judge.score(aligned, mask))
        del scores["rings"]
        row = settings | {"method": method, "iterations": len(run.errors), "seconds": seconds}
        outcome.rows.append(row | {"factor": trial.factor} | scores | more)
        if method not in outcome.best or scores[metric] > outcome.best[method][0]:
            outcome.best[method] = scores[metric], judge.phase_of(aligned, mask)

    while not run.finished:
        if cancelled.is_set():
            return None
        start = time.thread_time()
        try:
            run.sweep()
            obj = run.result().obj if run.finished else run.scan.obj[0]
        except DivergenceError:
            break
        seconds += time.thread_time() - start
        if len(run.errors) in trial.stops or run.finished:
            aligned, mask = judge.align(obj)
            record(trial.method, aligned, mask)
            if trial.blurred:
                blur = _best_blur(judge, metric, aligned, mask, blur)
                sigma = BLURS_PX[blur]
                record(CONTROL, ndimage.gaussian_filter(aligned, sigma), mask, blur_px=sigma)
    return outcome


def _best_blur(judge: Judge, metric: str, aligned: NDArray, mask: NDArray, start: int) -> int:
    """Climb the list of blurs from `start` until neither neighbour is better."""

    @cache
    def score(index: int) -> float:
        figure = judge.ssim if metric == "ssim" else judge.correlation
        return figure(judge.phase_of(ndimage.gaussian_filter(aligned, BLURS_PX[index]), mask), mask)

    while True:
        near = [index for index in (start, start - 1, start + 1) if 0 <= index < len(BLURS_PX)]
        best = max(near, key=score)
        if best == start:
            return best if score(best) > score(0) else 0
        start = best
