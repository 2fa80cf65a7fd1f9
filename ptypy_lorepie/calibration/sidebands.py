"""The first-order model of the bright field, which holds at any defocus.

At the specimen's frequency q the disc shows fringes wherever it overlaps a diffracted disc, at +q
or at -q. With `even` and `odd` the sum and difference of those two overlaps, and
chi = pi * q @ focus @ q, a weak phase `p` and amplitude `a` give

    fringes * (even * (a cos chi - p sin chi) + 1j * odd * (p cos chi + a sin chi)).

This is the weak-object model of single-sideband ptychography, with defocus.
The fit leaves the weights of `even` and `odd` free, so that absorption does not bias it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..parallel.pool import WorkerPool
from .parallax import Parallax
from .significance import FEWEST_FREQUENCIES
from .spectrum import Spectrum

_MOST_FRINGES_PER_PIXEL = 0.9  # Derived, with a margin: at 1 the pixels average the fringes away.
# Empirical. Less than this part of a fringe on the disc looks like a change of brightness, unless
# the frequency is high enough, in disc radii, for the overlaps to show.
_FEWEST_FRINGES, _LOWEST_FREQUENCY = 0.3, 0.1
_PEAK_SIGNIFICANCE = 4  # Empirical: an excess power over sqrt(pixels) that marks a Bragg peak.
_BATCH_VALUES = 2**17  # These stay in the processor's cache.


@dataclass(frozen=True)
class Selection:
    """The frequencies of a spectrum that are worth fitting."""

    chosen: NDArray[np.intp]
    signal: NDArray[np.float64]
    """Their expected power over that of the noise."""
    informative: NDArray[np.bool_]
    """Which of them say something of the geometry. The rest only need to be taken out."""

    @property
    def weights(self) -> NDArray[np.float64]:
        return self.informative * self.signal / (1 + self.signal)


class Sidebands:
    """The frequencies `chosen` of a spectrum, matched to the overlaps of one orientation."""

    def __init__(self, spectrum: Spectrum, chosen: NDArray[np.intp], orientation: NDArray) -> None:
        self.frequencies = spectrum.frequencies[chosen]
        y, x = spectrum.field.angles.T
        self._terms = np.stack([np.ones_like(y), y, x, y * y, y * x, x * y, x * x], axis=1)
        order = np.argsort(spectrum.rows[chosen], kind="stable")
        rows = spectrum.rows[chosen[order]]
        size = max(1, _BATCH_VALUES // spectrum.table.shape[1])
        # Frequencies that fold onto one row are fitted together, so no cut may part them.
        cuts = np.setdiff1d(np.searchsorted(rows, rows[size::size]), 0)
        self._pool = spectrum.pool if len(cuts) else WorkerPool()
        self._places, self._back = np.split(order, cuts), np.argsort(order)
        self._batches = self._pool.map(
            lambda places: _Batch(spectrum, chosen[places], orientation), self._places
        )
        self.norms = np.concatenate([batch.norms for batch in self._batches])[self._back]
        """(frequency, 2): the sizes of the even and odd patterns."""

    def power(self, matrix: NDArray) -> NDArray[np.float64]:
        """(frequency,): the power in both patterns. Noise of unit variance gives 2."""
        return self._of_all(lambda batch, _: batch.power(matrix))

    def moments(self, matrix: NDArray, signal: NDArray) -> NDArray[np.complex128]:
        """(frequency, 2, 7): how much of each pattern the data hold, alone and times y, x, yy,
        yx, xy and xx. What other frequencies put into the same row is taken out first.
        """
        terms = self._terms.astype(np.complex64)
        both = self._of_all(lambda batch, places: batch.moments(matrix, signal[places], terms))
        return both[..., :-1] + both[..., -1:] * self._own_moments

    def derivatives(self, sums: NDArray) -> tuple[NDArray, NDArray]:
        """From `moments`, the gradient and Hessian of each power by the parallax's four terms."""
        value, first = sums[..., :1], 2j * np.pi * sums[..., 1:3]
        second = -4 * np.pi**2 * (value.conj() * sums[..., 3:]).reshape(-1, 2, 2, 2)
        slope = 2 * (value.conj() * first).real.sum(1)
        curve = 2 * (first.conj()[..., None] * first[..., None, :] + second).real.sum(1)
        q = self.frequencies
        return (
            np.einsum("ni,nj->nij", q, slope).reshape(-1, 4),
            np.einsum("ni,nk,njl->nijkl", q, q, curve).reshape(-1, 4, 4),
        )

    @cached_property
    def _own_moments(self) -> NDArray[np.float32]:
        overlaps = np.concatenate([batch.overlaps for batch in self._batches])[self._back]
        return (overlaps.reshape(-1, len(self._terms)) ** 2 @ self._terms).reshape(-1, 2, 7)

    def _of_all(self, task: Callable[["_Batch", NDArray], NDArray]) -> NDArray:
        pairs = zip(self._batches, self._places, strict=True)
        return np.concatenate(self._pool.map(lambda pair: task(*pair), pairs))[self._back]


