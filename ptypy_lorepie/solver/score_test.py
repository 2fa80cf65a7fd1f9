"""Rao's score test: which changes to a model the frames call for, with the object held.

It is cheap, but blind to what the object has absorbed. So it screens, and a trial decides.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..parallel.pool import WorkerPool
from .departures import Departures
from .selection import all_centres, by_position

_LEAST_CURVATURE = 1e-3
"""Of the greatest. A combination of terms with less is not determined, and is left alone."""


@dataclass(frozen=True)
class ScoreTest:
    """The misfit as a parabola in some terms. `free` flags those that may change together."""

    slope: NDArray
    """Downhill."""
    curvature: NDArray
    covariance: NDArray
    """The slope's."""

    def step(self, free: NDArray[np.bool_]) -> NDArray:
        """Newton's."""
        return self._inverse(free) @ self.slope

    def errors(self, free: NDArray[np.bool_]) -> NDArray:
        """The standard error of each term's step."""
        inverse = self._inverse(free)
        return np.sqrt(np.diag(inverse @ self.covariance @ inverse).clip(0))

    def significance(self, terms: NDArray[np.bool_], free: NDArray[np.bool_]) -> float:
        """In standard deviations: how much more the misfit falls if `terms` are free too."""
        wider = free | terms
        gain = self.slope @ (self.step(wider) - self.step(free))
        variance = np.sum(self.errors(wider)[terms] ** 2)
        if not (gain > 0 and variance > 0):
            return 0.0
        return float(np.sqrt(gain * np.diag(self._inverse(wider))[terms].sum() / variance))

    def freed(
        self, groups: Sequence[NDArray[np.bool_]], free: NDArray[np.bool_], significant: float
    ) -> NDArray[np.bool_]:
        """`free`, and one by one, the likeliest first, each group that the frames call for."""
        while True:
            found = [self.significance(group, free) for group in groups]
            if not max(found) > significant:
                return free
            free = free | groups[int(np.argmax(found))]

    def _inverse(self, free: NDArray[np.bool_]) -> NDArray:
        inverse, block = np.zeros_like(self.curvature), np.ix_(free, free)
        inverse[block] = np.linalg.pinv(self.curvature[block], _LEAST_CURVATURE, hermitian=True)
        return inverse


@dataclass(frozen=True)
class Scores:
    """The joint regression of some frames' residuals on several changes. Alike on every rank."""

    test: ScoreTest
    """Its terms are the changes, each divided by its `norms`."""
    norms: NDArray
    slopes: NDArray
    """(frame, term): each frame's share of the test's slope."""
    centres_px: NDArray

    @classmethod
    def of(
        cls, sample: Departures, changes: Iterable[Sequence[NDArray] | NDArray], pool: WorkerPool
    ) -> "Scores":
        """`changes` gives each of this rank's frames its (term, row, column) derivatives."""
        own, weights = [], (sample.deviation / sample.variance**0.5).ravel()
        for frame, change in enumerate(changes):
            residual = sample.measured[frame] - sample.predicted[frame]
            flat = np.array([*change, residual]).reshape(len(change) + 1, -1)
            flat *= weights
            own.append((flat @ flat.T)[:-1])
        centres = all_centres(sample.scan, pool)
        order = by_position(centres)
        rows = np.array([row for part in pool.gather(own) for row in part], float)[order]
        norms = np.sqrt(np.diag(rows.sum(axis=0))) + 1e-30
        curvatures, slopes = rows[..., :-1] / np.outer(norms, norms), rows[..., -1] / norms
        test = ScoreTest(slopes.sum(axis=0), curvatures.sum(axis=0), np.eye(len(norms)))
        # The frames' own scatter gives the noise, in any unit of counts (White, 1980).
        left = slopes - curvatures @ test.step(np.ones(len(norms), bool))
        return cls(
            ScoreTest(test.slope, test.curvature, left.T @ left), norms, slopes, centres[order]
        )

    def amount(self, term: int) -> tuple[float, float, float]:
        """How much of a change the frames hold, its standard error, and its significance."""
        own, everything = np.arange(len(self.norms)) == term, np.ones(len(self.norms), bool)
        step, error = self.test.step(everything)[term], self.test.errors(everything)[term]
        norm = self.norms[term]
        return float(step / norm), float(error / norm), self.test.significance(own, ~own)
