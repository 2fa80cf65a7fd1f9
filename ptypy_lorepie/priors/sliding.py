"""The sliding l0 denoiser: thresholds on the DCT of overlapping tiles, set by a noise sample."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .bands import ALONE, STRIP, Bands
from .sliding_scales import COARSENING, SlowPart, coarsened
from .sliding_spectrum import Spectrum
from .sliding_tiles import THRESHOLD, Shrinkage, Tiles, grid

__all__ = ["THRESHOLD", "Denoised", "Noisy", "SlidingDenoiser"]

_FINE_TILE, _COARSE_TILE = 32, 16
_GRIDS = 2
_SLOW_TRUST = 2.5
"""A step that looks ahead shrinks about so many times as much as Wiener's filter. Slow phase is
read as thickness or mass, so the coarse scales make up for that, and shrink only once."""
# As fractions of the typical illumination.
_DARK, _WELL_LIT = 0.02, 0.5
_UNJUDGED_PERIOD = 2
"""No tile judges a period of so many tiles."""
_SLOWEST_DOUBT = 2
"""Those periods are few, so the power of their noise is uncertain by about this factor."""
_MOST_MEASURED_TILES = 600
_MEASURED_AT_ONCE = 2**16
_TALLEST_BAND = 256
"""It bounds the memory for sums. The tiles across the edge of a band are shrunk twice."""
_NO_SAY = 2.0**-50
"""The weight of what a pixel gets if no tile covers it. Beside any tile's it rounds away."""
_PLAIN_TILES = Tiles()


class Noisy(NamedTuple):
    image: NDArray
    """Amplitude and phase, (2, row, column), in single precision."""
    noise: NDArray
    """A sample of noise like the image's."""
    illumination: NDArray
    """It is one image, about 1 in the scanned area. The noise's variance goes as its inverse."""


class Denoised(NamedTuple):
    image: NDArray
    deviation: float
    """The noise's deviation in a DCT term of the phase, at the frequencies where terms are kept."""
    kept: float
    """The mean gain of the terms in the well-lit tiles."""


@dataclass(frozen=True)
class SlidingDenoiser:
    """Each switch leaves one part out, so that its worth can be measured."""

    coupled: bool = True
    signal_spectrum: bool = True
    wiener: bool = True
    coarse: bool = True

    def __call__(
        self,
        noisy: Noisy,
        rng: np.random.Generator,
        bands: Bands = ALONE,
        tiles: Tiles = _PLAIN_TILES,
    ) -> Denoised:
        """`noisy` need hold only a rank's own rows, and the outcome holds no more."""
        return self._all_scales(_Scale(noisy, _FINE_TILE, bands, tiles), rng)

    def _all_scales(self, scale: "_Scale", rng: np.random.Generator) -> Denoised:
        noisy, side, bands = scale.noisy, scale.side, scale.bands
        shape = noisy.illumination.shape
        last = min(shape) < COARSENING * _COARSE_TILE
        for images in noisy:
            bands.fetch(images, None if last else side)
        small = Noisy(*(coarsened(images, bands) for images in noisy))
        shared = bands.for_image(small.illumination.shape)
        # Where no illumination falls there is only what the surroundings suggest.
        unlit = SlowPart.of(small.image, side / 2, shared) if small.image.size else None
        fine = self._one_scale(scale, unlit, rng)
        if not self.coarse:
            return fine
        if last:
            own = bands.own(shape[0])
            fine.image[:, own] -= _slowest_noise(noisy, side)[:, own]
            return fine
        # A tile's mean is always kept, so what is wider than a tile is judged on larger ones.
        coarse = self._all_scales(_Scale(small, _COARSE_TILE, shared, scale.tiles), rng).image
        own = shared.own(coarse.shape[1])
        coarse[:, own] -= coarsened(fine.image, bands)[:, own]
        change = SlowPart.of(coarse, side / COARSENING, shared)

        def mend(rows: slice) -> None:
            fine.image[:, rows] += change.enlarged(rows, shape[1])

        bands.each(mend, shape)
        return fine

    def _one_scale(
        self, scale: "_Scale", unlit: SlowPart | None, rng: np.random.Generator
    ) -> Denoised:
        corners, levels = scale.lit_tiles(rng)
        well_lit = np.flatnonzero(levels >= _WELL_LIT * np.average(levels, weights=levels**2))
        sample = rng.permutation(well_lit)[:_MOST_MEASURED_TILES]
        typical = levels[sample].mean()
        spectrum = scale.spectrum(corners[sample], np.sqrt(levels[sample] / typical), self.coupled)
        is_fine = scale.side == _FINE_TILE
        signal = spectrum.signal.copy() if self.signal_spectrum else np.zeros_like(spectrum.signal)
        if not is_fine:  # Only as far as it stands out, or noise would gain too.
            signal *= 1 + (_SLOW_TRUST - 1) * signal / (1 + signal)
        spectrum = replace(spectrum, signal=signal)
        job, variances = Shrinkage(scale.noisy.image, None, spectrum), typical / (levels + _DARK)
        if self.wiener and is_fine:
            pilot, _ = scale.shrunk(job, corners, variances, None)
            job = job._replace(pilot=scale.bands.fetch(pilot, scale.side))
        image, kept = scale.shrunk(job, corners, variances, unlit)
        kept = scale.bands.sum(kept)[levels >= levels[sample].min()]
        gain, noise_power = kept.mean(axis=0, dtype=float)
        return Denoised(image, float(noise_power / gain) ** 0.5, float(gain) / spectrum.signal.size)


