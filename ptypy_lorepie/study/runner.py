"""Runs a study's trials: each once, on whichever core or rank is free, and stored when done."""

import json
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import DivergenceError, InputError
from ..metrics.comparison import Judge
from ..parallel.collective import on_first_rank
from ..parallel.pool import WorkerPool
from ..pipeline.progress import Progress
from ..preparation import Experiment
from ..solver.validation import Validation
from .plan import METHODS
from .stopping import Stop
from .store import Store
from .subsampling import unseen_scan
from .trial import Row, Thinned, Trial, plain_run, run_trial


@dataclass(eq=False)
class TrialRunner:
    """Every rank holds every frame, and makes the same calls. A trial uses one core."""

    experiment: Experiment
    kept: dict[int, NDArray[np.intp]]
    """The frames of each factor."""
    basis: str
    """The name of the data and the reference."""
    judge: Judge
    metric: str
    seed: int
    store: Store
    pool: WorkerPool
    progress: Progress
    stop: Stop
    held_out: NDArray[np.intp] | None = None
    computed: int = field(default=0, init=False)
    reused: int = field(default=0, init=False)
    _rows: dict[str, list[Row]] = field(default_factory=dict, init=False)
    _warm: set[str] = field(default_factory=set, init=False)

    @cached_property
    def scans(self) -> dict[int, Thinned]:
        held_out = np.empty(0, np.intp) if self.held_out is None else self.held_out
        unseen = None if self.held_out is None else unseen_scan(self.experiment, held_out)
        scans = {}
        for factor, frames in self.kept.items():
            thinned = self.experiment.subset(frames)
            scans[factor] = Thinned(thinned, ~np.isin(frames[thinned.own], held_out), unseen)
        return scans

    def run(self, label: str, trials: Sequence[Trial]) -> list[list[Row]]:
        """The rows of each trial."""
        keys = [self.name(trial) for trial in trials]
        new = {key: trial for key, trial in zip(keys, trials, strict=True) if key not in self._rows}
        stored = on_first_rank(self.pool, lambda: self._stored(new))
        self._rows |= stored
        missing = [(key, trial) for key, trial in new.items() if key not in stored]
        self.reused += len(stored)
        self.computed += len(missing)
        for rows in self.pool.gather(self._compute(label, self._own_share(missing))):
            self._rows |= rows
        if missing:
            self.stop.leave_if_asked()
        return [self._rows[key] for key in keys]

    def has_made(self, trials: Sequence[Trial]) -> bool:
        """Whether any of them is stored."""
        return on_first_rank(self.pool, lambda: any(self.store.holds(self.name(t)) for t in trials))

    def phase(self, row: Row) -> NDArray:
        """The image of a row that is the best of its trial."""
        return self._array(row, row["method"]).astype(np.float32)

    def validation(self, row: Row) -> Validation:
        """The validation of such a row, for paired comparisons."""
        return Validation(self._array(row, f"{row['method']}_validation"))

    def _array(self, row: Row, name: str) -> NDArray:
        arrays = self.store.load(row["run"], name)
        if arrays is None:
            raise InputError(
                f"A stored run has gone from {self.store.folder}. Run the study again; under "
                "MPI, in a folder that every rank sees."
            )
        return arrays[name]

    def name(self, trial: Trial) -> str:
        held_out = () if self.held_out is None else (self.held_out,)
        frames = self.store.name_work(self.basis, self.kept[trial.factor], *held_out)
        how = (trial.resolved(self.seed), trial.stops, trial.blurred, trial.drawn, self.metric)
        return self.store.name_work(frames, trial.factor, *how)

    def _stored(self, trials: dict[str, Trial]) -> dict[str, list[Row]]:
        stored = {}
        for key, trial in trials.items():
            if found := self.store.find_trial(key, trial):
                name, arrays = found
                stored[key] = [row | {"run": name} for row in json.loads(arrays["rows"].item())]
        return stored

    def _own_share(self, trials: list[tuple[str, Trial]]) -> list[tuple[str, Trial]]:
        """The longest trials go first, each to the rank with the least work so far."""

        def cost(entry: tuple[str, Trial]) -> int:
            trial = entry[1]
            sweep = len(self.kept[trial.factor]) * (1 if trial.method == "epie" else 2)
            return sweep * trial.stops[-1]

        loads, share = np.zeros(self.pool.size), []
        for entry in sorted(trials, key=cost, reverse=True):
            rank = loads.argmin()
            loads[rank] += cost(entry)
            if rank == self.pool.rank:
                share.append(entry)
        return share

    def _compute(self, label: str, trials: list[tuple[str, Trial]]) -> dict[str, list[Row]]:
        done: dict[str, list[Row]] = {}
        if not trials or self.stop.asked:
            return done
        ended = threading.Event()

        def cancelled() -> bool:
            return ended.is_set() or self.stop.asked

        def work(key: str, trial: Trial) -> str:
            scan = self.scans[trial.factor]
            outcome = run_trial(trial, scan, self.judge, self.metric, self.seed, cancelled)
            if outcome is not None:
                arrays: dict[str, Any] = {"rows": json.dumps(outcome.rows).encode()}
                for method, best in outcome.best.items() if trial.drawn else ():
                    arrays[method] = best.phase.astype(np.float16)
                    if best.validation is not None:
                        arrays[f"{method}_validation"] = best.validation.sums
                self.store.save(key, arrays)
                done[key] = [row | {"run": key} for row in outcome.rows]
            return f"{METHODS[trial.method]}, factor {trial.factor}"

        with self.progress.sweeps(label, 0, len(trials)) as advance:
            for _, trial in trials:
                self._warm_up(trial)
            pool = ThreadPoolExecutor(self.pool.workers)
            try:
                for future in as_completed([pool.submit(work, *entry) for entry in trials]):
                    message = future.result()
                    if cancelled():
                        break
                    advance(message)
            finally:
                ended.set()
                pool.shutdown(cancel_futures=True)
        return done

    def _warm_up(self, trial: Trial) -> None:
        """Keep compilation out of the first trial's time."""
        if trial.method not in self._warm:
            self._warm.add(trial.method)
            smallest = self.scans[max(self.scans)].experiment
            with suppress(DivergenceError):
                plain_run(smallest, trial.resolved(self.seed)).sweep()
