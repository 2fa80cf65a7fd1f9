"""The scans that a batch is given, and those that a microscope has finished writing."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ..readers import files_read, leading, scans_in, stamp, why_unfinished
from ..settings import Settings
from ..settings.schema import FILES

_POLL_S, _STILL_S = 1.0, 2.0
_PATIENCE_S = 600.0
"""After that, a scan that is not whole counts as stopped or damaged."""
_MOST_TIME_POLLING = 0.1


@dataclass(frozen=True)
class Arrival:
    data: Path
    files: tuple[Path, ...]
    """All that reading it touches."""
    states: tuple[tuple[int, int] | None, ...]
    """The size and the time of each."""

    @classmethod
    def of(cls, data: Path, files: Sequence[Path]) -> "Arrival":
        return cls(data, tuple(files), tuple(map(_state, files)))

    @classmethod
    def read(cls, data: Path, dataset: str | None) -> "Arrival":
        # A folder's own time tells of files that come or go.
        return cls.of(data, sorted({data, *files_read(data, dataset)}))

    @property
    def recorded(self) -> float:
        return max((state[1] for state in self.states if state), default=time.time_ns()) / 1e9


def _state(file: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        return stamp(file)
    return None


def scans_among(given: Sequence[Path], settings: Settings) -> list[Path]:
    """Each once, and not the frames that the settings name, such as the dark ones."""
    dataset = settings.dataset
    found = (scans_in(path, dataset) if path.is_dir() else [path] for path in leading(given))
    others = set(map(_placed, files_named(settings)))
    paths = dict.fromkeys(_placed(path) for some in found for path in some)
    return [path for path in paths if path not in others]


def files_named(settings: Settings) -> list[Path]:
    return [each for each in map(settings.value, FILES) if isinstance(each, Path)]


def _placed(path: Path) -> Path:
    """Under its folder's real path. A link keeps its name, since it has companions of its own."""
    return Path(os.path.realpath(path.parent), path.name)


@dataclass
class Watch:
    """It polls, since a network share tells of no change, and trusts only its own clock."""

    given: Sequence[Path]
    settings: Settings
    _seen: dict[Path, tuple[Arrival, float]] = field(default_factory=dict)
    """Each scan as it was last, and since when."""
    _taken: dict[Path, Arrival] = field(default_factory=dict)
    _due: float = 0.0

    @property
    def waiting(self) -> int:
        return sum(self._taken.get(data) != now for data, (now, _) in self._seen.items())

    def arrivals(self) -> list[Arrival]:
        """The scans that have become whole since the last call, perhaps after a change."""
        if (start := time.monotonic()) < self._due:
            return []
        found = list(self._whole(start))
        self._taken |= {each.data: each for each in found}
        end = time.monotonic()
        self._due = end + max(_POLL_S, (end - start) / _MOST_TIME_POLLING)
        return found

    def _whole(self, moment: float) -> Iterator[Arrival]:
        dataset, before, self._seen = self.settings.dataset, self._seen, {}
        for data in scans_among([path for path in self.given if path.exists()], self.settings):
            last, since = before.get(data, (None, moment))
            # A file is not opened until it is still, so as not to disturb its writer.
            now = Arrival.of(data, last.files if last else [data])
            is_due = now == last != self._taken.get(data) and moment - since >= _STILL_S
            if is_due:
                now = Arrival.read(data, dataset)
            self._seen[data] = now, since if now == last else moment
            is_late = moment - since > _PATIENCE_S
            if (
                is_due
                and now == last
                and (is_late or not why_unfinished(data, dataset, self._frames))
            ):
                yield now

    @property
    def _frames(self) -> int | None:
        """Some detectors leave out the last row's flyback."""
        shape, flyback = self.settings.scan_shape, self.settings.flyback
        return shape and shape[0] * (shape[1] + flyback) - flyback
