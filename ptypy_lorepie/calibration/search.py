"""A first guess of the parallax, from a search over every defocus, rotation and handedness.

A frequency q of the specimen draws fringes of frequency `matrix.T @ q` across the disc. The
search adds up the power that the frames hold at those fringes.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .parallax import Parallax
from .significance import FEWEST_FREQUENCIES
from .spectrum import Spectrum

# All empirical.
_SMALLEST_DEFOCUS = 0.7  # A Fresnel number. Nearer to focus the centre of mass takes over.
_OVERLAPPING_DEFOCUS = 0.55  # In steps. The probe is twice as wide as its Fresnel number.
_LEAST_CHI, _BEST_CHI, _MOST_CHI = 0.05, 0.4, 2  # In units of pi: the first two lobes of sin(chi).
_FREQUENCIES_PER_TRIAL = 1200
_SEEDS = 3


class Fringes:
    """The power of every fringe in every row of a spectrum, above the mean over rows."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum
        cells = spectrum.field.cells - spectrum.field.cells.min(0)
        self.side = fft.next_fast_len(int(1.7 * (cells.max() + 1)))
        self.power = np.empty((len(spectrum.table), self.side, self.side), np.float32)
        rows, columns = cells.max(0) + 1

        def fill(first: int) -> None:
            some = spectrum.table[first : first + 128]
            discs = np.zeros((len(some), rows, columns), np.complex64)
            discs[:, cells[:, 0], cells[:, 1]] = some
            waves = fft.ifft(fft.ifft(discs, self.side, 1), self.side, 2, overwrite_x=True)
            self.power[first : first + 128] = fft.fftshift(np.abs(waves) ** 2, axes=(1, 2))

        spectrum.pool.map(fill, range(0, len(self.power), 128))
        self.power /= self.power.mean(0) + 1e-30
        self.power -= 1
        self.power[:, [0, -1], :] = self.power[:, :, [0, -1]] = 0

    def strongest(self, defocus: float) -> NDArray[np.intp]:
        """The frequencies that a probe with this defocus transfers best."""
        radii = self.spectrum.radii
        chi = defocus * radii**2
        visible = (chi > _LEAST_CHI) & (2 * defocus * radii * self.spectrum.field.pixel < 1)
        band = np.flatnonzero(visible & (chi < _MOST_CHI))
        return band[np.argsort(np.abs(chi[band] - _BEST_CHI))[:_FREQUENCIES_PER_TRIAL]]

    def score(self, matrices: NDArray, chosen: NDArray[np.intp]) -> NDArray:
        """For each (2, 2) trial, the power at its fringes, in standard deviations of noise."""
        return self.at(matrices, chosen).sum(1) / math.sqrt(len(chosen))

    def at(self, matrices: NDArray, chosen: NDArray[np.intp]) -> NDArray:
        """(trial, frequency): the power at the fringe that each would draw."""
        trials = (matrices * self.side * self.spectrum.field.pixel).astype(np.float32)
        # With the trials innermost, each row's power is searched while it is in the cache.
        fringes = self.spectrum.frequencies[chosen] @ trials.transpose(2, 1, 0)
        fringes += self.side // 2 + 0.5
        y, x = fringes.clip(0, self.side - 1, out=fringes).astype(np.int32)
        return self.power.take(
            y * self.side + x + self.spectrum.rows[chosen, None] * self.side**2
        ).T


def search_parallax(spectrum: Spectrum, largest_defocus: float) -> Parallax | None:
    """The likeliest geometry among those whose neighbouring shadows overlap."""
    fringes = Fringes(spectrum)

    def best_turn(trial: tuple[float, float]) -> tuple[float, NDArray, NDArray[np.intp]] | None:
        defocus, spacing = trial
        chosen = fringes.strongest(defocus)
        if len(chosen) < FEWEST_FREQUENCIES:
            return None
        trials = defocus * orientations(spacing)
        scores = fringes.score(trials, chosen)
        return scores.max(), trials[scores.argmax()], chosen

    found = spectrum.pool.map(best_turn, trial_defoci(spectrum, largest_defocus))
    seeds = sorted(filter(None, found), key=lambda seed: -seed[0])
    ends = spectrum.pool.map(lambda seed: _random_search(fringes, *seed), seeds[:_SEEDS])
    return Parallax.from_matrix(max(ends, key=lambda end: end[0])[1]) if ends else None


def trial_defoci(spectrum: Spectrum, largest: float) -> Iterator[tuple[float, float]]:
    """Each with the relative spacing that its fringes call for, in defocus and in rotation."""
    defocus = max(_SMALLEST_DEFOCUS, _OVERLAPPING_DEFOCUS * spectrum.step)
    while defocus < largest:
        spacing = min(0.15, 0.25 / math.sqrt(defocus))
        yield defocus, spacing
        defocus *= 1 + spacing


def orientations(spacing: float) -> NDArray:
    angles = np.linspace(0, 2 * np.pi, math.ceil(2 * np.pi / spacing), endpoint=False)
    cos, sin = np.cos(angles), np.sin(angles)
    turns = np.stack([cos, sin, -sin, cos], axis=1).reshape(-1, 2, 2)
    return np.concatenate([turns, turns[:, ::-1]])


def _random_search(
    fringes: Fringes, score: float, matrix: NDArray, chosen: NDArray[np.intp]
) -> tuple[float, NDArray]:
    """Let astigmatism in, by ever smaller random changes to all four terms."""
    random = np.random.default_rng(0)
    for size in (0.25, 0.15, 0.08, 0.04, 0.02):
        trials = matrix @ (np.eye(2) + size * random.standard_normal((200, 2, 2)))
        scores = fringes.score(trials, chosen)
        if scores.max() > score:
            score, matrix = scores.max(), trials[scores.argmax()]
    return score, matrix
