"""The sliding l0 denoiser: thresholds on the DCT of overlapping tiles, set by a noise sample."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .sliding_scales import COARSENING, coarsened, enlarged, longer_than
from .sliding_spectrum import Spectrum
from .sliding_tiles import Canvas, dct, grid, inverse_dct

THRESHOLD = 4.5
"""In deviations. Noise passes it in one term of 150,000: once in about seventy tiles."""
_FINE_TILE, _COARSE_TILE = 32, 16
_GRIDS = 2
# As fractions of the typical illumination.
_DARK, _WELL_LIT = 0.02, 0.5
_MOST_ROUGHNESS = 10
_UNJUDGED_PERIOD = 2
"""In tiles."""
_SLOWEST_DOUBT = 2
"""Those periods are few, so the power of their noise is uncertain by about this factor."""
_MOST_MEASURED_TILES = 600
_PIXELS_AT_ONCE = 2**15

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Noisy(NamedTuple):
    image: NDArray
    """Amplitude and phase, (2, row, column), in single precision."""
    noise: NDArray
    """A sample of noise like the image's."""
    illumination: NDArray
    """(row, column), about 1 in the scanned area. The noise's variance goes as its inverse."""


class Denoised(NamedTuple):
    image: NDArray
    deviation: float
    """Of the noise in a DCT term of the phase, at the frequencies where terms are kept."""
    kept: float
    """The mean gain of the terms in the well-lit tiles."""


class _Tiles(NamedTuple):
    corners: NDArray
    illumination: NDArray


@dataclass(frozen=True)
class SlidingDenoiser:
    """Each switch leaves one part out, so that its worth can be measured."""

    coupled: bool = True
    signal_spectrum: bool = True
    wiener: bool = True
    coarse: bool = True

    def __call__(self, noisy: Noisy, rng: np.random.Generator, each: Map = map) -> Denoised:
        """`each` may work through its items on several threads."""
        return self._all_scales(noisy, _FINE_TILE, rng, each)

    def _all_scales(self, noisy: Noisy, side: int, rng: np.random.Generator, each: Map) -> Denoised:
        fine = self._one_scale(noisy, side, rng, each)
        if not self.coarse:
            return fine
        if min(noisy.illumination.shape) < COARSENING * _COARSE_TILE:
            return fine._replace(image=fine.image - _slowest_noise(noisy, side))
        # A tile's mean is always kept, so what is wider than a tile is judged on larger ones.
        coarse = self._all_scales(Noisy(*map(coarsened, noisy)), _COARSE_TILE, rng, each).image
        change = longer_than(coarse - coarsened(fine.image), side / COARSENING)
        image = enlarged(change, noisy.illumination.shape)
        image += fine.image
        return fine._replace(image=image)

    def _one_scale(self, noisy: Noisy, side: int, rng: np.random.Generator, each: Map) -> Denoised:
        shape, canvas = noisy.illumination.shape, Canvas.mirroring(noisy.image, side)
        grids = _lit_grids(noisy.illumination, side, rng)
        sample = _well_lit_sample(grids, rng)
        typical = sample.illumination.mean()
        scale = np.sqrt(sample.illumination / typical)
        terms = dct(canvas.cut(sample.corners)) * scale
        terms[:, :, 0, 0] = 0
        noise = dct(Canvas.mirroring(noisy.noise, side).cut(sample.corners)) * scale
        spectrum = Spectrum.measure(terms, noise, _GRIDS, self.coupled)
        common = spectrum.signal * self.signal_spectrum
        arch = np.sin(np.pi * (np.arange(side, dtype=np.float32) + 0.5) / side)
        del terms, noise

        def shrink(pilot: Canvas | None, sums: Canvas, tiles: _Tiles) -> tuple[NDArray, int]:
            terms = dct(canvas.cut(tiles.corners))
            means = terms[:, :, 0, 0].copy()
            terms[:, :, 0, 0] = 0
            terms = spectrum.mix(terms)
            variance = typical / (tiles.illumination + _DARK)
            total = common + variance
            excess_power = terms * terms / total
            own = common * _roughness(common / total, excess_power)
            gain = own / (own + variance)
            if pilot is None:
                gain[excess_power > THRESHOLD**2] = 1
            else:
                signal = spectrum.mix(dct(pilot.cut(tiles.corners))) ** 2 + gain * variance
                gain = signal / (signal + variance)
            gain[:, :, 0, 0] = 1
            terms = spectrum.unmix(terms * gain)
            terms[:, :, 0, 0] = means
            # A tile that keeps few terms has little noise, and so gets more say.
            kept = np.einsum("tcij,tcij->t", gain, gain)[:, None, None, None]
            weight = np.outer(arch, arch) / (1 + kept)
            sums.add(tiles.corners, np.concatenate([inverse_dct(terms) * weight, weight], axis=1))
            well_lit = tiles.illumination.ravel() >= sample.illumination.min()
            return gain[well_lit].sum(axis=(0, 1)), 2 * int(well_lit.sum())

        # Where no illumination falls there is only what the surroundings suggest.
        unlit = longer_than(coarsened(noisy.image), side / 2) if min(shape) >= COARSENING else None
        pilot = None
        for stage in range(1 + self.wiener):
            sums = Canvas.blank(3, shape, side)
            work = partial(shrink, pilot, sums)
            # One grid at a time, so that no two threads add to the same pixel.
            gains = [gain for tiles in grids for gain in each(work, _batches(tiles, side))]
            image = noisy.image.copy() if unlit is None else enlarged(unlit, shape)
            np.divide(sums.images[:2], sums.images[2], image, where=sums.images[2] > 0)
            del sums, work
            pilot = Canvas.mirroring(image, side) if stage < self.wiener else None
        kept = sum(gain for gain, _ in gains) / sum(count for _, count in gains)
        deviation = np.average(spectrum.deviation[1] ** 2, weights=kept) ** 0.5
        return Denoised(image, float(deviation), float(np.mean(kept)))


