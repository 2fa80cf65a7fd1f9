"""Knowing release 0.1.0's runs by their content, where their digests cannot be made again.

Those digests took in the last bits of computed arrays, which differ between processors.
"""

import json
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..metrics.comparison import Judge
from ..metrics.fidelity import psnr_db
from ..preparation import Experiment
from . import format_one
from .plan import CONTROL
from .store import Store
from .trial import Row, Thinned, Trial, run_trial

# All far above what another processor's rounding does to a score.
_TOLERANCES = {"correlation": 2e-5, "nrmse_db": 1e-3, "unscaled_psnr_db": 1e-3}


@dataclass(frozen=True)
class _Stored:
    name: str
    rows: list[Row]
    drawn: bool

    @property
    def trial(self) -> Trial:
        first = self.rows[0]
        stops = tuple(row["iterations"] for row in self.rows if row["method"] != CONTROL)
        blurred = any(row["method"] == CONTROL for row in self.rows)
        return Trial(first["method"], first["factor"], stops, first, blurred, self.drawn)


class Recogniser:
    """For the first rank alone. It makes no collective call."""

    def __init__(
        self,
        experiment: Experiment,
        kept: dict[int, NDArray[np.intp]],
        judge: Judge,
        seed: int,
        store: Store,
    ) -> None:
        self._experiment, self._kept, self._judge = experiment, kept, judge
        self._seed, self._store = seed, store
        self._repeated: dict[tuple[str, str], bool] = {}

    def names(self, trial: Trial, metric: str) -> tuple[str, ...]:
        """Of the stored run that is `trial` on these frames and this reference, if there is one."""
        runs = [run for run in self._runs if run.trial.factor == trial.factor]
        if trial.method == "adaptive":
            return self._adaptive(runs, trial.stops[-1], metric)
        for run in runs:
            if (
                replace(run.trial, settings={}) == replace(trial, settings={})
                and run.trial.resolved(self._seed) == trial.resolved(self._seed)
                and self._images_fit(run, metric)
                and self._repeats(run, metric)
            ):
                return (run.name,)
        return ()

    def _adaptive(self, runs: list[_Stored], cap: int, metric: str) -> tuple[str, ...]:
        """The method has changed and cannot be repeated, so the runs made with it must vouch.

        The release's table tells which those were. Without one, the folder must hold no others.
        """
        listed = self._store.format_one_seconds()
        runs = [
            run
            for run in runs
            if run.drawn and (not listed or f"{run.rows[0]['seconds']:.6g}" in listed)
        ]
        own = [run for run in runs if run.trial.method == "adaptive"]
        others = [run for run in runs if run.trial.method != "adaptive"]
        if len(own) != 1 or not others or not self._images_fit(own[0], metric):
            return ()
        # Its own limit is not stored, but --iterations set that of the others too.
        sweeps, limits = own[0].trial.stops[-1], {run.trial.stops[-1] for run in others}
        usual, usual_cap = format_one.USUAL_SWEEPS
        by_default = max(limits) == usual != sweeps and cap == usual_cap
        if sweeps > cap or not (max(limits) == cap or by_default):
            return ()
        vouch = any if listed else all
        return (own[0].name,) if vouch(self._repeats(run, metric) for run in others) else ()

    @cached_property
    def _runs(self) -> list[_Stored]:
        runs = []
        for name in self._store.format_one_names():
            arrays = self._store.load(name, "rows")
            rows = json.loads(arrays["rows"].item()) if arrays else []
            if rows and rows[0]["seed"] == self._seed:
                drawn = self._store.load(name, rows[0]["method"]) is not None
                runs.append(_Stored(name, rows, drawn))
        return runs

    def _images_fit(self, run: _Stored, metric: str) -> bool:
        """Whether each image is the best by `metric`, and scores as stored on this reference."""
        judge = self._judge
        for method in {row["method"] for row in run.rows} if run.drawn else ():
            best = max(
                (row for row in run.rows if row["method"] == method), key=lambda r: r[metric]
            )
            arrays = self._store.load(run.name, method)
            if arrays is None or arrays[method].shape != judge.mask.shape:
                return False
            phase = arrays[method].astype(np.float32)
            # The images were rounded to 16 bits.
            if not (
                abs(judge.correlation(phase, judge.mask) - best["correlation"]) < 1e-3
                and abs(psnr_db(judge.phase, phase, mask=judge.mask) - best["unscaled_psnr_db"])
                < 0.05
            ):
                return False
        return True

    @cached_property
    def _starts(self) -> list[Experiment]:
        probes = format_one.start_probes(self._experiment)
        return [replace(self._experiment, probe=probe) for probe in probes]

    def _repeats(self, run: _Stored, metric: str) -> bool:
        """Whether its sweeps up to the first stopping point give the stored scores again."""
        if (run.name, metric) not in self._repeated:
            self._repeated[run.name, metric] = any(
                self._repeats_from(start, run, metric) for start in self._starts
            )
        return self._repeated[run.name, metric]

    def _repeats_from(self, start: Experiment, run: _Stored, metric: str) -> bool:
        trial = replace(run.trial, stops=run.trial.stops[:1])
        thinned = start.subset(self._kept[trial.factor])
        data = Thinned(thinned, np.ones(len(thinned.own), bool), None)
        outcome = run_trial(trial, data, self._judge, metric, self._seed)
        rows = outcome.rows if outcome else []
        return bool(rows) and all(
            abs(new[name] - old[name]) <= tolerance
            for new, old in zip(rows, run.rows, strict=False)
            for name, tolerance in _TOLERANCES.items()
        )
