"""The frames that an adaptive run leaves out at first, to be judged by them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..validation import choose_held_out, own_part

CLOSING_SWEEPS = 6
"""With all frames. They change the image by a third of its noise, of which 6 steps leave little."""


@dataclass
class HoldOut:
    """Of one scan. The same on every rank."""

    flags: NDArray
    """For the frames of all ranks in turn. None is set once the run has taken them in."""
    sums: NDArray = field(default_factory=lambda: np.zeros((0, 3)))
    """Those of the `Validation` at that moment."""

    @classmethod
    def of(cls, scan: Scan, pool: WorkerPool, seed: int) -> "HoldOut":
        return cls(choose_held_out(scan, pool, seed))

    def own(self, scan: Scan, pool: WorkerPool) -> NDArray[np.bool_]:
        return own_part(self.flags, scan, pool)


def holding_out(hold_outs: Sequence[HoldOut]) -> bool:
    return any(each.flags.any() for each in hold_outs)
