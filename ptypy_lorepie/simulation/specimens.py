"""Phase images, in radians, of the built-in specimens."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation

_NM = 1e-9
_PARTICLE_RADIUS = 35 * _NM
_SPIKES = 132
_LATTICE_CONSTANT = 0.316 * _NM
_ATOM_SIGMA = 0.03 * _NM
_ATOM_PHASES = (0.5, 0.3)


@dataclass(frozen=True)
class Grid:
    """The object's pixel grid, and the nominal probe centres (metres) on it."""

    shape: tuple[int, int]
    pixel_size: float
    origin: NDArray[np.float64]
    positions: NDArray[np.float64]

    @property
    def middle(self) -> NDArray[np.float64]:
        return self.positions.mean(axis=0)

    def around(self, centre: NDArray, reach: float) -> tuple[tuple[slice, ...], NDArray]:
        """The pixels within `reach` of `centre`, and their squared distances from it."""
        centre_px, reach_px = (centre - self.origin) / self.pixel_size, reach / self.pixel_size
        low = np.clip(np.floor(centre_px - reach_px), 0, self.shape).astype(int)
        high = np.clip(np.ceil(centre_px + reach_px) + 1, 0, self.shape).astype(int)
        y, x = (np.arange(low[axis], high[axis]) - centre_px[axis] for axis in (0, 1))
        return tuple(map(slice, low, high)), (y[:, None] ** 2 + x**2) * self.pixel_size**2


def particles(grid: Grid, rng: np.random.Generator, scale: float) -> NDArray:
    """Spiked capsids, 70 nm wide at `scale` 1, and a few dense dots, in thin ice."""
    radius = _PARTICLE_RADIUS * scale
    phase = 0.008 * _smooth_noise(grid, rng, 0.5 * _NM) + 0.015 * _smooth_noise(
        grid, rng, 0.7 * radius
    )
    centres = _scatter(grid, rng, 2.1 * radius)
    for centre in centres:
        _add_ball(phase, grid, centre, 0.78 * radius, 0.22)
        _add_ball(phase, grid, centre, 0.62 * radius, -0.11)
    rods = np.concatenate([centre + radius * _spikes(rng) for centre in centres])
    phase += 0.013 * _blobs(grid, rods, max(0.028 * radius, 0.8 * grid.pixel_size))
    scanned_area = np.prod(np.ptp(grid.positions, axis=0))
    dots = max(3, round(scanned_area / (3.3 * radius) ** 2))
    for band in np.array_split(grid.positions, min(dots, len(grid.positions))):
        centre = grid.middle + 0.7 * (rng.choice(band) - grid.middle)
        dot_radius = max(rng.uniform(0.09, 0.13) * radius, 2 * grid.pixel_size)
        _add_ball(phase, grid, centre, dot_radius, rng.uniform(0.5, 0.8))
    return ndimage.gaussian_filter(phase, 0.6)


def film(grid: Grid, rng: np.random.Generator) -> NDArray:
    """An amorphous film: grain on all scales from 1 nm up, and sparse in no basis."""
    return 0.05 * np.sum(
        [_smooth_noise(grid, rng, sigma * _NM) for sigma in (0.5, 1.2, 3.0)], axis=0
    )


def crystal(grid: Grid, rng: np.random.Generator, vacancy: bool) -> tuple[NDArray, NDArray]:
    """A honeycomb monolayer of heavy and light atoms, and the light site nearest its middle."""
    turn = rng.uniform(0, np.pi / 3) + np.array([0, np.pi / 3])
    axes = _LATTICE_CONSTANT * np.stack([np.sin(turn), np.cos(turn)], axis=1)
    reach = int(max(grid.shape) * grid.pixel_size / _LATTICE_CONSTANT) + 2
    cells = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T + rng.random(2)
    heavy, light = grid.middle + cells @ axes, grid.middle + (cells + 1 / 3) @ axes
    nearest = np.linalg.norm(light - grid.middle, axis=1).argmin()
    sites = (heavy, np.delete(light, nearest, axis=0) if vacancy else light)
    phase = np.zeros(grid.shape)
    for atoms, peak in zip(sites, _ATOM_PHASES, strict=True):
        phase += peak * _blobs(grid, atoms, _ATOM_SIGMA)
    return phase, light[nearest]


def _smooth_noise(grid: Grid, rng: np.random.Generator, sigma: float) -> NDArray:
    """Gaussian noise of unit variance, smooth over `sigma`."""
    spectrum = np.fft.fft2(rng.standard_normal(grid.shape))
    sigma_px = min(sigma / grid.pixel_size, min(grid.shape) / 6)
    noise = np.fft.ifft2(ndimage.fourier_gaussian(spectrum, sigma_px)).real
    return (noise - noise.mean()) / noise.std()


def _scatter(grid: Grid, rng: np.random.Generator, spacing: float) -> NDArray:
    """Random centres at least `spacing` apart, packed outward from the middle of the scan."""
    extent = np.array(grid.shape) * grid.pixel_size
    centres = grid.middle + rng.uniform(-0.1, 0.1, (1, 2)) * spacing
    trials = grid.origin + extent * rng.random((int(30 * extent.prod() / spacing**2), 2))
    for centre in trials[np.linalg.norm(trials - centres, axis=1).argsort()]:
        if np.linalg.norm(centres - centre, axis=1).min() > spacing:
            centres = np.vstack([centres, centre])
    return centres


def _spikes(rng: np.random.Generator) -> NDArray:
    """Points along the three rods of each spike on a unit particle, turned and seen from above."""
    count = np.arange(_SPIKES) + 0.5
    height, azimuth = 1 - 2 * count / _SPIKES, np.pi * (1 + 5**0.5) * count
    ring = np.sqrt(1 - height**2)
    outward = np.stack([ring * np.cos(azimuth), ring * np.sin(azimuth), height], axis=1)
    east = np.stack([-np.sin(azimuth), np.cos(azimuth), 0 * height], axis=1)
    north = np.cross(outward, east)
    points = [
        length * outward + 0.04 * (np.cos(turn) * east + np.sin(turn) * north)
        for turn in 2 * np.pi * np.arange(3) / 3
        for length in np.linspace(0.76, 0.97, 7)
    ]
    return Rotation.from_quat(rng.standard_normal(4)).apply(np.concatenate(points))[:, :2]


def _add_ball(phase: NDArray, grid: Grid, centre: NDArray, radius: float, peak: float) -> None:
    window, squared = grid.around(centre, radius)
    phase[window] += peak * np.sqrt(np.clip(1 - squared / radius**2, 0, None))


def _blobs(grid: Grid, centres: NDArray, sigma: float) -> NDArray:
    """The sum of Gaussians of height 1, each exactly at its centre."""
    centres_px, sigma_px = (centres - grid.origin) / grid.pixel_size, sigma / grid.pixel_size
    reach = int(np.ceil(4 * sigma_px))
    image = np.zeros(grid.shape)
    for start in range(0, len(centres), 1000):
        batch = centres_px[start : start + 1000, :, None]
        pixels = np.round(batch).astype(int) + np.arange(-reach, reach + 1)
        last = np.array(grid.shape)[:, None] - 1
        profiles = np.exp(-((pixels - batch) ** 2) / (2 * sigma_px**2))
        profiles *= (pixels >= 0) & (pixels <= last)
        rows, columns = np.clip(pixels, 0, last).swapaxes(0, 1)
        weights = profiles[:, 0, :, None] * profiles[:, 1, None, :]
        np.add.at(image, (rows[:, :, None], columns[:, None, :]), weights)
    return image
