"""How much two frames look like neighbours in the scan.

Overlapping probes see the same detail, moved by the same amount for every pair of neighbours. So
the cross spectra of true neighbours have a common part, whatever the optics. A pair's likeness is
how much of that part it has.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .measure import SIGNIFICANT

Numbers = NDArray[np.intp]
"""These number the frames in the file."""
Thumbnails = Callable[[Numbers], NDArray[np.float32]]
"""Small images of those frames, (frame, row, column)."""


class Spectra:
    """The whitened, unit spectra of the frames' departures from their mean. Each is read once."""

    def __init__(self, read: Thumbnails, typical: Numbers, count: int) -> None:
        self._read, self.count = read, count
        images = read(typical)
        totals = images.sum(axis=(1, 2))
        ordinary = totals <= 2 * np.quantile(totals, 0.9)
        self._mean = images[ordinary].mean(axis=0)
        spectra = self._transformed(images)
        power = np.mean(np.abs(spectra[ordinary]) ** 2, axis=0)
        self._weights = 1 / np.sqrt(power + 0.01 * (power.mean() or 1))
        # Beside a lone particle, all frames of vacuum depart from the mean in the same way.
        self._usual = self._unit(spectra[ordinary]).mean(axis=0)
        self._known = dict(zip(typical.tolist(), self._whitened(spectra), strict=True))

    def __call__(self, numbers: Numbers) -> NDArray[np.complex64]:
        wanted = numbers.clip(0, self.count - 1).ravel().tolist()
        if new := sorted(set(wanted) - self._known.keys()):
            spectra = self._whitened(self._transformed(self._read(np.array(new))))
            self._known.update(zip(new, spectra, strict=True))
        return np.array([self._known[number] for number in wanted]).reshape(*numbers.shape, -1)

    def _transformed(self, images: NDArray) -> NDArray:
        mean = self._mean
        shares = images.sum(axis=(1, 2), keepdims=True) / (mean.sum() or 1)
        departures = (images - shares * mean) / np.sqrt(mean + 0.05 * (mean.mean() or 1))
        return fft.rfft2(departures).reshape(len(images), -1)

    def _whitened(self, spectra: NDArray) -> NDArray:
        return self._unit(spectra) - self._usual

    def _unit(self, spectra: NDArray) -> NDArray:
        spectra = spectra * self._weights
        return spectra * (1 / np.linalg.norm(spectra, axis=1, keepdims=True).clip(1e-30))


def cross_spectra(spectra: NDArray) -> NDArray:
    """The cross spectrum of each frame and the next along the first axis."""
    return spectra[:-1] * spectra[1:].conj()


def common_part(cross: NDArray) -> NDArray:
    """For each row of pairs, the mean of the other rows, so that it shares none of their noise.

    Terms within two standard errors of zero are damped, as at a low dose most hold only noise.
    """
    rows, columns, _ = cross.shape
    means = cross.mean(axis=1)
    others = (means.sum(axis=0) - means) / (rows - 1)
    power = np.abs(others) ** 2
    noise = np.mean(np.abs(cross) ** 2, axis=(0, 1)) / ((rows - 1) * columns)
    return others * (power / (power + 4 * noise + 1e-30))


def along(cross: NDArray, common: NDArray) -> NDArray:
    return np.einsum("rck,rk->rc", cross, common.conj()).real


def likeness_below(spectra: NDArray) -> NDArray:
    """The likeness of each frame and the one below."""
    cross = cross_spectra(spectra)
    return along(cross, common_part(cross))


def beats(rival: NDArray, given: NDArray) -> bool:
    """Whether one order's likenesses are significantly above another's, and half as large again.

    A lattice makes many orders fit, but none much better than the true one. True neighbours vary
    with the specimen, which is no noise, so the lesser variance is taken. Each pair counts twice.
    """
    error = math.sqrt(2 * min(rival.var(), given.var()) * (1 / rival.size + 1 / given.size))
    level = max(given.mean(), 0)
    return bool(rival.mean() - level > max(SIGNIFICANT * error, level / 2))


class Onward:
    """The likeness of frames that follow each other in the file."""

    def __init__(self, spectra: Spectra, band: Numbers) -> None:
        self._spectra = spectra
        frames = spectra(band)
        self._common = cross_spectra(frames.swapaxes(0, 1)).mean(axis=(0, 1)).conj()
        strangers = frames * np.roll(frames, np.array(band.shape) // 2, (0, 1)).conj()
        self._scatter = float((strangers @ self._common).real.std()) or math.inf

    def __call__(self, numbers: Numbers) -> NDArray:
        """The likeness of each frame and its successor."""
        return (
            cross_spectra(self._spectra(np.array([numbers, numbers + 1])))[0] @ self._common
        ).real

    def excess(self, joined: NDArray, parted: NDArray) -> float:
        """The lead of one mean likeness, in standard errors. It is infinite if a set is empty."""
        if not (joined.size and parted.size):
            return math.inf
        error = self._scatter * math.sqrt(1 / joined.size + 1 / parted.size)
        return float(joined.mean() - parted.mean()) / error
