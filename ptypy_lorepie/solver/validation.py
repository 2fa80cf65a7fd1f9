"""How well an object and a probe predict frames that they were not fitted to."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..findings.solver import prediction
from ..model.scan import Scan
from ..parallel.pool import WorkerPool
from .departures import Departures
from .selection import all_centres, by_position

HELD_OUT_SHARE = 0.12
"""More would judge more surely, but an image that is less like the one from all frames."""


@dataclass(frozen=True, eq=False)
class Validation:
    """The correlation between predicted and measured frames that the fit never saw.

    Both are taken as departures from their mean frame, in units of Poisson's deviation. So an empty
    field scores 0, the brightness does not matter, and only frames without noise can score 1.
    """

    sums: NDArray[np.float64]
    """For each held-out frame: predicted x measured, predicted squared, and measured squared."""

    @property
    def frames(self) -> int:
        """The number of held-out frames."""
        return len(self.sums)

    @property
    def score(self) -> float:
        """The correlation."""
        return float(_correlation(self.sums.sum(axis=0)))

    @property
    def standard_error(self) -> float:
        """The score's jackknife error over the frames."""
        return _jackknife_error(self._without_each())

    def lead_over(self, other: "Validation") -> tuple[float, float]:
        """The difference in score on the same frames, and its own, much smaller, standard error."""
        if self.frames != other.frames:
            raise InputError(
                f"One result was scored on {self.frames} frames and the other on {other.frames}. "
                "Score both on the same ones."
            )
        return self.score - other.score, _jackknife_error(
            self._without_each() - other._without_each()
        )

    def _without_each(self) -> NDArray:
        return _correlation(self.sums.sum(axis=0) - self.sums)

    def __str__(self) -> str:
        return prediction(self.frames, self.score, self.standard_error)

    def __repr__(self) -> str:
        return f"Validation({self.score:.4f} +- {self.standard_error:.4f}, {self.frames} frames)"


def _correlation(sums: NDArray) -> NDArray:
    return sums[..., 0] / np.sqrt(np.maximum(sums[..., 1] * sums[..., 2], 1e-300))


def _jackknife_error(estimates: NDArray) -> float:
    """sqrt(n - 1) times the scatter of the n estimates that each leave one out (Tukey, 1958)."""
    return float(np.std(estimates) * (len(estimates) - 1) ** 0.5)


def validate(unseen: Scan, pool: WorkerPool, subpixel: bool = True) -> Validation:
    """Every rank passes its held-out frames, with the estimate to be judged."""
    return Validation(frame_sums(unseen, pool, subpixel)[by_position(all_centres(unseen, pool))])


def frame_sums(unseen: Scan, pool: WorkerPool, subpixel: bool) -> NDArray[np.float64]:
    """`Validation.sums`, for the frames of all ranks in turn."""
    found = Departures(unseen, pool, subpixel)
    measured, predicted = found.measured, found.predicted
    pairs = (predicted, measured), (predicted, predicted), (measured, measured)
    own = np.stack([np.einsum("fyx,fyx->f", *pair, dtype=float) for pair in pairs], axis=1)
    return np.concatenate(pool.gather(own))
