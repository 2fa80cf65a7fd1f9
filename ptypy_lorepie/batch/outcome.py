"""What became of one scan of a batch."""

from dataclasses import dataclass
from typing import Literal

from ..findings import Finding

Status = Literal["sound", "unsound", "refused"]


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """One scan of a batch. Lengths are in metres, and a figure is None where there is none."""

    name: str
    """That of its files, such as results/NAME.ptyr."""
    data: str
    """The scan's own file or folder."""
    status: Status
    """One of "sound", "unsound" and "refused". An empty field is unsound, with no result."""
    recorded: float
    """When its file was last changed, in seconds since 1970."""
    findings: tuple[Finding, ...] = ()
    """Its warnings and faults, or why it was refused."""
    score: float | None = None
    """The validation score."""
    resolution: float | None = None
    """That of the unfiltered phase."""
    resolution_error: float | None = None
    """Its standard error."""
    defocus: float | None = None
    """Positive for underfocus. None if the scan does not show it."""
    drift: float | None = None
    """How far the specimen moved during the scan, steadily or in a jump."""
    thickness: float | None = None
    """None for one slice."""
    counts: float | None = None
    """In the mean frame."""
    energy_ev: float | None = None
    """That of the beam."""
    pixel_size: float | None = None
    """That of its micrographs. None if it has no result."""
    seconds: float = 0.0
    """How long it took."""
