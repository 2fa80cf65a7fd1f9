"""Nesterov's momentum: ahead = latest + momentum * (latest - the one before)."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...model.forward import patch_at
from ...parallel.pool import WorkerPool
from ...priors.bands import pieces
from ...priors.phase import relative_phase
from ..slices import depth_terms, from_depth_terms
from .accelerated import polar
from .shared_bands import SharedBands

_ONE_THREAD = WorkerPool()


@dataclass
class ObjectIterates:
    """Each array is (mode or slice, amplitude or unwrapped phase, row, column)."""

    ahead: NDArray
    """Where momentum leads, and the next sweep looks at the frames."""
    latest: NDArray
    mean: NDArray
    """Of the latest few. The host sees this one."""
    last_checked: NDArray
    """The mean's phase alone, when its drift was last measured."""
    shares: NDArray = field(default_factory=lambda: np.ones(1))
    """Of the illumination, for each scan of the object."""
    overlap: float = 1.0
    noise: float = 0.0
    kept: float = 1.0
    sources: NDArray = field(default_factory=lambda: np.zeros(0))
    """Those of the positivity prior, (row, column). Empty unless it is in use."""
    penalty: NDArray = field(default_factory=lambda: np.zeros(0))
    """Their weights, as the guide image sets them."""
    sliced: bool = False
    atom_blur: float = 0.0
    """Of the positivity prior's profile."""

    @classmethod
    def at(cls, obj: NDArray, sliced: bool = False) -> "ObjectIterates":
        phases = [phase + np.angle(reference) for phase, reference in map(relative_phase, obj)]
        start = np.stack([np.abs(obj), phases], axis=1).astype(np.float32)
        return cls(start, start.copy(), start.copy(), start[:, 1].copy(), sliced=sliced)

    def regridded(self, obj: NDArray, corner: NDArray) -> "ObjectIterates":
        """On the grid of a grown `obj`, in which the old one's first pixel is at `corner`."""
        grown = ObjectIterates.at(obj, self.sliced)
        low = np.maximum(corner, 0)
        shape = np.minimum(corner + self.mean.shape[2:], obj.shape[1:]) - low
        for name in ("ahead", "latest", "mean", "last_checked"):
            old = patch_at(getattr(self, name), low - corner, shape)
            patch_at(getattr(grown, name), low, shape)[:] = old
        return grown

    def terms(self, layers: NDArray, axis: int = 0) -> NDArray:
        """What is stepped and denoised one by one: the modes, or the slices' depth terms."""
        return depth_terms(layers, axis) if self.sliced else layers

    def term(self, layers: NDArray, number: int) -> NDArray:
        if not self.sliced:
            return layers[number]
        weights = depth_terms(np.eye(len(layers), dtype=np.float32))[number]
        return np.einsum("l,l...->...", weights, layers)

    def layers(self, terms: NDArray) -> NDArray:
        return from_depth_terms(terms) if self.sliced else terms

    def follow(self, obj: NDArray, pool: WorkerPool = _ONE_THREAD) -> None:
        """Take on any change that the host has made to the mean."""

        def unchanged(rows: slice) -> bool:
            # Floats are compared several times as fast as complex numbers.
            given = np.ascontiguousarray(obj[:, rows], np.complex64).view(np.float32)
            return np.array_equal(given, to_wave(self.mean[:, :, rows]).view(np.float32))

        bands = SharedBands(pool).for_image(obj.shape)
        if not all(bands.gather(all(bands.each(unchanged, obj.shape)))):
            shown = to_wave(self.mean, pool)
            self.move(np.abs(obj) - np.abs(shown), np.angle(obj * shown.conj()))

    def move(self, amplitude: NDArray | float, phase: NDArray) -> None:
        """A change that is no step, and so gives neither momentum nor drift."""
        for images in (self.ahead, self.latest, self.mean):
            images[:, 0] += amplitude
            images[:, 1] += phase
        self.last_checked += phase

    def advance(
        self, estimate: NDArray, momentum: float, forgetting: float, pool: WorkerPool
    ) -> None:
        def advance_rows(rows: slice) -> None:
            ahead, new, mean = self.ahead[:, :, rows], estimate[:, :, rows], self.mean[:, :, rows]
            np.subtract(new, self.latest[:, :, rows], out=ahead)
            ahead *= momentum
            ahead += new
            np.maximum(ahead[:, 0], new[:, 0] / 2, out=ahead[:, 0])
            mean *= 1 - forgetting
            mean += forgetting * new

        pool.map(advance_rows, _all_rows(estimate))
        self.latest = estimate

    def restart(self) -> None:
        self.ahead, self.latest = self.mean.copy(), self.mean.copy()

    def faded(self, contrast: float) -> NDArray:
        level = np.median(self.mean, axis=(2, 3), keepdims=True)
        return level + np.float32(contrast) * (self.mean - level)

    def drift(self, illumination: NDArray, pool: WorkerPool = _ONE_THREAD) -> tuple[float, float]:
        """The phase's change since the last call, over the image's noise and over its contrast."""
        bands, peak = SharedBands(pool).for_image(illumination.shape), illumination.max()

        def moments(rows: slice) -> NDArray:
            amplitude, phase = self.mean[:, 0, rows], self.mean[:, 1, rows]
            images = [amplitude, phase, phase - self.last_checked[:, rows]]
            if self.sliced:  # The projection is what is delivered, and what `noise` is measured in.
                images = [self.term(each, 0) for each in images]
            # The phase of what lets nothing through may wander for ever.
            weight = np.square(illumination[rows] / peak * images[0], dtype=float).ravel()
            values = np.array(images, float).reshape(3, -1)
            return np.array([np.full(3, weight.sum()), values @ weight, values**2 @ weight])

        weights, *sums = bands.total(moments, illumination.shape)
        means, squares = sums / weights
        of_amplitude, of_phase, of_change = np.maximum(squares - means**2, 0)
        self.last_checked[:] = self.mean[:, 1]
        contrast = of_phase + of_amplitude / squares[0]
        scales = self.noise**2 * self.kept, contrast
        over_noise, over_contrast = np.sqrt(of_change / np.add(scales, 1e-12)).tolist()
        return over_noise, over_contrast


def to_wave(images: NDArray, pool: WorkerPool = _ONE_THREAD) -> NDArray[np.complex64]:
    wave = np.empty((len(images), *images.shape[2:]), np.complex64)

    def convert(rows: slice) -> None:
        for (amplitude, phase), out in zip(images[:, :, rows], wave[:, rows], strict=True):
            polar(amplitude, phase, out)

    pool.map(convert, _all_rows(images))
    return wave


def _all_rows(images: NDArray) -> list[slice]:
    return pieces(slice(0, images.shape[-2]), images.shape[-1])
