"""Runs a study's trials: each once, on whichever core or rank is free, and stored when done."""

import json
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ..errors import DivergenceError, InputError
from ..metrics.comparison import Judge
from ..parallel.pool import WorkerPool
from ..pipeline.progress import Progress
from ..pipeline.solve import Run
from ..preparation import Experiment
from ..settings import Settings
from .plan import METHODS
from .store import Store, digest
from .trial import Row, Trial, run_trial


class TrialRunner:
    """Every rank holds every frame, and makes the same calls. A trial uses one core."""

    def __init__(
        self,
        scans: dict[int, Experiment],
        keys: dict[int, str],
        judge: Judge,
        metric: str,
        seed: int,
        store: Store,
        pool: WorkerPool,
        progress: Progress,
    ) -> None:
        """`keys` are digests of each factor's data and of the reference."""
        self.scans, self.judge, self.metric = scans, judge, metric
        self._keys, self._seed, self._store = keys, seed, store
        self._pool, self._progress = pool, progress
        self._rows: dict[str, list[Row]] = {}
        self._warm: set[str] = set()
        self.computed = self.reused = 0

    def run(self, label: str, trials: Sequence[Trial]) -> list[list[Row]]:
        """The rows of each trial."""
        wanted = {self._key(trial): trial for trial in trials}
        new = {key: trial for key, trial in wanted.items() if key not in self._rows}
        stored = self._pool.gather(self._stored(new) if self._pool.rank == 0 else {})[0]
        self._rows |= stored
        missing = [(key, trial) for key, trial in new.items() if key not in stored]
        self.reused += len(stored)
        self.computed += len(missing)
        for rows in self._pool.gather(self._compute(label, self._own_share(missing))):
            self._rows |= rows
        return [[row | {"run": key} for row in self._rows[key]] for key in map(self._key, trials)]

    def phase(self, row: Row) -> NDArray:
        """The image of a row that is the best of its trial."""
        arrays = self._store.load(row["run"], row["method"])
        if arrays is None:
            raise InputError(
                f"A stored run has gone from {self._store.folder}. Run the study again; under "
                "MPI, in a folder that every rank sees."
            )
        return arrays[row["method"]].astype(np.float32)

    def _key(self, trial: Trial) -> str:
        how = (trial.resolved(self._seed), trial.stops, trial.blurred, trial.drawn, self.metric)
        return digest(self._keys[trial.factor], trial.factor, *how)

    def _stored(self, trials: dict[str, Trial]) -> dict[str, list[Row]]:
        found = {key: self._store.load(key, "rows") for key in trials}
        return {key: json.loads(arrays["rows"].item()) for key, arrays in found.items() if arrays}

    def _own_share(self, trials: list[tuple[str, Trial]]) -> list[tuple[str, Trial]]:
        """The longest trials go first, each to the rank with the least work so far."""

        def cost(entry: tuple[str, Trial]) -> int:
            trial = entry[1]
            sweep = len(self.scans[trial.factor].frames) * (1 if trial.method == "epie" else 2)
            return sweep * trial.stops[-1]

        loads, share = np.zeros(self._pool.size), []
        for entry in sorted(trials, key=cost, reverse=True):
            rank = loads.argmin()
            loads[rank] += cost(entry)
            if rank == self._pool.rank:
                share.append(entry)
        return share

    def _compute(self, label: str, trials: list[tuple[str, Trial]]) -> dict[str, list[Row]]:
        done: dict[str, list[Row]] = {}
        if not trials:
            return done
        cancelled = threading.Event()

        def work(key: str, trial: Trial) -> str:
            scan = self.scans[trial.factor]
            outcome = run_trial(trial, scan, self.judge, self.metric, self._seed, cancelled)
            if outcome is not None:
                shown = outcome.best if trial.drawn else {}
                images = {name: phase.astype(np.float16) for name, (_, phase) in shown.items()}
                self._store.save(key, images | {"rows": json.dumps(outcome.rows).encode()})
                done[key] = outcome.rows
            return f"{METHODS[trial.method]}, factor {trial.factor}"

        with self._progress.sweeps(label, 0, len(trials)) as advance:
            for _, trial in trials:
                self._warm_up(trial)
            pool = ThreadPoolExecutor(self._pool.workers)
            try:
                for future in as_completed([pool.submit(work, *entry) for entry in trials]):
                    advance(future.result())
            finally:
                cancelled.set()
                pool.shutdown(cancel_futures=True)
        return done

    def _warm_up(self, trial: Trial) -> None:
        """Keep compilation out of the first trial's time."""
        if trial.method not in self._warm:
            self._warm.add(trial.method)
            settings = Settings(**trial.resolved(self._seed))
            with suppress(DivergenceError):
                Run(self.scans[max(self.scans)], settings, WorkerPool()).sweep()
