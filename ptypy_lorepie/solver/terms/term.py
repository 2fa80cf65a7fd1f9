"""What a row of the table of terms is. docs/development.md says how to add one."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from ...model.instrument import Estimate, Instrument
from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..departures import Departures
from ..noise_model import NoiseModel
from ..score_test import Scores

SAMPLE_FRAMES = 128
"""So many from the middle of a scan show the instrument."""


@dataclass(frozen=True)
class Look:
    """What a term is fitted from. Every rank has one, and makes the same calls."""

    scan: Scan
    noise: NoiseModel
    fitted: NDArray
    """Flags for the frames of all ranks, less the held-out ones."""
    corners: NDArray
    """Those of a few of the fitted frames, drawn at random."""
    probes: Sequence[NDArray]
    """The probe's copies, to all of which a change must be made. Empty if the probe is held."""
    pool: WorkerPool


class Term:
    name: str
    """Its key in `Instrument.terms`."""
    setting = ""
    """The setting that gives it, or turns it off."""
    off: Any = None
    """Its value where it is turned off."""
    when: Collection[int | str] = ()
    """The moments of `schedule` at which it is fitted. A number must be that of a refresh."""

    def given(self, settings: Mapping[str, Any], binning: int) -> Estimate | None:
        value = settings.get(self.setting)
        if value is None or value is True or isinstance(value, str):
            return None
        return Estimate(self.off if value is False else value, "given")

    def is_open(self, scan: Scan) -> bool:
        """Whether it is to be fitted to this scan."""
        return not scan.instrument.is_given(self.name)

    def fit(self, look: Look) -> None:
        """Put it in the scan's instrument, by an estimator of its own."""

    def rebinned(self, estimate: Estimate, factor: float) -> Estimate:
        """For frames whose pixels are so many times as wide."""
        return estimate

    def report(self, instrument: Instrument, noise: NoiseModel) -> dict[str, float]:
        """Its entries in a result's report."""
        return {}


class Screened(Term):
    """A number that the joint score test fits, and keeps where the frames call for it."""

    off = 0.0
    nudge = 1.0
    """An amount that changes the frames a little, for a finite difference."""
    significant = 5.0
    """In standard errors."""
    fewest_frames = 16
    most_frames: int | None = None
    changes_count = 1
    """The first change is the term's own. Any others are what must not be taken for it."""

    def applied(self, scan: Scan, amount: float) -> Scan:
        """The scan with so much more of the term."""
        more = Estimate(scan.instrument.value(self.name, self.off) + amount, "assumed")
        return replace(scan, instrument=scan.instrument.copy(**{self.name: more}))

    def changes(self, sample: Departures) -> Iterable[NDArray]:
        """For each of this rank's frames, the derivatives of its predicted departure."""
        return sample.derivative(self.applied(sample.scan, self.nudge), self.nudge)[:, None]

    def estimate(self, scan: Scan, scores: Scores, first: int) -> Estimate | None:
        """`first` is where its changes begin among those of `scores`."""
        amount, error, significance = scores.amount(first)
        if not significance > self.significant:
            return None
        return Estimate(scan.instrument.value(self.name, self.off) + amount, "measured", error)

    def report(self, instrument: Instrument, noise: NoiseModel) -> dict[str, float]:
        return {self.name: instrument.value(self.name)} if self.name in instrument.terms else {}
