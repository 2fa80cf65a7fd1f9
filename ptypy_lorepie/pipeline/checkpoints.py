"""When a run is saved, and whether a saved one may go on. Only the first rank touches the file."""

import time
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..errors import InputError
from ..output.checkpoint import Snapshot, read_checkpoint, write_checkpoint
from ..parallel.collective import on_first_rank
from ..parallel.pool import WorkerPool
from ..preparation.reduction import Reduction
from ..settings import Settings
from . import identity
from .progress import Progress
from .solve import Run

Saved = tuple[dict[str, Any], Snapshot]

_INTERVAL_S = 60.0
# On a slow disk the interval grows, so that saving takes at most this share of the time.
_MOST_TIME_SAVING = 0.05


def find_saved(path: Path, settings: Settings, pool: WorkerPool) -> Saved | None:
    """The checkpoint at `path`, if there is one. It is refused if its settings differ."""
    found = on_first_rank(pool, lambda: read_checkpoint(path) if path.exists() else None)
    if found is None:
        return None
    then = found[0]["settings"]
    # The default number of workers is not known until the frames are counted.
    now = identity.of_settings(settings, pool) | {"workers": settings.workers or then["workers"]}
    _refuse(path, identity.settings_differences(then, now))
    return found


def saved_reduction(saved: Saved, side: int) -> Reduction | None:
    """The one that the run began with. Frames of another `side` are refused later."""
    stored = saved[0].get("reduction")
    return Reduction(**stored) if stored and stored["full_side"] == side else None


def _refuse(path: Path, differences: list[str]) -> None:
    if differences:
        raise InputError(
            f"Cannot resume from {path}: {'; '.join(differences)}. Restore "
            f"{'that' if len(differences) == 1 else 'those'}, or start again with --overwrite in "
            "place of --resume."
        )


class Checkpoints:
    """Every rank makes the same calls."""

    def __init__(self, path: Path, run: Run, progress: Progress) -> None:
        self.path = path
        self._run = run
        self._progress = progress
        self._due_at = time.monotonic() + _INTERVAL_S
        self._saved_sweeps = 0

    @cached_property
    def _identity(self) -> dict[str, Any]:
        run = self._run
        return {
            "version": __version__,
            "settings": identity.of_settings(run.settings, run.pool),
            "data": identity.of_data(run.full, run.experiment.frames, run.settings, run.pool),
        } | ({"reduction": asdict(run.reduction)} if run.reduction else {})

    def resume(self, saved: Saved) -> None:
        then, snapshot = saved
        now = self._identity
        _refuse(self.path, identity.data_differences(then["data"], now["data"]))
        _refuse(self.path, identity.settings_differences(then["settings"], now["settings"]))
        if then["version"] != __version__:
            self._progress.warn(
                f"The checkpoint is from version {then['version']} and this is {__version__}, "
                "so the result may differ a little from an unbroken run's."
            )
        try:
            self._run.restore(snapshot)
        except (KeyError, ValueError) as error:
            raise InputError(
                f"The state in {self.path}, from version {then['version']}, does not fit this "
                "run. Start again with --overwrite in place of --resume."
            ) from error
        self._saved_sweeps = len(snapshot.errors)
        self._progress.say(f"Resuming after sweep {self._saved_sweeps}, from {self.path}.")

    def save_if_due(self) -> None:
        every = self._run.settings.checkpoint_every
        if every is None:
            # The ranks' clocks differ, and all must decide alike.
            due = self._run.pool.sum(np.array([time.monotonic() >= self._due_at], float))[0] > 0
        else:
            due = every > 0 and len(self._run.errors) % every == 0
        if due:
            try:
                self.save()
            except InputError as error:
                # The disk may have room again by the end, so the run is worth going on with.
                self._progress.warn(f"{error} The run goes on, and any earlier checkpoint stays.")

    def save(self) -> None:
        sweeps = len(self._run.errors)
        if sweeps == self._saved_sweeps:
            return
        known, snapshot = self._identity, self._run.snapshot()
        start = time.monotonic()
        try:
            on_first_rank(self._run.pool, lambda: write_checkpoint(self.path, known, snapshot))
            self._saved_sweeps = sweeps
        finally:
            now = time.monotonic()
            self._due_at = now + max(_INTERVAL_S, (now - start) / _MOST_TIME_SAVING)