@dataclass(frozen=True)
class _Scale:
    """The tiles of one size, shared out. Each belongs to the band that holds its first row."""

    noisy: Noisy
    side: int
    bands: Bands
    tiles: Tiles

    def lit_tiles(self, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """The corners of those in all grids, and their mean illumination."""
        lit, side, first = self.noisy.illumination, self.side, rng.integers(self.side, size=2)
        grids = [grid(lit.shape, side, first + n * side // _GRIDS) for n in range(_GRIDS)]
        corners = np.concatenate(grids)
        levels = np.zeros((len(corners), 2), np.float32)

        def measure(batch: NDArray) -> None:
            levels[batch] = self.tiles.levels(lit, corners[batch], side)

        self.bands.map(measure, self._batches(corners, 4 * _MEASURED_AT_ONCE))
        mean, peak = self.bands.sum(levels).T
        chosen = peak > _DARK * min(peak.max(), 1)
        return corners[chosen], mean[chosen]

    def spectrum(self, corners: NDArray, scales: NDArray, coupled: bool) -> Spectrum:
        def terms(batch: NDArray) -> tuple[NDArray, NDArray]:
            image, noise = (
                self.tiles.terms(images, corners[batch], scales[batch], self.side)
                for images in self.noisy[:2]
            )
            image[:, :, 0, 0] = 0
            return image, noise

        batches = self._batches(corners, _MEASURED_AT_ONCE)
        return Spectrum.measure(terms, batches, len(corners), _GRIDS, coupled, self.bands)

    def shrunk(
        self, job: Shrinkage, corners: NDArray, variances: NDArray, unlit: SlowPart | None
    ) -> tuple[NDArray, NDArray]:
        """The image, and for the own tiles what `Tiles.add_shrunk` returns."""
        image, kept = np.empty_like(job.image), np.zeros((len(corners), 2), np.float32)
        tops, columns = corners[:, 0], image.shape[2]
        order = np.argsort(tops, kind="stable")

        def shrink(band: slice) -> None:
            near = order[(tops[order] > band.start - self.side) & (tops[order] < band.stop)]
            sums = np.empty((3, band.stop - band.start, columns), np.float32)
            for first in range(band.start, band.stop, STRIP):
                rows = slice(first, min(first + STRIP, band.stop))
                rest = unlit.enlarged(rows, columns) if unlit else job.image[:, rows]
                np.multiply(rest, _NO_SAY, sums[:2, first - band.start : rows.stop - band.start])
            sums[2] = _NO_SAY
            found = self.tiles.add_shrunk(job, corners[near], variances[near], sums, band.start)
            owned = np.maximum(tops[near], 0) >= band.start
            kept[near[owned]] = found[owned]
            np.divide(sums[:2], sums[2], image[:, band])

        self.bands.map(shrink, self._bands_of_equal_work(tops[order]))
        return image, kept

    def _bands_of_equal_work(self, tops: NDArray) -> list[slice]:
        """Cut at whole strips, so that the rounding is the same for any number of threads."""
        own, threads = self.bands.own(len(self.noisy.illumination)), self.bands.threads
        count = threads * -(-(own.stop - own.start) // (threads * _TALLEST_BAND))
        middles = tops[(tops >= own.start) & (tops < own.stop)] + self.side // 2 - own.start
        splits = middles[len(middles) * np.arange(1, count) // count] if len(middles) else middles
        inner = np.minimum(own.start + (splits + STRIP // 2) // STRIP * STRIP, own.stop)
        edges = sorted({own.start, *inner.tolist(), own.stop})
        return [slice(first, last) for first, last in pairwise(edges)]

    def _batches(self, corners: NDArray, pixels: int) -> list[NDArray]:
        """The numbers of the own tiles."""
        own, tops = self.bands.own(len(self.noisy.illumination)), np.maximum(corners[:, 0], 0)
        mine = np.flatnonzero((tops >= own.start) & (tops < own.stop))
        return np.array_split(mine, max(2 * round(len(mine) * self.side**2 / pixels / 2), 1))


def _slowest_noise(noisy: Noisy, side: int) -> NDArray:
    """What Wiener's filter takes from the periods that no tile judges, apart from the mean."""
    weight = noisy.illumination / noisy.illumination.sum()

    def slowest(images: NDArray) -> tuple[NDArray, NDArray]:
        slow = SlowPart.of(images, _UNJUDGED_PERIOD * side).images()
        slow -= np.sum(slow * weight, axis=(1, 2), keepdims=True)
        return slow, np.sum(slow**2 * weight, axis=(1, 2), keepdims=True)

    (slow, power), (_, noise_power) = slowest(noisy.image), slowest(noisy.noise)
    return slow * np.minimum(_SLOWEST_DOUBT * noise_power / (power + 1e-30), 1)
