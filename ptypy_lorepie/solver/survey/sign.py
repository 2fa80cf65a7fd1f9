"""The sign of a thick specimen's phase.

Columns that advance the phase focus the beam, and their negative would spread it. So with slices
the image and its twin no longer give the same frames.
"""

from ...model.coherence import with_modes_merged
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..regridding import twin
from ..slices import as_columns
from ..trial import leads
from .rivals import CLEARLY, middle_of, tried

_LEAST_GAIN = 0.003
"""The twins of a weak specimen differ so little that rounding could give one a clear lead."""


def with_sign(scan: Scan, pool: WorkerPool, subpixel: bool) -> Scan | None:
    """The twin, if it is clearly better and may be taken.

    The term "sign" notes which is: 1 for the one that the run began with, -1, or 0 for neither.
    """
    # A coherent probe tells them apart too, and is what a run that is given no modes has.
    split = middle_of(as_columns(with_modes_merged(scan)), pool, subpixel)
    outcomes = tried(split), tried(split, lambda each: twin(each, pool))
    own, other = (each.validation if each else None for each in outcomes)
    sign = leads(own, other, CLEARLY, _LEAST_GAIN) - leads(other, own, CLEARLY, _LEAST_GAIN)
    if sign < 0 and is_sign_held(scan):
        scan.instrument.note_shown("sign", sign)
        sign = 0
    scan.instrument.measured("sign", sign)
    return twin(as_columns(scan), pool) if sign < 0 else None


def is_sign_held(scan: Scan) -> bool:
    """A rotation, a defocus or a probe that the user gave picks one of the two."""
    instrument = scan.instrument
    origins = (instrument.geometry.origins.get(name) for name in ("rotation", "defocus"))
    is_given = instrument.is_given("probe") or instrument.is_given("rotation")
    return is_given or set(origins) != {"measured"}
