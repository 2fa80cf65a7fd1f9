"""The course of a batch: look at some scans, agree on the microscope, and then do every scan."""

import hashlib
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from ..atomic import write_all
from ..cleaning.store import pixel_bytes
from ..findings import batch as say
from ..parallel.memory import WORKING_BYTES
from ..pipeline.progress import Progress
from ..preparation.footprint import Footprint, Grids
from ..readers import open_frames
from ..settings import Settings
from ..units import show_length
from .arrivals import Arrival
from .microscope import Microscope
from .outcome import Outcome
from .records import Records
from .summary import summaries
from .workers import Failure, Stopped, Workers

_LOOKS_AT_ONCE, _MOST_LOOKS = 4, 16
"""They do not follow the number of cores, and so neither does the microscope."""
_SAMPLE_FRAMES = 16
_OBJECT_PIXELS_PER_FRAME = 100
_WITH_REDUCED_FRAMES = 1.3


def stamp_of(*parts: Any) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:20]


@dataclass
class Night:
    """It holds names and figures, but never a frame or an image."""

    records: Records
    settings: Settings
    given_pixel: float | None
    workers: Workers
    progress: Progress
    newest_first: bool
    scans: dict[str, Arrival] = field(default_factory=dict)
    _to_do: list[tuple[str, str]] = field(default_factory=list)
    """Each is "look" or "scan", and a name."""
    _new: list[str] = field(default_factory=list)
    """The scans that wait for the microscope."""
    _needs: dict[str, float] = field(default_factory=dict)
    done: int = 0

    @property
    def waiting(self) -> int:
        tasks = [*self._to_do, *(each[1] for each in self.workers.running.values())]
        return len({*self._new, *(task[1] for task in tasks)})

    @property
    def outcomes(self) -> list[Outcome]:
        """Of this run's scans."""
        known = self.records.outcomes
        return [known[name][1] for name in self.scans if name in known]

    @property
    def pixel_size(self) -> float | None:
        if self.given_pixel or self.records.microscope is None:
            return self.given_pixel
        return self.records.microscope.pixel_size

    def add(self, arrivals: Iterable[Arrival]) -> None:
        for arrival in arrivals:
            name = self.records.name_of(arrival.data, arrival.recorded)
            self.scans[name] = arrival
            self._needs.pop(name, None)
            self._new.append(name)
            if self.records.looks.get(name, ("",))[0] != self._stamp("look", name):
                self.records.looks.pop(name, None)

    def start_tasks(self) -> None:
        busy = [each[1] for each in self.workers.running.values()]
        if self._new and not any(task[0] == "look" for task in (*self._to_do, *busy)):
            self._plan()
        for kind, name in list(self._to_do):
            if any(task[1] == name for task in busy):
                continue  # It has changed while it was being done.
            needs = self._needs[name] = self._needs.get(name) or self._bytes(name)
            if not (threads := self.workers.threads_for(needs, len(self._to_do))):
                return
            self._to_do.remove((kind, name))
            arrival, records = self.scans[name], self.records
            scan = arrival.data, replace(self.settings, workers=threads)
            task: tuple = ("look", "look_at", *scan)
            if kind == "scan":
                shared = name, records.layout, records.microscope, self.pixel_size
                task = ("member", "reconstructed", *scan, *shared)
            self.workers.start((kind, name, self._stamp(kind, name)), needs, threads, *task)

    def collect(self, timeout: float, is_stopping: bool = False) -> None:
        for (kind, name, stamp), answer in self.workers.finished(timeout):
            is_crowded = isinstance(answer, Failure) and answer.may_be_crowded
            if isinstance(answer, Stopped) or (is_crowded and is_stopping):
                self._to_do.append((kind, name))
            elif is_crowded and self._needs.get(name) != math.inf:
                self._needs[name] = math.inf
                self._to_do.append((kind, name))
            elif kind == "look":
                self.records.looks[name] = stamp, None if isinstance(answer, Failure) else answer
            else:
                self._record(name, stamp, answer)

    def summarise(self, also_waiting: int = 0, watching: bool = False) -> None:
        """Scans of earlier runs stay in the tables."""
        records, waiting = self.records, self.waiting + also_waiting
        outcomes = [each for _, each in records.outcomes.values()]
        outcomes.sort(key=lambda each: (each.recorded, each.name))
        pixel = self.pixel_size or next((e.pixel_size for e in outcomes if e.pixel_size), None)
        measured = records.microscope.findings if records.microscope else []
        write_all(summaries(outcomes, records.layout, pixel, measured, waiting, watching))

    def _plan(self) -> None:
        """More looks, or else the scans that are not done with the microscope that they give."""
        records, before = self.records, self.records.microscope
        looks = {name: look for name, (_, look) in records.looks.items() if look}
        found = Microscope.agreed(looks) if looks else None
        if wanted := self._next_looks(found):
            self._to_do[:0] = [("look", name) for name in wanted]
            return
        is_new = found and not (before and before.serves_for(found))
        if found and is_new:
            records.microscope, self._new = found, list(self.scans)
            self.progress.tell(*found.findings)
        records.save_microscope()
        self._to_do = [task for task in self._to_do if task[1] not in self._new]
        names = [
            n for n in dict.fromkeys(self._new) if not records.is_done(n, self._stamp("scan", n))
        ]
        if kept := len(set(self._new)) - len(names):
            self.progress.say(f"Kept {kept:,} that {'is' if kept == 1 else 'are'} finished.")
        self._to_do, self._new = self._to_do + [("scan", name) for name in names], []
        if self.newest_first:
            self._to_do.sort(key=lambda task: -self.scans[task[1]].recorded)

    def _next_looks(self, found: Microscope | None) -> list[str]:
        """Some that are spread over the night. A longer night deserves more."""
        looked = len(self.records.looks)
        enough = min(max(_LOOKS_AT_ONCE, math.sqrt(len(self.scans))), _MOST_LOOKS)
        if found and looked >= (enough if found.is_settled else _MOST_LOOKS):
            return []
        names = [name for name in self.scans if name not in self.records.looks]
        count = min(_LOOKS_AT_ONCE, len(names))
        return [names[(2 * n + 1) * len(names) // (2 * count)] for n in range(count)]

    def _stamp(self, kind: str, name: str) -> str:
        parts = self.scans[name].states, self.records.settings
        if kind == "look":
            return stamp_of(*parts)
        return stamp_of(*parts, self.records.microscope, self.pixel_size)

    def _bytes(self, name: str) -> float:
        """Roughly. A scan that then finds no room is done again by itself."""
        settings = self.settings
        with suppress(Exception), open_frames(self.scans[name].data, dataset=settings.dataset) as f:
            side, count = max(f.frame_shape) // settings.bin, f.count // settings.every**2
            sample = f.read(range(0, f.count, f.count // _SAMPLE_FRAMES + 1))
            held = _WITH_REDUCED_FRAMES * count * side**2 * pixel_bytes(sample, count)
            grids = Grids(held, side, (math.sqrt(_OBJECT_PIXELS_PER_FRAME * f.count) + side) ** 2)
            slices, modes = settings.slices or 1, settings.probe_modes or 1
            return Footprint(settings, count, grids, slices=slices, modes=modes).peak
        return WORKING_BYTES

    def _record(self, name: str, stamp: str, answer: dict[str, Any] | Failure) -> None:
        arrival = self.scans[name]
        if isinstance(answer, Failure):
            answer = {"status": "refused", "findings": (say.scan_refused(answer.reason),)}
        outcome = Outcome(name=name, data=str(arrival.data), recorded=arrival.recorded, **answer)
        self.records.save(stamp, outcome)
        self.done += 1
        self.progress.say(f"[{self.done}/{self.done + self.waiting}] {_line(outcome)}")
        self.progress.warn(*(f"{name}: {each.message}" for each in outcome.findings))


def _line(outcome: Outcome) -> str:
    parts = [f"{outcome.name}: {outcome.status}"]
    if outcome.score is not None:
        parts.append(f"score {outcome.score:.3f}")
    for name in ("defocus", "resolution"):
        if (length := getattr(outcome, name)) is not None:
            parts.append(f"{name} {show_length(length, 3)}")
    return ", ".join(parts)
