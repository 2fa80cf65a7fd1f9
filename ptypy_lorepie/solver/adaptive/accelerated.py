"""The object step's hottest loops: compiled where they can be, and in NumPy otherwise."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...model.fallback import loading, with_fallback
from ...priors.convolution import Convolution, padded_shape
from ...priors.phase import phasor
from ...priors.sliding_tiles import Shrinkage, Tiles

_SHORTEST = 32
"""Two of the widest vectors."""


def _fastest(module: str, plain: Callable[..., Any], *arguments: Any, fits: bool = True) -> Any:
    """Call the compiled function of the same name as `plain`, if the arguments suit it."""
    if not fits:
        return plain(*arguments)
    name = plain.__name__.lstrip("_")
    return with_fallback(lambda: _kernel(module, name)(*arguments), lambda: plain(*arguments))


@cache
def _kernel(module: str, name: str) -> Any:
    with loading():
        return getattr(import_module(f"...compiled.{module}", __name__), name)


class CompiledTiles(Tiles):
    def levels(self, image: NDArray, corners: NDArray, side: int) -> NDArray:
        return _fastest("tiles", super().levels, image, corners, side)

    def terms(self, images: NDArray, corners: NDArray, scales: NDArray, side: int) -> NDArray:
        return _fastest("tiles", super().terms, images, corners, scales, side)

    def add_shrunk(
        self, job: Shrinkage, corners: NDArray, variances: NDArray, sums: NDArray, first_row: int
    ) -> NDArray:
        return _fastest("tiles", super().add_shrunk, job, corners, variances, sums, first_row)


class CompiledConvolution(Convolution):
    def transform_rows(self, images: NDArray, length: int, spectra: NDArray) -> None:
        fits = _fits(spectra, length, images.shape[2]) and _has_float_rows(images)
        _fastest("convolution", super().transform_rows, images, length, spectra, fits=fits)

    def filter_columns(self, spectra: NDArray, gains: NDArray) -> None:
        fits = _fits(spectra, gains.shape[1], spectra.shape[1]) and _has_float_rows(gains)
        _fastest("convolution", super().filter_columns, spectra, gains, fits=fits)

    def restore_rows(self, spectra: NDArray, length: int, columns: int) -> NDArray:
        fits = _fits(spectra, length, columns)
        return _fastest("convolution", super().restore_rows, spectra, length, columns, fits=fits)


def polar(amplitude: NDArray, phase: NDArray, wave: NDArray) -> NDArray:
    """Fill the contiguous, single-precision `wave` with amplitude exp(i phase)."""
    parts = (np.ascontiguousarray(each, np.float32) for each in (amplitude, phase))
    _fastest("iterates", _to_wave, *parts, wave, fits=wave.size >= _SHORTEST)
    return wave


def _to_wave(amplitude: NDArray, phase: NDArray, wave: NDArray) -> None:
    np.multiply(phasor(phase), amplitude, wave)


def _fits(spectra: NDArray, length: int, samples: int) -> bool:
    suits = _SHORTEST <= samples <= length and padded_shape((length,)) == (length,)
    return suits and spectra.dtype == np.complex64


def _has_float_rows(array: NDArray) -> bool:
    return array.dtype == np.float32 and array.strides[-1] == array.itemsize
