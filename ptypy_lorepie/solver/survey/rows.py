"""The rows of a raster, as far as the positions and their order show them."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...model.scan import Scan
from ...parallel.pool import WorkerPool
from ..selection import all_centres

_FEWEST_ROWS, _SHORTEST_ROW = 6, 4
_OFF_THE_ROW = 0.3
"""Of the usual step."""


@dataclass
class Rows:
    """The same on every rank. A scan that is no raster has none."""

    firsts: NDArray = field(default_factory=lambda: np.zeros(0, np.int64))
    """The number of each row's first frame."""

    @classmethod
    def of(cls, scan: Scan, pool: WorkerPool) -> "Rows":
        numbers = all_numbers(scan, pool)
        order = np.argsort(numbers)
        steps = np.diff(all_centres(scan, pool)[order], axis=0) @ [1, 1j]
        if len(steps) < _FEWEST_ROWS * _SHORTEST_ROW:
            return cls()
        # Doubled angles make a row that runs backward count like the others.
        fast = np.exp(0.5j * np.angle(np.exp(2j * np.angle(steps)).sum()))
        sideways = np.abs((steps / fast).imag) > _OFF_THE_ROW * np.median(np.abs(steps))
        firsts = numbers[order][np.r_[True, sideways]]
        return cls(firsts) if _FEWEST_ROWS <= len(firsts) <= len(steps) / _SHORTEST_ROW else cls()

    def __len__(self) -> int:
        return len(self.firsts)

    def index(self, numbers: NDArray) -> NDArray[np.intp]:
        return np.searchsorted(self.firsts, numbers, "right") - 1

    def slow_axis(self, scan: Scan, pool: WorkerPool) -> NDArray:
        """From the first row to the last, at right angles to them."""
        rows, centres = self.index(all_numbers(scan, pool)), all_centres(scan, pool)
        per_px = np.linalg.lstsq(centres - centres.mean(axis=0), rows - rows.mean(), rcond=None)[0]
        return per_px / (per_px @ per_px) * (len(self) - 1) * scan.pixel_size


def own_numbers(scan: Scan) -> NDArray[np.intp]:
    return np.arange(len(scan.frames)) if scan.numbers is None else scan.numbers


def all_numbers(scan: Scan, pool: WorkerPool) -> NDArray[np.intp]:
    return np.concatenate(pool.gather(own_numbers(scan)))