class _Batch:
    """Some of those frequencies, in the order of their rows."""

    def __init__(self, spectrum: Spectrum, chosen: NDArray[np.intp], orientation: NDArray) -> None:
        field = spectrum.field
        self.frequencies = spectrum.frequencies[chosen]
        self._table, self._rows, self._angles = spectrum.table, spectrum.rows[chosen], field.angles
        centres = (self.frequencies @ orientation.T @ field.to_circle).astype(np.float32)
        pixels = field.angles @ field.to_circle
        squares = (centres**2).sum(1)[:, None] + (pixels**2).sum(1)
        cross = 2 * centres @ pixels.T
        ahead, behind = (
            ((1 + field.pixel - squares + side) / (2 * field.pixel)).clip(0, 1)
            for side in (cross, -cross)
        )
        even, odd = ahead + behind, ahead - behind
        odd -= even * (_dot(even, odd) / (_dot(even, even) + 1e-9))[:, None]
        self.norms = np.sqrt(np.stack([_dot(even, even), _dot(odd, odd)], axis=1))
        self.overlaps = np.stack([even, odd], axis=1) / (self.norms[..., None] + 1e-3)

    def power(self, matrix: NDArray) -> NDArray[np.float64]:
        matched = self._fringes(matrix) * self._table[self._rows]
        parts = self.overlaps @ matched.view(np.float32).reshape(*matched.shape, 2)
        return (parts**2).sum((1, 2), dtype=float)

    def moments(self, matrix: NDArray, signal: NDArray, terms: NDArray) -> NDArray[np.complex128]:
        """The moments of what the fit of folded frequencies leaves, and last the fitted amount."""
        patterns = self.overlaps * self._fringes(matrix)[:, None]
        data = self._table[self._rows]
        amounts = np.zeros(self.norms.shape, complex)
        _, firsts, sizes = np.unique(self._rows, return_index=True, return_counts=True)
        for size in np.unique(sizes[sizes > 1]):
            folded = firsts[sizes == size, None] + np.arange(size)
            group = patterns[folded].reshape(len(folded), 2 * size, -1)
            mirror, row = group.conj(), data[folded[:, 0]]
            prior = np.repeat(1 / signal[folded] + 1e-4, 2, axis=1)[..., None] * np.eye(2 * size)
            fitted = np.linalg.solve(group @ mirror.swapaxes(1, 2) + prior, group @ row[..., None])
            amounts[folded] = fitted.reshape(-1, size, 2)
            data[folded] = row[:, None] - fitted.swapaxes(1, 2).astype(np.complex64) @ mirror
        patterns *= data[:, None]
        sums = patterns.reshape(-1, len(terms)) @ terms
        return np.dstack([sums.reshape(-1, 2, 7), amounts])

    def _fringes(self, matrix: NDArray) -> NDArray[np.complex64]:
        turn = (2 * np.pi * self.frequencies @ matrix).astype(np.float32) @ self._angles.T
        fringes = np.empty(turn.shape, np.complex64)
        fringes.real, fringes.imag = np.cos(turn), np.sin(turn)
        return fringes


def _dot(a: NDArray, b: NDArray) -> NDArray:
    return np.einsum("ij,ij->i", a, b)


def shadow_contrast(spectrum: Spectrum, weights: NDArray, amounts: NDArray) -> float:
    """The rms of the shadows over the brightness of the disc. Small for a weak specimen."""
    power = 2 * weights**2 @ (np.abs(amounts) ** 2).sum(1)
    return spectrum.field.depth * float(np.sqrt(power / spectrum.field.contrast.size))


def explained_power(spectrum: Spectrum, chosen: NDArray[np.intp], parallax: Parallax) -> NDArray:
    return Sidebands(spectrum, chosen, parallax.orientation).power(parallax.matrix)


def select(spectrum: Spectrum, parallax: Parallax, budget: int) -> Selection | None:
    """The frequencies with the most signal: about `budget` over the number of pixels.

    Signal is judged over whole rings, so that the choice does not favour noise that suits
    `parallax`. Bragg peaks join by their total power, which no geometry affects.
    """
    pixels = spectrum.table.shape[1]
    most = min(max(300, budget // pixels), 8000)
    fringes = parallax.fringes(spectrum.frequencies)
    usable = np.flatnonzero(fringes * spectrum.field.pixel < _MOST_FRINGES_PER_PIXEL)
    if len(usable) < FEWEST_FREQUENCIES:
        return None
    radii = spectrum.radii[usable]
    draw = np.random.default_rng(0).random(len(usable))
    pilot = np.argsort(draw * radii**1.5)[: most // 2]
    pilot = pilot[np.argsort(radii[pilot])]
    noise = np.median(spectrum.row_power) + 1e-30
    power = explained_power(spectrum, usable[pilot], parallax)
    # A folded frequency also picks up some of the stronger ones in its row, as the null does.
    folded = ~spectrum.unfolded[usable[pilot]]
    background = np.full(len(pilot), 2.0 * noise)
    background[folded] = explained_power(spectrum, usable[pilot[folded]], parallax.null())
    rings = np.array_split((power - background) / (2 * noise), max(1, len(pilot) // 60))
    ring_signal = [max(ring.mean() - ring.std() / np.sqrt(len(ring)), 0.02) for ring in rings]
    ring_radii = [ring.mean() for ring in np.array_split(radii[pilot], len(rings))]
    signal = np.interp(radii, ring_radii, ring_signal)
    excess = (spectrum.row_power[spectrum.rows[usable]] / noise - 1) * pixels / 2
    is_peak = spectrum.unfolded[usable] & (excess > _PEAK_SIGNIFICANCE * np.sqrt(pixels))
    signal = np.where(is_peak, np.maximum(signal, excess), signal)
    best = np.argsort(-signal)[:most]
    chosen = usable[best]
    informative = (fringes[chosen] > _FEWEST_FRINGES) | (radii[best] > _LOWEST_FREQUENCY)
    informative &= np.abs(spectrum.harmonics[chosen]).max(1) > 1
    if informative.sum() < FEWEST_FREQUENCIES:
        return None
    return Selection(chosen, signal[best], informative)
