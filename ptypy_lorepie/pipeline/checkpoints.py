"""When a run is saved, and when it is resumed. Only the first rank touches the file."""

import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..compat.checkpoints import FormerRun
from ..errors import InputError
from ..findings import run as say
from ..output.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from ..parallel.collective import on_first_rank
from ..parallel.memory import unless_memory_runs_out
from ..parallel.pool import WorkerPool
from ..preparation import Experiment, prepare
from ..preparation.guide import Guide
from ..readers import FrameSource
from ..settings import Settings
from . import identity
from .progress import Progress
from .resuming import SavedRun
from .solve import Run

_INTERVAL_S = 60.0
# On a slow disk the interval grows, so that saving takes at most this share of the time.
_MOST_TIME_SAVING = 0.05


class Checkpoints:
    """Every rank makes the same calls."""

    def __init__(
        self, path: Path, resume: bool, settings: Settings, pool: WorkerPool, progress: Progress
    ) -> None:
        """A checkpoint that is to be resumed is refused here if its settings differ."""
        self.path, self._settings, self._pool, self._progress = path, settings, pool, progress
        self._resume = resume
        self._data: dict[str, Any] = {}
        self._cleaned: dict[str, int] = {}
        self._due_at = time.monotonic() + _INTERVAL_S
        self.saved_sweeps = 0
        self.resumed: SavedRun | None = None
        if resume and on_first_rank(pool, path.exists):
            saved = on_first_rank(pool, lambda: read_checkpoint(path))
            kind = SavedRun if saved.instrument else FormerRun
            self.resumed = kind(path, saved, settings, pool)

    def prepare(self, data: Any, guide: Guide) -> Experiment:
        """Note what the user gave on the way, before a file can change."""
        if self.resumed:
            return self.resumed.prepare(data, self._identify)
        return prepare(data, self._settings, self._pool, on_open=self._identify, guide=guide)

    def go_on(self, run: Run) -> None:
        """Bring `run` to where any saved one stood."""
        if self.resumed:
            self.resumed.go_on(run)
            if (then := self.resumed.version) != __version__:
                run.add(say.checkpoint_of_other_version(then, __version__))
            self.saved_sweeps, self.resumed = len(run.errors), None
            self._progress.say(f"Resuming after sweep {self.saved_sweeps}, from {self.path}.")
        elif self._resume:
            self._progress.tell(say.no_checkpoint(str(self.path)))

    def save_if_due(self, run: Run) -> None:
        every = run.settings.checkpoint_every
        if every is None:
            # The ranks' clocks differ, and all must decide alike.
            due = run.pool.sum(np.array([time.monotonic() >= self._due_at], float))[0] > 0
        else:
            due = every > 0 and len(run.errors) % every == 0
        if due:
            try:
                self.save(run)
            except InputError as error:
                # The disk may have room again by the end, so the run is worth going on with.
                self._progress.tell(say.checkpoint_not_saved(str(error)))

    def keep_finished(self, run: Run) -> None:
        """What follows takes the most memory, and the system may end a process without a word."""
        if run.settings.checkpoint_every != 0:
            # If the disk is full, writing the result will say so.
            with suppress(InputError), unless_memory_runs_out(run.pool):
                self.save(run)

    def save(self, run: Run) -> None:
        if len(run.errors) == self.saved_sweeps:
            return
        settings = identity.of_settings(run.settings, run.pool)
        self._cleaned = self._cleaned or identity.of_cleaned(run.experiment.frames, run.pool)
        data = self._data | {"cleaned": self._cleaned}
        checkpoint = Checkpoint(
            {"version": __version__, "settings": settings, "data": data},
            run.snapshot(),
            asdict(run.reduction) if run.reduction else None,
            run.scan.instrument,
            run.full.findings,
        )
        start = time.monotonic()
        try:
            on_first_rank(run.pool, lambda: write_checkpoint(self.path, checkpoint))
            self.saved_sweeps = len(run.errors)
        finally:
            now = time.monotonic()
            self._due_at = now + max(_INTERVAL_S, (now - start) / _MOST_TIME_SAVING)

    def _identify(self, source: FrameSource) -> dict[str, Any]:
        self._data = on_first_rank(self._pool, lambda: identity.of_data(source, self._settings))
        return self._data
