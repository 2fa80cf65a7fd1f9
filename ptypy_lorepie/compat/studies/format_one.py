"""Going on with a study that release 0.1.0 began. It filed its runs under other names."""

import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...atomic import make_folder, write_all
from ...errors import InputError
from ...parallel.collective import on_first_rank
from ...preparation import Experiment
from ...study.plan import VALIDATION, Plan
from ...study.runner import TrialRunner
from ...study.store import OUTPUTS, Found, Store
from ...study.trial import Trial
from .format_one_digests import RELEASE, data_digests, former_digest
from .recognition import Recogniser


class _Store(Store):
    """Beside each name, this works out those that the release may have given the same work."""

    def __init__(self, folder: Path, former: dict[str, list[str]]) -> None:
        super().__init__(folder)
        self.first_format = 1
        self.former = former
        self.recogniser: Recogniser | None = None
        self._first_table = self.runs / f"trials-{RELEASE}.csv"

    def name_work(self, *parts: Any) -> str:
        name = super().name_work(*parts)
        for place, part in enumerate(parts):
            if isinstance(part, str) and part in self.former:
                before, after = parts[:place], parts[place + 1 :]
                self.former[name] = [former_digest(*before, p, *after) for p in self.former[part]]
        return name

    def former_names(self, name: str, trial: Trial) -> list[str]:
        """Those under which the release did store the trial."""
        held = [each for each in self.former.get(name, []) if self.holds(each)]
        return held or (self.recogniser.names(trial) if self.recogniser else [])

    def find_trial(self, name: str, trial: Trial) -> Found | None:
        self.former[name] = self.former_names(name, trial)
        return super().find_trial(name, trial)

    def find(self, name: str, *arrays: str) -> Found | None:
        for former in self.former.get(name, []):
            if found := self.load(former, *arrays):
                self.other_versions.add(RELEASE)
                return former, found
        return super().find(name, *arrays)

    def create(self) -> None:
        if not self._first_table.exists():
            make_folder(self.runs)
            write_all({self._first_table: self.table()})
        super().create()

    def table(self) -> bytes:
        """The trials of the release's last study here. It is empty if the release left none."""
        for path in (self._first_table, self.folder / "trials.csv"):
            with suppress(OSError):
                return path.read_bytes()
        return b""


def with_former_names(store: Store, experiment: Experiment, data_name: str) -> Store:
    """`store`, made to find the release's work too if the release began the folder."""
    if store.first_format != 1:
        return store
    wider = _Store(store.folder, {data_name: data_digests(experiment)})
    wider.pending = store.pending
    return wider


def continued(
    runner: TrialRunner, notes: list[str], plan: Plan, first: list[Trial], data_name: str
) -> tuple[TrialRunner, list[str]]:
    """The runner and the notes that keep the release's runs in use. Every rank calls this.

    If none of the `first` trials is among those runs, the release's report is set aside.
    """
    store, judge, pool = runner.store, runner.judge, runner.pool
    if not isinstance(store, _Store):
        return runner, notes
    store.former[runner.basis] = [
        former_digest(each, judge.reference, judge.mask, judge.corner)
        for each in store.former[data_name]
    ]
    # The release knew no validation. Its runs serve unless that was asked for, or has been begun.
    validating = runner.held_out is not None
    if not (validating and (plan.metric_given or runner.has_made(first))):
        old = replace(runner, held_out=None, metric="correlation") if validating else runner
        store.recogniser = Recogniser(old, store.table())
        if on_first_rank(pool, lambda: any(store.former_names(old.name(t), t) for t in first)):
            if plan.metric == VALIDATION:
                notes = [
                    f"Version {RELEASE} began this study by correlation, and kept no objects to "
                    "validate, so it goes on by correlation. --metric validation makes new runs."
                ]
            return old, notes
    if validating:
        store.recogniser = None
    if copy := on_first_rank(pool, lambda: _set_aside(store.folder)):
        runner.progress.warn(
            f"The runs that version {RELEASE} stored here had other data, geometry, settings or "
            f"another metric, so new ones are made. Its report is kept in {copy}."
        )
    return runner, notes


def _set_aside(folder: Path) -> Path | None:
    """Copy the tables, figures and report, once, and tell where to."""
    copy = folder / f"version-{RELEASE}"
    if copy.exists():
        return None
    scratch = copy.with_name(f".{copy.name}.part")
    make_folder(scratch)
    try:
        for path in (folder / name for name in OUTPUTS):
            if path.is_dir():
                shutil.copytree(path, scratch / path.name, dirs_exist_ok=True)
            elif path.exists():
                shutil.copy(path, scratch)
        scratch.rename(copy)
    except OSError as error:
        raise InputError(f"{copy} cannot be written ({error}). Name another folder.") from None
    return copy
