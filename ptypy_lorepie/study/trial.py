"""One reconstruction of a study, scored at each of its stopping points."""

import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..metrics.comparison import Judge
from ..model.packed import joined
from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from ..pipeline.solve import Run
from ..preparation import Experiment
from ..priors.denoise import Denoiser
from ..settings import Settings
from ..settings.schema import METHOD_DEFAULTS
from ..solver.pie import Pie
from ..solver.trial import Outcome as Stage
from ..solver.trial import Split, Variant, stages
from ..solver.validation import Validation
from .plan import CONTROL, VALIDATION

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


@dataclass(frozen=True)
class Thinned:
    """The frames of one factor."""

    experiment: Experiment
    fitted: NDArray[np.bool_]
    """False for those that are held out, which only factor 1 has."""
    held_out: Scan | None
    """The same for every factor. None if the study goes by its reference."""


@dataclass(frozen=True)
class Estimate:
    score: float
    phase: NDArray
    validation: Validation | None


@dataclass
class Outcome:
    rows: list[Row] = field(default_factory=list)
    """One for each stopping point and method. Those after a divergence are missing."""
    best: dict[str, Estimate] = field(default_factory=dict)
    """By method."""


def plain_run(experiment: Experiment, settings: dict[str, Any]) -> Run:
    """On one worker. ePIE and LoRePIE take `settings` as they are, and hold no frames out.

    No method surveys, since all must work on the same experiment.
    """
    run = Run(experiment, Settings(**settings), WorkerPool(), survey=False)
    if settings["method"] != "adaptive":
        prior = {
            each.name: settings[each.name] for each in fields(Denoiser) if each.name in settings
        }
        denoiser = Denoiser(**prior) if prior else None
        run.method = Pie(
            settings["object_step"], settings["probe_step"], denoiser, settings["seed"]
        )
    return run


def run_trial(
    trial: Trial,
    data: Thinned,
    judge: Judge,
    metric: str,
    seed: int,
    cancelled: Callable[[], bool] = lambda: False,
) -> Outcome | None:
    """None if it was cancelled."""
    settings = trial.resolved(seed)
    run = plain_run(data.experiment, settings)
    split = _split(run.scan, data)
    outcome, seconds, blur = Outcome(), 0.0, BLURS_PX.index(1.5)

    def record(method: str, scorer: _Scorer, sigma: float, **more: Any) -> None:
        aligned = scorer.aligned(sigma)
        scores = asdict(judge.score(aligned, scorer.mask))
        del scores["rings"]
        if validation := scorer.validation(sigma):
            scores |= {VALIDATION: validation.score, "validation_error": validation.standard_error}
        row = settings | {"method": method, "iterations": scorer.sweeps, "seconds": seconds}
        outcome.rows.append(row | {"factor": trial.factor} | scores | more)
        if method not in outcome.best or scores[metric] > outcome.best[method].score:
            phase = judge.phase_of(aligned, scorer.mask)
            outcome.best[method] = Estimate(scores[metric], phase, validation)

    def sweep(scans: Sequence[Scan], pool: WorkerPool, index: int) -> None:
        nonlocal seconds
        start = time.thread_time()
        run.method.sweep(scans, pool, index)
        if index + 1 == trial.stops[-1] or run.method.finished:
            run.method.finish(scans, pool)
        seconds += time.thread_time() - start

    if cancelled():
        return None
    for stage in stages(split, Variant(sweep, trial.stops[-1])):
        if stage.sweeps in trial.stops or run.method.finished:
            if not np.isfinite(stage.scans[0].obj).all():
                break
            scorer = _Scorer(stage, split, judge, metric)
            record(trial.method, scorer, 0.0)
            if trial.blurred:
                blur = _best_blur(scorer.score, blur)
                record(CONTROL, scorer, BLURS_PX[blur], blur_px=BLURS_PX[blur])
        if run.method.finished or stage.sweeps == trial.stops[-1]:
            break
        if cancelled():
            return None
    return outcome


def _split(scan: Scan, data: Thinned) -> Split:
    """The factor's own frames, and after them those that all factors are judged by."""
    scan = scan if data.fitted.all() else scan.subset(data.fitted)
    fitted = len(scan.frames)
    if unseen := data.held_out:
        centres = np.r_[scan.centres_px, unseen.centres_px]
        frames = joined(scan.frames, unseen.frames)
        scan = replace(scan, frames=frames, centres_px=centres, numbers=None)
    return Split([scan], [np.arange(len(scan.frames)) >= fitted], WorkerPool(), subpixel=True)


class _Scorer:
    """One stopping point's object, after a Gaussian blur of any `sigma`."""

    def __init__(self, stage: Stage, split: Split, judge: Judge, metric: str) -> None:
        (self._scan,), self.sweeps = stage.scans, stage.sweeps
        self._split, self._judge, self._metric = split, judge, metric
        self._aligned, self.mask = judge.align(self._scan.obj[0])
        self._validations: dict[float, Validation] = {}

    def aligned(self, sigma: float) -> NDArray:
        return ndimage.gaussian_filter(self._aligned, sigma)

    def validation(self, sigma: float) -> Validation | None:
        if self._split.unseen_frames and sigma not in self._validations:
            obj = ndimage.gaussian_filter(self._scan.obj, sigma, axes=(-2, -1))
            self._validations[sigma] = self._split.validate([replace(self._scan, obj=obj)])
        return self._validations.get(sigma)

    def score(self, sigma: float) -> float:
        if validation := self.validation(sigma):
            return validation.score
        figure = self._judge.ssim if self._metric == "ssim" else self._judge.correlation
        return figure(self._judge.phase_of(self.aligned(sigma), self.mask), self.mask)


def _best_blur(score_after: Callable[[float], float], start: int) -> int:
    """Climb the list of blurs from `start` until neither neighbour is better."""
    score = cache(lambda index: score_after(BLURS_PX[index]))
    while True:
        near = [index for index in (start, start - 1, start + 1) if 0 <= index < len(BLURS_PX)]
        best = max(near, key=score)
        if best == start:
            return best if score(best) > score(0) else 0
        start = best
