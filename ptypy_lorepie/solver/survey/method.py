"""The adaptive method, with looks at the experiment between its sweeps.

A look tests all terms on the held-out frames, and steps those that they call for. The sweeps until
the next look refit the object, so a term stays only if the frames still call for it then.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np
from numpy.typing import NDArray

from ...findings import Finding
from ...findings.solver import not_settled
from ...model.instrument import Estimate
from ...model.scan import FarField, Scan, copies
from ...parallel.pool import WorkerPool
from .. import schedule
from ..adaptive.method import Adaptive
from ..adaptive.state import packed, unpacked
from ..method import Halves, Method
from ..positions import RefiningPositions
from ..selection import central_part
from ..slices import MOST_SLICES
from ..terms.depth import Thickness
from ..validation import Validation
from .drift import Drift
from .jump import with_seam_placed
from .rows import Rows
from .sign import with_sign
from .steps import FEWEST_UNSEEN, Steps
from .thickness import has_layers, shows_depth, with_layers

_MIDDLE_FRAMES = 400


@dataclass
class Progress:
    next_look: int = schedule.FIRST_LOOK
    looks: int = 0
    thick_looks: int = 0
    is_moving: bool = False
    """Whether the last look changed anything."""
    may_drift: bool = True
    """Whether anything has changed since the positions were last tested."""
    is_done: bool = False


@dataclass
class Surveying:
    """A `Method`. It may give the scan another object, other positions and another pixel size.

    Several scans at once, and those in the near field, are only swept.
    """

    method: Adaptive
    refine_positions: bool = False
    """If so, the scan must have its `nominal_px`."""
    most_slices: int = MOST_SLICES
    may_look: bool = True
    _progress: Progress = field(default_factory=Progress, init=False)
    _rows: Rows = field(default_factory=Rows, init=False)
    _drift: Drift = field(default_factory=Drift, init=False)

    def __post_init__(self) -> None:
        self._refining = RefiningPositions(self.method)

    @property
    def _inner(self) -> Method:
        return self._refining if self.refine_positions else self.method

    @property
    def _is_settled(self) -> bool:
        return self.method.levelled and not self._drift.rows_move

    @property
    def is_done(self) -> bool:
        return self._progress.is_done

    @property
    def subpixel(self) -> bool:
        return self.method.subpixel

    @property
    def finished(self) -> bool:
        return self._inner.finished

    @property
    def validation(self) -> Validation | None:
        return self.method.validation

    @property
    def findings(self) -> Sequence[Finding]:
        findings = self.method.findings
        if self._progress.is_moving and not self.is_done and not_settled() not in findings:
            findings.append(not_settled())
        return findings

    def sweep(self, scans: Sequence[Scan], pool: WorkerPool, index: int) -> list[NDArray]:
        progress, method, scan = self._progress, self.method, scans[0]
        has_time = index + schedule.SWEEPS_AFTER_LOOK < method.most_sweeps
        suits = len(scans) == 1 and isinstance(scan.optics, FarField)
        method.waits = self.may_look and suits and has_time and not progress.is_done
        errors = self._inner.sweep(scans, pool, index)
        if "position_errors" in scan.instrument.terms:
            scatter, error = np.multiply(self._refining.scatter_px, scan.pixel_size)
            scan.instrument.measured("position_errors", scatter, error)
        if self._drift.rows_move and not self.finished:
            self._take(scan, self._drift.with_rows_moved(scan, self._rows, pool), pool)
        is_due = index + 1 >= progress.next_look or (self._is_settled and not progress.is_moving)
        if method.waits and is_due:
            self._look(scan, pool, index)
        return errors

    def finish(self, scans: Sequence[Scan], pool: WorkerPool) -> None:
        self._inner.finish(scans, pool)

    def halves(self, scans: Sequence[Scan], pool: WorkerPool) -> list[Halves]:
        return self.method.halves(scans, pool)

    def state(self) -> dict[str, NDArray]:
        own = packed(survey=[self._progress], rows=[self._rows], drift=[self._drift])
        return self._inner.state() | own

    def restore(self, state: dict[str, NDArray]) -> None:
        """A run that an earlier release began goes on as it would have."""
        (self._progress,) = unpacked(state, "survey", Progress) or [Progress(is_done=True)]
        (self._rows,) = unpacked(state, "rows", Rows) or [Rows()]
        (self._drift,) = unpacked(state, "drift", Drift) or [Drift()]
        self.refine_positions = "moves_px" in state
        self._inner.restore(state)

    def report(self) -> dict[str, float]:
        return self._inner.report()

    def _look(self, scan: Scan, pool: WorkerPool, index: int) -> None:
        progress, (held_out,) = self._progress, self.method.held_out([scan], pool)
        if held_out.sum() < FEWEST_UNSEEN:
            progress.is_done = True
            return
        if not progress.looks:
            self._rows = Rows.of(scan, pool)
        if len(self._rows):
            scan.instrument.measured("slow_axis", self._rows.slow_axis(scan, pool))
        is_settled = self._is_settled
        scan.instrument.measured("surveyed", True)
        found = self._with_drift(scan, pool) or self._with_terms(scan, held_out, pool)
        if found is not None:
            has_rows = "row_offsets" in found.instrument.terms and not self.refine_positions
            is_new = "row_offsets" not in scan.instrument.terms
            if has_rows and (is_new or found.centres_px is not scan.centres_px):
                self._drift.wake_rows()
            self._take(scan, found, pool)
            progress.may_drift = True
        progress.looks += 1
        progress.is_moving = found is not None
        progress.is_done = (is_settled and not found) or progress.looks >= schedule.MOST_LOOKS
        progress.next_look = index + 1 + (schedule.LOOK_EVERY if found else schedule.FIRST_LOOK)

    def _with_terms(self, scan: Scan, held_out: NDArray, pool: WorkerPool) -> Scan | None:
        steps = Steps(scan, held_out, pool, self.subpixel, self.method.levelled)
        found = steps.taken(self.most_slices)
        if scan.slices == 1 or (found and found.slices == 1):
            return found
        self._progress.thick_looks += 1
        instrument, looks = scan.instrument, self._progress.thick_looks
        if looks not in schedule.TRIAL_LOOKS and (found or "sign" in instrument.terms):
            return found
        if not Thickness().is_held(scan) and has_layers(steps.unseen, pool, self.subpixel):
            return with_layers(scan, pool, self.subpixel, self.most_slices)
        if instrument.value("sign") or instrument.shown("sign"):
            return found
        return with_sign(found or scan, pool, self.subpixel) or found

    def _with_drift(self, scan: Scan, pool: WorkerPool) -> Scan | None:
        """The scan with a kind of drift that it lacked. All else waits for the next look."""
        instrument, progress = scan.instrument, self._progress
        if "jump" in instrument.terms:
            self._take(scan, with_seam_placed(scan, self._rows, pool), pool)
        is_at_rest = not (self._drift.rows_move or progress.is_moving)
        if scan.nominal_px is not None or not (is_at_rest and progress.may_drift):
            return None
        progress.may_drift = False
        if not (new := self._drift.new_kind(scan, self._rows, self.method.dispersion, pool)):
            return None
        kind, found = new
        is_random = kind == "position_errors"
        # What a lone slice misses of heavy columns pulls on each frame too.
        if is_random and scan.slices == 1 and shows_depth(scan, pool, self.subpixel):
            return None
        if instrument.is_given("drift") and not np.any(instrument.value("drift")):
            instrument.note_shown(kind, True)
            return None
        self.refine_positions = is_random
        return found

    def _take(self, scan: Scan, found: Scan, pool: WorkerPool) -> None:
        """The host keeps its scan, and the array of its probe."""
        is_new = found.obj is not scan.obj
        scan.probe[:] = found.probe
        for each in fields(scan):
            if each.name not in ("probe", "exits"):
                setattr(scan, each.name, getattr(found, each.name))
        if is_new:
            self.method.go_on_from([scan], pool)


def depth_of_the_middle(scan: Scan, method: Adaptive, pool: WorkerPool) -> dict[str, Estimate]:
    """The terms of its slices, from a survey on the side, for a run too short to make its own."""
    (middle,) = copies([central_part(scan, pool, _MIDDLE_FRAMES)])
    survey = Surveying(method)
    for index in range(method.most_sweeps):
        survey.sweep([middle], pool, index)
        if survey.is_done:
            break
    names = ("thickness", "slices", "tilt", "layers") if middle.slices > 1 else ()
    return {name: each for name, each in middle.instrument.terms.items() if name in names}
