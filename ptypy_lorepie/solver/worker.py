"""One thread's share of a sweep."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..model.compiled.frames import Frames
from ..model.forward import patch_at
from ..model.scan import Scan
from .merge import Region
from .visit import Rule
from .visitor import Visitor

BeforeVisit = Callable[[int, int], None]
"""Called with (scan, frame). It may move that frame's centre."""


class Worker:
    """Visits frames in an order of (scan, frame) rows.

    `objects` and `probes` hold what it changes, under the `id` of the scans' own arrays.
    """

    def __init__(self, scans: Sequence[Scan], tables: Sequence[Frames | None], rule: Rule) -> None:
        self._scans = scans
        self._visitors = [
            Visitor(scan, rule, table) for scan, table in zip(scans, tables, strict=True)
        ]
        self.take_originals()

    def take_originals(self) -> None:
        self.objects = {id(s.obj): Region(s.obj, np.zeros(2, np.int64)) for s in self._scans}
        self.probes = {id(scan.probe): scan.probe for scan in self._scans}

    def take_copies(self, order: NDArray) -> None:
        """Work on copies of the probes, and of no more of the objects than `order` touches."""
        self.probes = {id(scan.probe): scan.probe.copy() for scan in self._scans}
        for key, obj in {id(scan.obj): scan.obj for scan in self._scans}.items():
            extremes = [
                corners + margin
                for scan, corners in self._corners(order)
                for margin in (0, scan.probe.shape[1:])
                if scan.obj is obj
            ]
            reached = np.concatenate(extremes).clip(0) if extremes else np.zeros((1, 2), np.int64)
            part = patch_at(obj, reached.min(0), np.ptp(reached, axis=0))
            self.objects[key] = Region(part.copy(), reached.min(0))

    def visit(self, order: NDArray, errors: list[NDArray], before: BeforeVisit | None) -> None:
        """Visit the frames, and note their errors."""
        runs = (
            order[:, None] if before else np.split(order, np.flatnonzero(np.diff(order[:, 0])) + 1)
        )
        for run in filter(len, runs):
            number, frames = run[0, 0], np.ascontiguousarray(run[:, 1])
            if before:
                before(number, frames[0])
            scan = self._scans[number]
            obj, probe = self.objects[id(scan.obj)], self.probes[id(scan.probe)]
            corners = scan.corners(frames) - obj.corner
            if (corners < 0).any() or (
                corners > np.subtract(obj.values.shape, probe.shape)[1:]
            ).any():
                raise InputError("A position lies outside the object. Enlarge the object.")
            errors[number][frames] = self._visitors[number].visit(
                frames, corners, obj.values, probe
            )

    def note_illumination(self, order: NDArray) -> None:
        for scan, corners in self._corners(order):
            self.objects[id(scan.obj)].illuminate(self.probes[id(scan.probe)], corners)

    def visits_with(self, probe: NDArray, order: NDArray) -> int:
        return sum(len(corners) for scan, corners in self._corners(order) if scan.probe is probe)

    def _corners(self, order: NDArray) -> list[tuple[Scan, NDArray]]:
        frames = (order[order[:, 0] == number, 1] for number in range(len(self._scans)))
        pairs = zip(self._scans, frames, strict=True)
        return [(scan, scan.corners(own)) for scan, own in pairs if len(own)]
