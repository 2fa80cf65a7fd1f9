"""How the frames pull on their positions, and what that shows of rows astray and random errors.

The pulls of a row are pooled before anything is shrunk. What the model misses pulls too, in a
pattern that follows the specimen. That is smooth over the scan, so only what differs between
neighbours counts as evidence.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..aperture import resolution_px
from ..positions import pulls_on_positions
from ..selection import flags_of, own_part
from .rows import Rows, all_numbers

_HARMLESS_ROWS, _HARMLESS_SCATTER = 0.03, 0.1
"""In widths of the focused probe. Frames that were centred one by one scatter by about half."""
_CLEAR_EXCESS = 4.0
"""Of a variance over that which noise gives. The model's flaws alone give up to three."""


@dataclass(frozen=True)
class Pulls:
    """Of some frames, in scan order. The same on every rank."""

    numbers: NDArray
    gradients: NDArray
    curvatures: NDArray
    resolution_px: float

    @classmethod
    def of(cls, scan: Scan, pool: WorkerPool, most: int) -> "Pulls":
        order = np.argsort(all_numbers(scan, pool))
        chosen = flags_of(np.random.default_rng(0).permutation(order)[:most], len(order))
        some = scan.subset(own_part(chosen, scan, pool))
        numbers = all_numbers(scan, pool)[chosen]
        found = [np.concatenate(pool.gather(each)) for each in pulls_on_positions(some, pool)[:2]]
        order = np.argsort(numbers)
        return cls(numbers[order], found[0][order], found[1][order], resolution_px(scan))

    @property
    def _stiffness(self) -> float:
        return float(np.trace(self.curvatures.mean(axis=0)) / 2) or np.inf

    def show_scatter(self, dispersion: float) -> bool:
        """Whether neighbouring frames disagree by far more than the counts' noise explains."""
        moves = self.gradients / self._stiffness
        variance, noise = np.mean(np.diff(moves, axis=0) ** 2) / 2, dispersion / 4 / self._stiffness
        is_harmful = variance - noise > (_HARMLESS_SCATTER * self.resolution_px) ** 2
        return bool(is_harmful and variance > _CLEAR_EXCESS * noise)

    def show_rows(self, rows: Rows, most: bool = False) -> bool:
        """Whether neighbouring rows, or `most`, disagree far more than the frames of a row do."""
        gradients, _, counts, scatter = self._by_row(rows)
        seen = counts > 0
        means = gradients[seen] / counts[seen, None]
        squares, noise = (
            np.mean(np.diff(means, axis=0) ** 2, axis=1),
            np.mean(scatter / counts[seen]),
        )
        variance = (np.median(squares) / np.log(2) if most else squares.mean()) / 2
        is_harmful = variance - noise > (_HARMLESS_ROWS * self.resolution_px * self._stiffness) ** 2
        return bool(is_harmful and variance > _CLEAR_EXCESS * noise)

    def row_offsets(self, rows: Rows, now_px: NDArray) -> tuple[NDArray, float]:
        """Newton's step from `now_px`, shrunk by the share that is noise, and its error."""
        gradients, curvatures, counts, scatter = self._by_row(rows)
        noise = scatter / self._stiffness
        estimates = gradients + np.einsum("rab,rb->ra", curvatures, now_px)
        spread = (np.sum(estimates**2) - 2 * scatter * counts.sum()) / np.sum(curvatures**2)
        if not spread > 0:
            return np.zeros_like(now_px), 0.0
        damped = curvatures + noise / spread * np.eye(2)
        offsets = np.linalg.solve(damped, estimates[..., None])[..., 0]
        error = (noise * np.trace(np.linalg.inv(damped).mean(axis=0)) / 2) ** 0.5
        return offsets - offsets.mean(axis=0), float(error)

    def _by_row(self, rows: Rows) -> tuple[NDArray, NDArray, NDArray, float]:
        """Each row's gradient, curvature and frames, and a gradient's variance within its row."""
        index = rows.index(self.numbers)
        counts = np.bincount(index, minlength=len(rows))
        gradients, curvatures = np.zeros((len(rows), 2)), np.zeros((len(rows), 2, 2))
        np.add.at(gradients, index, self.gradients)
        np.add.at(curvatures, index, self.curvatures)
        within = self.gradients - gradients[index] / counts[index, None]
        freedom = 2 * max(len(index) - int(np.count_nonzero(counts)), 1)
        return gradients, curvatures, counts, float(np.sum(within**2) / freedom)
