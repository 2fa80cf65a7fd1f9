"""What calibration learns from small reconstructions, which a higher layer runs for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

from ..model.geometry import Geometry
from .measure import SIGNIFICANT

_CLEAR_LEAD = 4.0  # Empirical, in standard errors.


class Prediction(Protocol):
    """How well a reconstruction predicts frames that it has not seen."""

    @property
    def score(self) -> float: ...

    @property
    def standard_error(self) -> float: ...

    def lead_over(self, other: Any) -> tuple[float, float]: ...


@dataclass(frozen=True, eq=False)
class Trial:
    prediction: Prediction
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
        lead, error = self.prediction.lead_over(other.prediction)
        return lead > _CLEAR_LEAD * error


Trials = Callable[[Sequence[Geometry]], list[Trial | None]]
"""Reconstructs the same frames under each geometry. None stands for a trial that failed."""
