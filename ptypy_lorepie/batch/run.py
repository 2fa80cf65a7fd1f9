"""Many scans in one call."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .. import units
from ..atomic import check_writable
from ..errors import InputError
from ..findings import flag
from ..output.lock import locked
from ..parallel import ranks
from ..parallel.pool import WorkerPool
from ..paths import user_path
from ..pipeline import signals
from ..pipeline.progress import Progress
from ..readers import files_read
from ..settings import Settings
from ..settings.schema import FILES, refuse_unknown
from .arrivals import Arrival, Watch, files_named, scans_among
from .layout import Layout
from .night import Night, stamp_of
from .outcome import Outcome
from .records import Records
from .workers import Workers, workers_of

PathLike = str | os.PathLike[str]
_TICK_S = 0.2


def run_batch(
    scans: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    watch: bool = False,
    overwrite: bool = False,
    pixel_size: str | None = None,
    progress: bool = True,
    comm: Any = None,
    **settings: Any,
) -> list[Outcome]:
    """Reconstruct `scans`, which are files or folders of them, into the folder `output`.

    `settings` are those of `reconstruct`, for all scans. It returns an `Outcome` for each scan, and
    a scan that cannot be used raises nothing. What `output` holds already is kept, unless the scan
    or a setting has changed, or `overwrite` is set.

    `pixel_size`, such as "4.5A", is that of the micrographs (default: the results' own). With
    `watch`, it takes each scan once it is whole, and returns on Ctrl-C. Under mpiexec, all ranks
    make the same call, and each takes whole scans. See docs/batch.md.
    """
    comm = ranks.world() if comm is None else comm
    with ranks.failing_together(comm), signals.stop_request() as stop:
        refuse_unknown(settings, ("watch", "overwrite", "pixel_size", "progress", "comm"))
        checked = Settings.from_user(**settings).for_method()
        given, layout = _paths(scans), Layout(user_path(output).absolute())
        pixel = _pixel(pixel_size)
        outcomes: list[Outcome] | Exception = []
        with signals.handled_by(stop, signals.ENDING), workers_of(comm, checked.workers) as workers:
            try:
                if workers:
                    batch = _Batch(given, layout, checked, Progress(progress), stop, watch)
                    outcomes = batch.run(workers, pixel, overwrite)
            except InputError as error:
                outcomes = error  # The other ranks are still serving, and must fail alike.
        outcomes, stopped_by = WorkerPool(comm).gather((outcomes, stop.number))[0]
        if isinstance(outcomes, Exception):
            raise outcomes
        if stopped_by and not watch:
            raise signals.stop_error(stopped_by, "Stopped. Run the batch again to continue it.")
        return outcomes


def _paths(scans: Any) -> list[Path]:
    is_list = isinstance(scans, Iterable) and not isinstance(scans, str)
    paths = list(scans) if is_list else [scans]
    if not paths or not all(isinstance(each, str | os.PathLike) for each in paths):
        raise InputError("A batch takes files or folders. Save the scans, and give their paths.")
    return [user_path(each).absolute() for each in paths]


def _pixel(given: Any) -> float | None:
    if given is None:
        return None
    if (pixel := units.parse(given, "length", flag("pixel_size"))) <= 0:
        raise InputError(f"{flag('pixel_size')} must be above zero, like 4.5A.")
    return pixel


class _Batch:
    """On the first rank."""

    def __init__(
        self,
        given: list[Path],
        layout: Layout,
        settings: Settings,
        progress: Progress,
        stop: signals.StopRequest,
        watch: bool,
    ) -> None:
        """Whatever can be refused is refused here, before anything is written."""
        self.layout, self.settings, self.progress, self.stop = layout, settings, progress, stop
        self.watch = Watch(given, settings) if watch else None
        scans = scans_among(given, settings)
        if not any(path.exists() or files_read(path) for path in given):
            raise InputError(f"{given[0]} does not exist. Give files of scans, or their folder.")
        if not (scans or watch):
            raise InputError(f"{given[0]} holds no scans. Give their folder, or add --watch.")
        self.first = [] if watch else [Arrival.read(path, settings.dataset) for path in scans]
        others = [file for each in files_named(settings) for file in files_read(each)]
        _spare([*scans, *(file for each in self.first for file in each.files), *others], layout)
        check_writable(layout.microscope, new_folders=True)

    def run(self, workers: Workers, pixel: float | None, overwrite: bool) -> list[Outcome]:
        layout, watch = self.layout, self.watch
        with locked(layout.root / ".batch.lock", layout.root):
            records = Records.opened(layout, _stamp(self.settings), overwrite)
            night = Night(records, self.settings, pixel, workers, self.progress, bool(watch))
            night.add(self.first)
            if watch:
                self.progress.say(f"Watching. The report is {layout.report}. Ctrl-C ends it.")
            self._serve(night)
            if not night.waiting and not watch:
                self.stop.number = 0  # It has come too late to stop anything.
            workers.stop()
            while workers.running:
                night.collect(_TICK_S, is_stopping=True)
            night.summarise()
        counts = Counter(each.status for each in night.outcomes)
        tally = ", ".join(f"{count:,} {status}" for status, count in sorted(counts.items()))
        self.progress.say(f"Scans: {tally or 'none'}. See {layout.report}")
        return night.outcomes

    def _serve(self, night: Night) -> None:
        watch, shown = self.watch, None
        while not self.stop.number:
            if watch:
                night.add(watch.arrivals())
            night.start_tasks()
            if not (watch or night.waiting):
                return
            # After the workers have been given their next scans.
            state = night.done, night.waiting + (watch.waiting if watch else 0)
            if state != shown:
                night.summarise(watch.waiting if watch else 0, bool(watch))
                shown = state
            night.collect(_TICK_S)


def _stamp(settings: Settings) -> str:
    """Of all that bears on an image. Files count by their content, and defaults not at all."""
    from ..pipeline import identity

    known = identity.of_settings(settings, WorkerPool())
    known |= {name: identity.content(settings.value(name)) for name in FILES if name in known}
    return stamp_of(sorted((name, value) for name, value in known.items() if name != "workers"))


def _spare(inputs: Sequence[Path], layout: Layout) -> None:
    own = {os.path.realpath(path): path for path in (*layout.folders, *layout.summaries)}
    for file in inputs:
        real = Path(os.path.realpath(file))
        if found := own.get(str(real)) or own.get(str(real.parent)):
            raise InputError(
                f"The batch writes {found}, which would put the input {file} at risk. Name another "
                f"output: not even {flag('overwrite')} replaces an input."
            )
