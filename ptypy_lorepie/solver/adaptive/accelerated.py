"""The object step's hottest loops: compiled where they can be, and in NumPy otherwise."""

from functools import partial
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from ...model.fallback import loading, with_fallback
from ...priors.sliding_tiles import Shrinkage, Tiles


def _tiles() -> ModuleType:
    with loading():
        from ..compiled import tiles
    return tiles


class CompiledTiles(Tiles):
    def levels(self, image: NDArray, corners: NDArray, side: int) -> NDArray:
        job = np.ascontiguousarray(image, np.float32), corners, side
        return with_fallback(lambda: _tiles().levels(*job), partial(super().levels, *job))

    def terms(self, images: NDArray, corners: NDArray, scales: NDArray, side: int) -> NDArray:
        job = np.ascontiguousarray(images, np.float32), corners, scales, side
        return with_fallback(lambda: _tiles().terms(*job), partial(super().terms, *job))

    def add_shrunk(
        self, job: Shrinkage, corners: NDArray, variances: NDArray, sums: NDArray, first_row: int
    ) -> NDArray:
        work = job, corners, variances, sums, first_row
        return with_fallback(lambda: _tiles().add_shrunk(*work), partial(super().add_shrunk, *work))
