"""What calibration learns from small reconstructions, which a higher layer runs for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from numpy.typing import NDArray

from ..model.geometry import Geometry
from ..solver.trial import leads
from ..solver.validation import Validation
from .measure import SIGNIFICANT

_CLEAR_LEAD = 3.75  # Empirical. On the usual 70 frames, Student's t makes it four standard errors.


@dataclass(frozen=True, eq=False)
class Trial:
    prediction: Validation
    phase: NDArray
    scanned: NDArray
    """Which pixels of `phase` are well lit."""
    places: NDArray
    """(frame, 2), in the scan's own axes."""
    phase_under_probe: NDArray
    """For each frame, the phase weighted by the probe's intensity."""
    dark_field: NDArray
    """The share of the measured counts that lies outside the disc."""

    @property
    def predicts(self) -> bool:
        """Whether it does clearly better than an empty field."""
        return self.prediction.score > SIGNIFICANT * self.prediction.standard_error

    def beats(self, other: "Trial") -> bool:
        return leads(self.prediction, other.prediction, _CLEAR_LEAD)


Trials = Callable[[Sequence[Geometry]], list[Trial | None]]
"""Reconstructs the same frames under each geometry. None stands for a trial that failed."""
