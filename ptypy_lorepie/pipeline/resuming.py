"""Whether a saved run may go on, and how. Every rank makes the same calls."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..findings import codes
from ..output.checkpoint import Checkpoint
from ..parallel.pool import WorkerPool
from ..preparation import Experiment, prepare
from ..preparation.reduction import Reduction
from ..readers import FrameSource
from ..settings import Settings
from . import identity
from .solve import Run


class SavedRun:
    def __init__(self, path: Path, saved: Checkpoint, settings: Settings, pool: WorkerPool) -> None:
        """It is refused here already if its settings differ."""
        self.path, self.saved, self.settings, self.pool = path, saved, settings, pool
        self.version: str = saved.identity["version"]
        # The default number of workers is not known until the frames are counted.
        workers = settings.workers or saved.identity["settings"]["workers"]
        self.compare_settings(identity.of_settings(settings, pool) | {"workers": workers})

    def compare_settings(self, now: dict[str, Any]) -> None:
        self.refuse(identity.settings_differences(self.saved.identity["settings"], now))

    def prepare(self, data: Any, identify: Callable[[FrameSource], dict[str, Any]]) -> Experiment:
        """What the run had measured is not measured again."""
        then = self.saved.instrument
        assert then

        def compare(source: FrameSource) -> None:
            self.refuse(identity.data_differences(self.saved.identity["data"], identify(source)))

        found = codes(self.saved.findings)
        experiment = prepare(
            data,
            self.settings,
            self.pool,
            known=then.geometry,
            on_open=compare,
            keep_blank_rows="scan_stopped" not in found,
            pad_cut_disc="cut_disc_not_padded" not in found,
        )
        depth = {name: then.terms[name] for name in ("thickness", "slices") if name in then.terms}
        instrument = experiment.instrument.copy(**depth)
        return replace(experiment, instrument=instrument, findings=self.saved.findings)

    def reduction(self, side: int) -> Reduction | None:
        """The one that the run began with. Frames of another `side` are refused later."""
        stored = self.saved.reduction
        return Reduction(**stored) if stored and stored["full_side"] == side else None

    def go_on(self, run: Run) -> None:
        """Bring a new `run` to where the saved one stood."""
        self.compare_settings(identity.of_settings(run.settings, run.pool))
        try:
            self.restore(run)
        except InputError:
            raise
        except (KeyError, ValueError) as error:
            raise InputError(
                f"The state in {self.path}, from version {self.version}, does not fit this run. "
                "Start again with --overwrite in place of --resume."
            ) from error

    def restore(self, run: Run) -> None:
        assert self.saved.instrument
        then = self.saved.identity["data"]["cleaned"]
        now = identity.of_cleaned(run.experiment.frames, run.pool)
        if then["code"] == now["code"] and then["counts"] != now["counts"]:
            self.refuse(["the data's frames hold other counts"])
        run.restore(self.saved.snapshot, self.saved.instrument.terms)

    def refuse(self, differences: list[str]) -> None:
        if differences:
            raise InputError(
                f"Cannot resume from {self.path}: {'; '.join(differences)}. Restore "
                f"{'that' if len(differences) == 1 else 'those'}, or start again with --overwrite "
                "in place of --resume."
            )
