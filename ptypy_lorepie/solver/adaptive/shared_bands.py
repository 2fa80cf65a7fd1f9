"""The rows of an object, shared among ranks and their threads."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ...parallel.pool import WorkerPool
from ...priors.bands import Bands, Item, Outcome, cuts


class SharedBands(Bands):
    """Each rank owns one band, or none if ranks outnumber strips. Arrays must be contiguous."""

    def __init__(self, pool: WorkerPool) -> None:
        self._pool, self.threads = pool, pool.workers

    def own(self, rows: int) -> slice:
        return _bands(rows, self._pool.size)[self._pool.rank]

    def map(self, task: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
        return self._pool.map(task, items)

    def sum(self, array: NDArray) -> NDArray:
        return self._pool.sum(array)

    def gather(self, item: Item) -> list[Item]:
        return self._pool.gather(item)

    def sum_own_rows(self, images: NDArray) -> NDArray:
        """Over the ranks, in place. It sends half of what `sum` does."""
        for plane in _planes(images):
            self._pool.sum_part(plane, cuts(len(plane), self._pool.size))
        return images

    def fetch(self, images: NDArray, reach: int | None = None) -> NDArray:
        planes, rows = _planes(images), images.shape[-2]
        if reach is None:
            for plane in planes:
                self._pool.share_parts(plane, cuts(rows, self._pool.size))
            return images

        def near(band: slice, to: slice) -> slice:
            first, last = max(band.start, to.start - reach), min(band.stop, to.stop + reach)
            return slice(first, max(first, last))

        own = self.own(rows)
        others = self._others(rows) if own.stop > own.start else []
        self._pool.exchange(
            [(rank, plane[near(own, band)]) for rank, band in others for plane in planes],
            [(rank, plane[near(band, own)]) for rank, band in others for plane in planes],
        )
        return images

    def to_columns(self, spectra: NDArray, rows: int) -> tuple[NDArray, slice]:
        mine = self.own(spectra.shape[2])
        if self._pool.size == 1:
            return spectra, mine
        turned = np.empty((rows, spectra.shape[1], mine.stop - mine.start), spectra.dtype)
        turned[self.own(rows)] = spectra[..., mine]
        self._pool.exchange(
            [(rank, spectra[..., some].copy()) for rank, some in self._others(spectra.shape[2])],
            [(rank, turned[band]) for rank, band in self._others(rows)],
        )
        return turned, mine

    def to_rows(self, spectra: NDArray, rows_before: NDArray) -> None:
        if self._pool.size == 1:
            return
        rows, columns = len(spectra), rows_before.shape[2]
        blocks = [(rank, rows_before[..., some]) for rank, some in self._others(columns)]
        received = [(rank, np.empty(block.shape, block.dtype)) for rank, block in blocks]
        self._pool.exchange([(rank, spectra[band]) for rank, band in self._others(rows)], received)
        rows_before[..., self.own(columns)] = spectra[self.own(rows)]
        for (_, block), (_, values) in zip(blocks, received, strict=True):
            block[:] = values

    def _others(self, length: int) -> list[tuple[int, slice]]:
        """The other ranks that have a band, with it."""
        bands = enumerate(_bands(length, self._pool.size))
        return [(n, band) for n, band in bands if n != self._pool.rank and band.stop > band.start]


@lru_cache(maxsize=16)
def _bands(length: int, ranks: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise(cuts(length, ranks))]


def _planes(images: NDArray) -> list[NDArray]:
    return [images[index] for index in np.ndindex(images.shape[:-2])]
