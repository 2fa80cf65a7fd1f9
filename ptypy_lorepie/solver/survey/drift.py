"""Which kinds of drift a scan has, beside a steady one: rows astray, a jump, and random errors."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from ...model.instrument import Estimate
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..positions import margin_px
from ..regridding import moved, with_room
from .jump import with_jump
from .pulls import Pulls
from .rows import Rows, own_numbers

_SCREENED_FRAMES, _FRAMES_A_ROW = 1024, 32
_MOMENTUM = 0.75
"""The object follows a smooth bend of the rows, which then pull only weakly."""
_AT_REST = 0.002
"""A step of the rows, in widths of the focused probe."""


@dataclass
class Drift:
    """A checkpoint holds the fields. Every rank makes the same calls."""

    rows_move: bool = False
    steps_px: NDArray = field(default_factory=lambda: np.zeros(2))
    """The rows' last."""
    jump_was_sought: bool = False

    def new_kind(
        self, scan: Scan, rows: Rows, dispersion: float, pool: WorkerPool
    ) -> tuple[str, Scan] | None:
        """One that the frames show and the scan lacks, and the scan made ready to fit it."""
        pulls = Pulls.of(scan, pool, _SCREENED_FRAMES)
        is_fitted = "row_offsets" in scan.instrument.terms
        # Where all rows are astray, any of a lattice's seams may fit best a whole cell further.
        if (
            len(rows)
            and not self.jump_was_sought
            and (is_fitted or not pulls.show_rows(rows, True))
        ):
            self.jump_was_sought = True
            if found := with_jump(scan, rows, pool):
                return "jump", found
        if len(rows) and not is_fitted and pulls.show_rows(rows):
            kind, none = "row_offsets", np.zeros((len(rows), 2))
        elif pulls.show_scatter(dispersion):
            kind, none = "position_errors", np.zeros(())
        else:
            return None
        roomy = with_room(scan, pool, margin_px(len(scan.probe[0])))
        return kind, replace(
            roomy,
            nominal_px=roomy.centres_px.copy() if kind == "position_errors" else None,
            instrument=scan.instrument.copy(**{kind: Estimate(none, "measured")}),
        )

    def wake_rows(self) -> None:
        self.rows_move, self.steps_px = True, np.zeros(2)

    def with_rows_moved(self, scan: Scan, rows: Rows, pool: WorkerPool) -> Scan:
        pixel, pulls = scan.pixel_size, Pulls.of(scan, pool, _FRAMES_A_ROW * len(rows))
        now = scan.instrument.value("row_offsets") / pixel
        offsets, error = pulls.row_offsets(rows, now)
        self.steps_px = offsets - now + _MOMENTUM * self.steps_px
        self.rows_move = bool(self.steps_px.std() > _AT_REST * pulls.resolution_px)
        scan.instrument.measured("row_offsets", (now + self.steps_px) * pixel, error * pixel)
        return moved(scan, self.steps_px[rows.index(own_numbers(scan))], pool)
