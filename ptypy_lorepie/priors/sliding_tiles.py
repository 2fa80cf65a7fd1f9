"""An image as a grid of square tiles, and the tiles' DCT."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft


class Grid:
    """Tiles of `side` pixels whose first corner lies `offset` before the image's.

    Tiles in which `light` is nowhere above zero are left out.
    """

    def __init__(self, light: NDArray, side: int, offset: NDArray) -> None:
        self._shape, self._side = light.shape, side
        self._margins = [
            (int(before), int(-(before + length) % side))
            for before, length in zip(offset, light.shape, strict=True)
        ]
        self._lit = self._view(self._padded(light[None])).any(axis=(2, 3, 4))

    def cut(self, images: NDArray) -> NDArray:
        """From (channel, row, column) to (tile, channel, row, column), mirrored at the edges."""
        return self._view(self._padded(images))[self._lit]

    def paste(self, tiles: NDArray) -> NDArray:
        """The inverse of `cut`, with zeros for the tiles left out."""
        rows, columns = (count * self._side for count in self._lit.shape)
        images = np.zeros((tiles.shape[1], rows, columns), tiles.dtype)
        self._view(images)[self._lit] = tiles
        (top, _), (left, _) = self._margins
        return images[:, top : top + self._shape[0], left : left + self._shape[1]]

    def _padded(self, images: NDArray) -> NDArray:
        return np.pad(images, [(0, 0), *self._margins], "symmetric")

    def _view(self, images: NDArray) -> NDArray:
        channels, rows, _ = images.shape
        split = images.reshape(channels, rows // self._side, self._side, -1, self._side)
        return split.transpose(1, 3, 0, 2, 4)


def dct(tiles: NDArray) -> NDArray:
    return _both_sides(_cosines(tiles.shape[-1]), tiles)


def inverse_dct(terms: NDArray) -> NDArray:
    return _both_sides(np.ascontiguousarray(_cosines(terms.shape[-1]).T), terms)


def _both_sides(matrix: NDArray, tiles: NDArray) -> NDArray:
    # On tiles this small, matrix products beat a fast transform.
    return matrix @ tiles @ np.ascontiguousarray(matrix.T)


@cache
def _cosines(side: int) -> NDArray[np.float32]:
    return np.ascontiguousarray(fft.dct(np.eye(side), axis=0, norm="ortho"), np.float32)