def _slowest_noise(noisy: Noisy, side: int) -> NDArray:
    """What Wiener's filter takes from the periods that no tile judges, apart from the mean."""
    weight = noisy.illumination / noisy.illumination.sum()

    def slowest(images: NDArray) -> tuple[NDArray, NDArray]:
        slow = longer_than(images, _UNJUDGED_PERIOD * side)
        slow -= np.sum(slow * weight, axis=(1, 2), keepdims=True)
        return slow, np.sum(slow**2 * weight, axis=(1, 2), keepdims=True)

    (slow, power), (_, noise_power) = slowest(noisy.image), slowest(noisy.noise)
    return slow * np.minimum(_SLOWEST_DOUBT * noise_power / (power + 1e-30), 1)


def _roughness(gain: NDArray, excess_power: NDArray) -> NDArray:
    """By what factor each tile's signal power exceeds the common one, where that is beyond doubt.

    This is a step of Fisher scoring. `excess_power` is each term's power over the expected one.
    """
    information = np.einsum("tcij,tcij->tc", gain, gain) / 2
    score = np.einsum("tcij,tcij->tc", gain, excess_power - 1) / 2
    excess = np.minimum(score / (information + 1), _MOST_ROUGHNESS)
    return (1 + excess * (score > THRESHOLD * np.sqrt(information)))[..., None, None]


def _lit_grids(illumination: NDArray, side: int, rng: np.random.Generator) -> list[_Tiles]:
    canvas, first, grids = (
        Canvas.mirroring(illumination[None], side),
        rng.integers(side, size=2),
        [],
    )
    for number in range(_GRIDS):
        corners = grid(illumination.shape, side, first + number * side // _GRIDS)
        tiles = canvas.cut(corners)
        lit = tiles.max(axis=(1, 2, 3)) > _DARK * min(illumination.max(), 1)
        grids.append(_Tiles(corners[lit], tiles.mean(axis=(2, 3), keepdims=True)[lit]))
    return grids


def _well_lit_sample(grids: list[_Tiles], rng: np.random.Generator) -> _Tiles:
    corners, illumination = (np.concatenate(part) for part in zip(*grids, strict=True))
    well_lit = np.flatnonzero(
        illumination.ravel() >= _WELL_LIT * np.average(illumination, weights=illumination**2)
    )
    chosen = rng.permutation(well_lit)[:_MOST_MEASURED_TILES]
    return _Tiles(corners[chosen], illumination[chosen])


def _batches(tiles: _Tiles, side: int) -> list[_Tiles]:
    """Few enough tiles at a time to stay in the processor's cache."""
    size = _PIXELS_AT_ONCE // side**2
    return [
        _Tiles(tiles.corners[first : first + size], tiles.illumination[first : first + size])
        for first in range(0, len(tiles.corners), size)
    ]
