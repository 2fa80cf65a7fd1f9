"""ePIE with a blur, and LoRePIE, each tuned against the truth of a simulation."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ptypy_lorepie.metrics.comparison import Judge
from ptypy_lorepie.parallel.pool import WorkerPool
from ptypy_lorepie.preparation import Experiment
from ptypy_lorepie.priors.denoise import Denoiser
from ptypy_lorepie.solver.pie import Pie

STOPS = (2, 5, 12, 25, 50, 100)
BLURS_PX = (0, 0.7, 1.4, 2.2, 3.5, 5)
EPIE_SEARCH = {"object_step": (0.03, 0.1, 0.3, 1.0), "probe_step": (0.0, 0.01)}
LOREPIE_SEARCH = {
    "keep": (0.02, 0.05, 0.1, 0.25, 0.5),
    "object_step": (0.1, 0.3, 1.0),
    "keep_amplitude": (0.001, None),
    "probe_step": (0.0, 0.01),
}


class Psnr(NamedTuple):
    radians: float
    """Of the phase as it is."""
    scaled: float
    """The paper's, of phases scaled to [0, 1]."""

    @classmethod
    def of(cls, judge: Judge, aligned: Any, mask: Any) -> "Psnr":
        scores = judge.score(aligned, mask)
        return cls(scores.unscaled_psnr_db, scores.psnr_db)

    @classmethod
    def best(cls, candidates: Iterable["Psnr"]) -> "Psnr":
        """Each kind at its own best."""
        return cls(*np.max(list(candidates), axis=0))

    def __str__(self) -> str:
        return f"{self.radians:.1f} / {self.scaled:.1f}"


def tuned(
    experiment: Experiment, judge: Judge, *, lorepie: bool, most_sweeps: int = max(STOPS)
) -> Psnr:
    """Search one setting at a time, and within each run the stopping point and ePIE's blur."""
    best: dict[str, Any] = {"object_step": 0.3, "probe_step": 0.01}
    best |= {"keep": 0.05, "keep_amplitude": None} if lorepie else {}
    tried: dict[tuple[Any, ...], Psnr] = {}

    def merit(settings: dict[str, Any]) -> float:
        key = tuple(settings.values())
        if key not in tried:
            tried[key] = _run(experiment, judge, most_sweeps, **settings)
        return sum(tried[key])

    for name, values in (LOREPIE_SEARCH if lorepie else EPIE_SEARCH).items():
        best = max((best | {name: value} for value in values), key=merit)
    return Psnr.best(tried.values())


def _run(
    experiment: Experiment,
    judge: Judge,
    most_sweeps: int,
    object_step: float,
    probe_step: float,
    keep: float | None = None,
    keep_amplitude: float | None = None,
) -> Psnr:
    denoiser = None if keep is None else Denoiser(keep_amplitude or keep, keep)
    scan, pie, found = experiment.start(), Pie(object_step, probe_step, denoiser), []
    for index in range(most_sweeps):
        pie.sweep([scan], WorkerPool(), index)
        if index + 1 in STOPS:
            aligned, mask = judge.align(scan.obj[0])
            for blur in BLURS_PX if keep is None else (0,):
                found.append(Psnr.of(judge, ndimage.gaussian_filter(aligned, blur), mask))
    return Psnr.best(found)
