"""The sliding l0 denoiser: thresholds on the DCT of overlapping tiles, set by a noise sample."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .sliding_spectrum import Spectrum
from .sliding_tiles import Grid, dct, inverse_dct

THRESHOLD = 4.0
"""In deviations. Noise passes it in one term of 16,000: once in about eight tiles."""
_FINE_TILE, _COARSE_TILE = 32, 16
_COARSENING = 4
_GRIDS = 2
_DARK = 0.02
_WELL_LIT = 0.5

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Noisy(NamedTuple):
    image: NDArray
    """Amplitude and phase, (2, row, column), in single precision."""
    noise: NDArray
    """A sample of noise like the image's."""
    light: NDArray
    """(row, column), about 1 in the scanned area. The noise's variance goes as its inverse."""


class Denoised(NamedTuple):
    image: NDArray
    deviation: float
    """Of the noise in a DCT term of the phase, at the frequencies where terms are kept."""
    kept: float
    """The mean gain of the terms in the well-lit tiles."""


class _Tiles(NamedTuple):
    grid: Grid
    terms: NDArray
    noise: NDArray
    light: NDArray


@dataclass(frozen=True)
class SlidingDenoiser:
    """Each switch leaves one part out, so that its worth can be measured."""

    coupled: bool = True
    texture: bool = True
    wiener: bool = True
    coarse: bool = True

    def __call__(self, noisy: Noisy, rng: np.random.Generator, each: Map = map) -> Denoised:
        """`each` may work through its items on several threads."""
        return self._all_scales(noisy, _FINE_TILE, rng, each)

    def _all_scales(self, noisy: Noisy, side: int, rng: np.random.Generator, each: Map) -> Denoised:
        level = np.average(noisy.image, axis=(1, 2), weights=noisy.light**2)[:, None, None]
        noisy = noisy._replace(image=noisy.image - level)
        last = not self.coarse or min(noisy.light.shape) < _COARSENING * _COARSE_TILE
        fine = self._one_scale(noisy, side, rng, each)
        image = fine.image
        if not last:
            # A tile's mean is always kept, so what is wider than a tile is judged on larger ones.
            small = Noisy(*map(_coarsened, noisy))
            coarse = self._all_scales(small, _COARSE_TILE, rng, each).image
            change = _longer_than(coarse - _coarsened(image), side / _COARSENING)
            image += _enlarged(change, image.shape[1:])
        return fine._replace(image=image + level)

    def _one_scale(self, noisy: Noisy, side: int, rng: np.random.Generator, each: Map) -> Denoised:
        lit = noisy.light > _DARK

        def transform(offset: NDArray) -> _Tiles:
            grid = Grid(lit, side, offset % side)
            light = grid.cut(noisy.light[None]).mean(axis=(2, 3), keepdims=True)
            return _Tiles(grid, dct(grid.cut(noisy.image)), dct(grid.cut(noisy.noise)), light)

        first = rng.integers(side, size=2)
        tilings = list(each(transform, [first + n * side // _GRIDS for n in range(_GRIDS)]))
        light = np.concatenate([tiles.light for tiles in tilings])
        well_lit = light.ravel() >= _WELL_LIT * np.average(light, weights=light**2)
        typical = light[well_lit].mean()
        scale = np.sqrt(light[well_lit] / typical)
        spectrum = Spectrum.measure(
            np.concatenate([tiles.terms for tiles in tilings])[well_lit] * scale,
            np.concatenate([tiles.noise for tiles in tilings])[well_lit] * scale,
            _GRIDS,
            self.coupled,
        )
        texture = spectrum.texture * self.texture
        mixtures = list(each(spectrum.mix, [tiles.terms for tiles in tilings]))
        pilot, unlit = (
            None,
            _enlarged(_longer_than(_coarsened(noisy.image), side / 2), noisy.light.shape),
        )

        def shrink(number: int) -> tuple[NDArray, NDArray]:
            tiles, terms = tilings[number], mixtures[number]
            variance = typical / (tiles.light + _DARK)
            total = texture + variance
            gain = texture / total
            if pilot is None:
                gain[terms * terms > THRESHOLD**2 * total] = 1
            else:
                signal = spectrum.mix(dct(tiles.grid.cut(pilot))) ** 2 + gain * variance
                gain = signal / (signal + variance)
            gain[:, :, 0, 0] = 1
            # A tile that keeps few terms has little noise, and so gets more say.
            weight = _window(side) / (
                1 + np.einsum("tcij,tcij->t", gain, gain)[:, None, None, None]
            )
            cleaned = inverse_dct(spectrum.unmix(terms * gain)) * weight
            return tiles.grid.paste(np.concatenate([cleaned, weight], 1)), gain

        for _ in range(1 + self.wiener):
            parts, gains = zip(*each(shrink, range(_GRIDS)), strict=True)
            summed = sum(parts[1:], parts[0])
            pilot = np.divide(summed[:2], summed[2], unlit.copy(), where=summed[2] > 0)
        assert pilot is not None
        kept = np.concatenate(gains)[well_lit].mean(axis=(0, 1))
        deviation = np.average(spectrum.deviation[1] ** 2, weights=kept) ** 0.5
        return Denoised(pilot, float(deviation), float(kept.mean()))


def _window(side: int) -> NDArray:
    arch = np.sin(np.pi * (np.arange(side, dtype=np.float32) + 0.5) / side)
    return np.outer(arch, arch)


def _coarsened(images: NDArray) -> NDArray:
    rows, columns = (side - side % _COARSENING for side in images.shape[-2:])
    strips = sum(images[..., n:rows:_COARSENING, :columns] for n in range(_COARSENING))
    return sum(np.asarray(strips)[..., n::_COARSENING] for n in range(_COARSENING)) / _COARSENING**2


def _enlarged(images: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Undo `_coarsened` by linear interpolation."""
    for axis in (2, 1):
        last = images.shape[axis] - 1
        place = np.clip((np.arange(shape[axis - 1]) + 0.5) / _COARSENING - 0.5, 0, last)
        before = np.minimum(place.astype(int), last - 1)
        fraction = (place - before).astype(np.float32).reshape((-1, 1) if axis == 1 else -1)
        images = images.take(before, axis) + fraction * np.diff(images, axis=axis).take(
            before, axis
        )
    return images


def _longer_than(images: NDArray, period: float) -> NDArray:
    """A low pass that keeps `period` pixels and fades out at half of it."""
    down, across = (np.arange(side, dtype=np.float32) / (2 * side) for side in images.shape[1:])
    passed = np.clip(2 - period * np.hypot(down[:, None], across), 0, 1)
    return fft.idctn(fft.dctn(images, axes=(1, 2)) * passed, axes=(1, 2))
