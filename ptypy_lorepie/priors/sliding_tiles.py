"""An image as grids of square tiles, and the tiles' DCT."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft


class Canvas:
    """Images, (channel, row, column), with a margin of one tile, from which corners count."""

    def __init__(self, padded: NDArray, side: int) -> None:
        self.images = padded[:, side:-side, side:-side]
        windows = sliding_window_view(padded, (side, side), axis=(1, 2), writeable=True)
        self._tiles = windows.transpose(1, 2, 0, 3, 4)

    @classmethod
    def mirroring(cls, images: NDArray, side: int) -> "Canvas":
        return cls(np.pad(images, [(0, 0), (side, side), (side, side)], "symmetric"), side)

    @classmethod
    def blank(cls, channels: int, shape: tuple[int, ...], side: int) -> "Canvas":
        return cls(np.zeros((channels, shape[0] + 2 * side, shape[1] + 2 * side), np.float32), side)

    def cut(self, corners: NDArray) -> NDArray:
        """(tile, channel, row, column)."""
        return self._tiles[corners[:, 0], corners[:, 1]]

    def add(self, corners: NDArray, tiles: NDArray) -> None:
        """The tiles must not overlap."""
        self._tiles[corners[:, 0], corners[:, 1]] += tiles


def grid(shape: tuple[int, ...], side: int, offset: NDArray) -> NDArray:
    """The corners, on a `Canvas`, of tiles that cover its images once."""
    down, across = (
        np.arange(side - before % side, length + side, side)
        for before, length in zip(offset, shape, strict=True)
    )
    return np.stack(np.meshgrid(down, across, indexing="ij"), axis=-1).reshape(-1, 2)


def dct(tiles: NDArray) -> NDArray:
    forward, backward = _cosines(tiles.shape[-1])
    # On tiles this small, matrix products beat a fast transform.
    return forward @ tiles @ backward


def inverse_dct(terms: NDArray) -> NDArray:
    forward, backward = _cosines(terms.shape[-1])
    return backward @ terms @ forward


@cache
def _cosines(side: int) -> tuple[NDArray, NDArray]:
    matrix = fft.dct(np.eye(side), axis=0, norm="ortho").astype(np.float32)
    return np.ascontiguousarray(matrix), np.ascontiguousarray(matrix.T)
