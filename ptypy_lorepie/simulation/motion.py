"""How far the probe strays from its raster."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_MOST_DEVIATIONS = 6


@dataclass(frozen=True)
class Motion:
    """Lengths are in metres, and pairs are (y, x) in the detector's axes."""

    drift: tuple[float, float] = (0.0, 0.0)
    """From the first frame to the last."""
    jump: tuple[float, float] = (0.0, 0.0)
    jump_at: float = 0.5
    """The share of the frames that come before the jump."""
    row_offsets: float = 0.0
    position_errors: float = 0.0

    @property
    def reach(self) -> float:
        """A bound on the moves, known before any is drawn."""
        random = _MOST_DEVIATIONS * math.hypot(self.row_offsets, self.position_errors)
        return math.hypot(*self.drift) + math.hypot(*self.jump) + random

    def moves(self, scan_shape: tuple[int, int], seed: int) -> NDArray[np.float64]:
        """Each probe's true place less its nominal one, as (slow, fast, 2)."""
        count = math.prod(scan_shape)
        order = np.arange(count).reshape(*scan_shape, 1)
        # A stream for each flaw keeps its draws the same whichever others are on.
        rows = np.random.default_rng([seed, 0, 1]).standard_normal((scan_shape[0], 1, 2))
        frames = np.random.default_rng([seed, 0, 2]).standard_normal((*scan_shape, 2))
        return (
            order / max(count - 1, 1) * np.array(self.drift)
            + (order >= round(self.jump_at * count)) * np.array(self.jump)
            + self.row_offsets * rows
            + self.position_errors * frames
        )
