"""An orthonormal wavelet pyramid for images of any shape, whose first term is the constant."""

import math

import numpy as np
import pywt
from numpy.typing import NDArray

_MODE = "periodization"


def is_orthogonal(name: str) -> bool:
    # The discrete Meyer filter is flagged as orthogonal, but only approximates it.
    return (
        name != "dmey" and name in pywt.wavelist(kind="discrete") and pywt.Wavelet(name).orthogonal
    )


def forward(image: NDArray, name: str) -> NDArray:
    terms = image.copy()
    for rows, columns in _levels(image.shape):
        terms[:rows, :columns] = _split(_split(terms[:rows, :columns], name).T, name).T
    return terms


def inverse(terms: NDArray, name: str) -> NDArray:
    image = terms.copy()
    for rows, columns in reversed(_levels(terms.shape)):
        image[:rows, :columns] = _join(_join(image[:rows, :columns].T, name).T, name)
    return image


def _levels(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    depth = max(shape).bit_length() - 1
    return [(max(shape[0] >> level, 1), max(shape[1] >> level, 1)) for level in range(depth)]


def _split(block: NDArray, name: str) -> NDArray:
    """One level along the last axis: approximation, then detail."""
    length = block.shape[-1]
    if length == 1:
        return block
    if length % 2 == 0:
        return np.hstack(pywt.dwt(block, name, _MODE))
    # Padding would add terms and break orthogonality. The odd sample is instead rotated out as
    # one more detail, by the rotation that keeps a constant row constant.
    even, ratio = block[:, :-1], math.sqrt(length / (length - 1))
    even_mean = even.mean(1, keepdims=True)
    rotated = even - even_mean + ratio * block.mean(1, keepdims=True)
    return np.hstack([_split(rotated, name), (block[:, -1:] - even_mean) / ratio])


def _join(block: NDArray, name: str) -> NDArray:
    length = block.shape[-1]
    if length == 1:
        return block
    if length % 2 == 0:
        return pywt.idwt(*np.hsplit(block, 2), name, _MODE)
    rotated, ratio = _join(block[:, :-1], name), math.sqrt(length / (length - 1))
    rotated_mean, excess = rotated.mean(1, keepdims=True), block[:, -1:] * ratio
    even_mean = rotated_mean / ratio - excess / length
    return np.hstack([rotated - rotated_mean + even_mean, even_mean + excess])
