"""Whether a specimen is thick, by a trial."""

from ...model.instrument import Estimate
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..slices import probe_depth_of_field, sliced, slices_needed
from ..terms.depth import Thickness
from ..terms.surveyed import Evidence
from ..trial import leads
from .rivals import CLEARLY, middle_of, tried

FEWEST_FRAMES = 40
TRIED_DEPTHS = 1.5
"""Of field."""
_WORTH_SLICES = 0.08
"""Of the score, or of what it lacks of 1. Half a depth of field gains up to 5%, and two 14%."""


def shows_depth(scan: Scan, pool: WorkerPool, subpixel: bool) -> bool:
    """`is_thick`, tried once in a run."""
    if scan.instrument.shown("thickness") is None:
        scan.instrument.note_shown("thickness", is_thick(scan, pool, subpixel))
    return bool(scan.instrument.shown("thickness"))


def is_thick(scan: Scan, pool: WorkerPool, subpixel: bool) -> bool:
    """Whether slices do clearly better than one, and either by much or while still too thin."""
    if sum(pool.gather(len(scan.frames))) < FEWEST_FRAMES:
        return False
    split = middle_of(scan, pool, subpixel)
    (middle,) = split.scans
    middle.obj[:] = 1
    middle.instrument = scan.instrument.copy(aberrations=Estimate(None, "given"))
    count, thickness = slices_needed(TRIED_DEPTHS, 1), TRIED_DEPTHS * probe_depth_of_field(scan)
    thin, thick = tried(split), tried(split, lambda each: sliced(each, count, thickness))
    if not (thin and thick):
        return False
    if not leads(thick.validation, thin.validation, CLEARLY):
        return False
    if leads(thick.validation, thin.validation, CLEARLY, _WORTH_SLICES):
        return True
    term = Thickness()
    more, _ = Evidence.of(split.unseen(thick.scans)[0], [term], pool).more(term)
    return bool(more.item() > 0)
