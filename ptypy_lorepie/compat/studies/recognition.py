"""Knowing release 0.1.0's runs by their content, where their digests cannot be made again.

Those digests took in the last bits of computed arrays, which differ between processors.
"""

import csv
import json
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...metrics.fidelity import psnr_db
from ...preparation import Experiment
from ...study.plan import CONTROL
from ...study.runner import TrialRunner
from ...study.trial import Row, Thinned, Trial, run_trial
from .format_one_digests import start_probes

_USUAL_SWEEPS, _USUAL_ADAPTIVE_SWEEPS = 50, 100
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
    """It makes no collective call, so the first rank may use it alone."""

    def __init__(self, runner: TrialRunner, table: bytes) -> None:
        """`table` is the trials.csv that the release last wrote, or empty."""
        self._runner, self._store, self._seed = runner, runner.store, runner.seed
        rows = csv.DictReader(table.decode(errors="replace").splitlines())
        self._listed_seconds = {row.get("seconds", "") for row in rows}
        self._repeated: dict[str, bool] = {}

    def names(self, trial: Trial) -> list[str]:
        """Name the stored run that is `trial` on these frames and this reference, if any is."""
        runs = [run for run in self._runs if run.trial.factor == trial.factor]
        if trial.method == "adaptive":
            return self._adaptive(runs, trial.stops[-1])
        for run in runs:
            if (
                replace(run.trial, settings={}) == replace(trial, settings={})
                and run.trial.resolved(self._seed) == trial.resolved(self._seed)
                and self._images_fit(run)
                and self._repeats(run)
            ):
                return [run.name]
        return []

    def _adaptive(self, runs: list[_Stored], cap: int) -> list[str]:
        """The method has changed and cannot be repeated, so the runs made with it must vouch.

        The release's table tells which those were. Without one, the folder must hold no others.
        """
        listed = self._listed_seconds
        runs = [
            run
            for run in runs
            if run.drawn and (not listed or f"{run.rows[0]['seconds']:.6g}" in listed)
        ]
        own = [run for run in runs if run.trial.method == "adaptive"]
        others = [run for run in runs if run.trial.method != "adaptive"]
        if len(own) != 1 or not others or not self._images_fit(own[0]):
            return []
        # Its own limit is not stored, but --iterations set that of the others too.
        sweeps, limits = own[0].trial.stops[-1], {run.trial.stops[-1] for run in others}
        by_default = max(limits) == _USUAL_SWEEPS != sweeps and cap == _USUAL_ADAPTIVE_SWEEPS
        if sweeps > cap or not (max(limits) == cap or by_default):
            return []
        vouch = any if listed else all
        return [own[0].name] if vouch(self._repeats(run) for run in others) else []

    @cached_property
    def _runs(self) -> list[_Stored]:
        runs = []
        for name in sorted(path.stem for path in self._store.runs.glob("*.npz")):
            # Later releases store their version.
            arrays = None if self._store.load(name, "version") else self._store.load(name, "rows")
            rows = json.loads(arrays["rows"].item()) if arrays else []
            if rows and rows[0]["seed"] == self._seed:
                drawn = self._store.load(name, rows[0]["method"]) is not None
                runs.append(_Stored(name, rows, drawn))
        return runs

    def _images_fit(self, run: _Stored) -> bool:
        """Whether each image is the best by the metric, and scores as stored on this reference."""
        judge, metric = self._runner.judge, self._runner.metric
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
        experiment = self._runner.experiment
        return [replace(experiment, probe=probe) for probe in start_probes(experiment)]

    def _repeats(self, run: _Stored) -> bool:
        """Whether its sweeps up to the first stopping point give the stored scores again."""
        if run.name not in self._repeated:
            self._repeated[run.name] = any(self._repeats_from(start, run) for start in self._starts)
        return self._repeated[run.name]

    def _repeats_from(self, start: Experiment, run: _Stored) -> bool:
        runner, trial = self._runner, replace(run.trial, stops=run.trial.stops[:1])
        thinned = start.subset(runner.kept[trial.factor])
        data = Thinned(thinned, np.ones(len(thinned.own), bool), None)
        outcome = run_trial(trial, data, runner.judge, runner.metric, self._seed)
        rows = outcome.rows if outcome else []
        return bool(rows) and all(
            abs(new[name] - old[name]) <= tolerance
            for new, old in zip(rows, run.rows, strict=False)
            for name, tolerance in _TOLERANCES.items()
        )
