"""Filters on real images by FFT: along the rows of each band, then down bands of columns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .bands import ALONE, Bands, Shape, pieces

_LENGTH_MULTIPLE = 16


def padded_shape(shape: Shape) -> Shape:
    """Round up to a shape that the compiled FFT takes."""
    counts = (-(-side // _LENGTH_MULTIPLE) for side in shape)
    return tuple(_LENGTH_MULTIPLE * fft.next_fast_len(count, real=True) for count in counts)


@dataclass(frozen=True)
class Convolution:
    """The solver has the three transforms in compiled form."""

    bands: Bands = ALONE

    def __call__(
        self,
        source: Callable[[slice], NDArray],
        gains: NDArray,
        sink: Callable[[slice, NDArray], object],
        shape: Shape,
        padded: Shape,
    ) -> None:
        """Filter the images whose rows `source` gives, and hand the outcome's rows to `sink`.

        `gains` is (channel, row, column), on the frequencies of a real FFT of shape `padded`.
        """
        bands, (rows, columns), own = self.bands, shape, self.bands.own(shape[0])
        kind = np.result_type(gains, np.complex64)
        spectra = np.empty((own.stop - own.start, len(gains), gains.shape[2]), kind)

        def part(band: slice) -> NDArray:
            return spectra[band.start - own.start : band.stop - own.start].swapaxes(0, 1)

        def down(some: slice) -> None:
            self.filter_columns(turned[..., some].swapaxes(0, 1), gains[..., mine][..., some])

        bands.each(lambda band: self.transform_rows(source(band), padded[1], part(band)), shape)
        turned, mine = bands.to_columns(spectra, rows)
        bands.map(down, pieces(slice(0, turned.shape[2]), 2 * rows))
        bands.to_rows(turned, spectra)
        bands.each(
            lambda band: sink(band, self.restore_rows(part(band), padded[1], columns)), shape
        )

    def transform_rows(self, images: NDArray, length: int, spectra: NDArray) -> None:
        spectra[:] = fft.rfft(images, length)

    def filter_columns(self, spectra: NDArray, gains: NDArray) -> None:
        terms = fft.fft(spectra, gains.shape[1], axis=1)
        terms *= gains
        spectra[:] = fft.ifft(terms, axis=1, overwrite_x=True)[:, : spectra.shape[1]]

    def restore_rows(self, spectra: NDArray, length: int, columns: int) -> NDArray:
        return fft.irfft(spectra, length)[..., :columns]
