"""Short trials of a scan against a changed one, on a part of its frames."""

from collections.abc import Callable

from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..adaptive.method import Adaptive
from ..adaptive.parts import Parts
from ..selection import cropped
from ..trial import Outcome, Split, Variant, trial

CLEARLY = 3.0
"""In standard errors."""
_FRAMES, _SWEEPS, _ONE_HELD_OUT_IN = 256, 5, 5


def middle_of(scan: Scan, pool: WorkerPool, subpixel: bool) -> Split:
    split = Split.of_middle([scan], pool, _FRAMES, _ONE_HELD_OUT_IN, subpixel=subpixel)
    split.scans = cropped(split.scans, pool)
    return split.evenly_shared()


def tried(
    split: Split, change: Callable[[Scan], Scan] = lambda scan: scan, sweeps: int = _SWEEPS
) -> Outcome | None:
    # The positivity prior would put in a sign.
    method = Adaptive(subpixel=split.subpixel, hold_out=False, parts=Parts(positivity=False))
    return trial(split, Variant(method.sweep, sweeps, lambda scans: [change(*scans)]))
