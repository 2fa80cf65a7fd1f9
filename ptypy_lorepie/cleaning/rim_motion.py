"""How the disc's rim moves with the scan position.

Bragg reflections and shadow images pull the centre of mass about, but leave the rim alone. Only
descan and the slow gradient of the phase move it.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..model.disc import Disc
from ..model.noise import counts_per_electron
from .bad_pixels import nearest_good
from .disc import edge_width_px, find_disc

_SECTORS = 12
_NARROWEST_FILTER_PX = 1.2  # A narrower one would feel the pixel grid.
_FILTER_REACH = 4
_MOST_PASSES, _SETTLED_PX = 6, 0.1
_REWEIGHTINGS = 12
_CAUCHY_MEDIANS = 2
_USUAL_ELECTRONS = 4  # On sparse frames most sectors are empty, and a few electrons no outlier.
_SURE_ELECTRONS = 3  # With fewer, a sector is taken to be as bright as usual.
_HIGHEST_DEGREE = 6


@dataclass(frozen=True, eq=False)
class Motion:
    """All in pixels across the whole scan."""

    plane: NDArray[np.float64]
    """(detector axis, scan axis)."""
    error: float
    """The error of each of its four terms, from noise and fine structure."""
    bend: float
    """The norm of the terms of second and third degree, as far as it exceeds their noise."""


def rim_motion(tiles: NDArray, places: NDArray, mask: NDArray) -> Motion | None:
    """`tiles` are mean frames at `places`, which span -0.5 to 0.5. None if they show no disc."""
    if not mask.all():
        source = nearest_good(np.arange(mask.size).reshape(mask.shape), mask)[~mask]
        tiles[:, ~mask] = tiles.reshape(len(tiles), -1)[:, source]
    some = tiles[:: 1 + len(tiles) // 128]
    electron = counts_per_electron(some.mean(0), some.var(0))
    # The centre of mass finds a motion too large for the rim, but an opaque edge misleads it.
    rough = _centre_of_mass_plane(tiles, places)
    starts = [rough] if np.abs(rough).max() < 1 else [np.zeros((2, 2)), rough]
    motions = [_refined(start, tiles, places, mask, electron) for start in starts]

    def sharpness(motion: Motion) -> float:
        mean, seen = _aligned(tiles, places @ motion.plane.T, mask)
        return float(np.sum(ndimage.gaussian_laplace(mean, 1)[seen] ** 2))

    return max(filter(None, motions), key=sharpness, default=None)


def _refined(
    plane: NDArray, tiles: NDArray, places: NDArray, mask: NDArray, electron: float
) -> Motion | None:
    for _ in range(_MOST_PASSES):
        edges = _edges(tiles, places @ plane.T, mask, electron)
        if edges is None:
            return None
        step = _fit(*edges, places, _USUAL_ELECTRONS * electron)
        plane = plane + step.plane
        if np.abs(step.plane).max() < _SETTLED_PX:
            break
    return Motion(plane, step.error, step.bend)


def _centre_of_mass_plane(tiles: NDArray, places: NDArray) -> NDArray:
    pixels = np.arange(tiles.shape[1])
    centres = np.c_[tiles.sum(2) @ pixels, tiles.sum(1) @ pixels]
    totals = tiles.sum((1, 2), dtype=float)[:, None]
    departures = (centres - totals * centres.sum(0) / totals.sum()) / totals.mean()
    return np.linalg.lstsq(places - places.mean(0), departures, rcond=None)[0].T


def _aligned(tiles: NDArray, shifts: NDArray, mask: NDArray) -> tuple[NDArray, NDArray[np.bool_]]:
    """The mean of the tiles, moved back by whole pixels, and where most of them are not masked."""
    mean, seen = np.zeros((2, *mask.shape))
    groups, members = np.unique(np.rint(shifts).astype(int), axis=0, return_inverse=True)
    for number, shift in enumerate(groups):
        chosen = members.ravel() == number
        mean += np.roll(tiles[chosen].sum(0), -shift, (0, 1))
        seen += np.roll(mask, -shift, (0, 1)) * chosen.sum()
    return mean / len(tiles), seen > len(tiles) / 2


def _edges(
    tiles: NDArray, shifts: NDArray, mask: NDArray, electron: float
) -> tuple[NDArray, NDArray] | None:
    """A signal (tile, sector) that vanishes where the rim is as `shifts` say, and its response.

    The second derivative of a Gaussian across the rim crosses zero on the edge, however bright
    its two sides are (Marr and Hildreth's edge detector). The response (tile, sector, 2) is to a
    further shift, and zero where masked pixels hide the rim.
    """
    mean, seen = _aligned(tiles, shifts, mask)
    disc = find_disc(mean, seen)
    if disc is None:
        return None
    width = max(_NARROWEST_FILTER_PX, edge_width_px(mean, seen, disc))
    groups, members = np.unique(np.rint(shifts).astype(int), axis=0, return_inverse=True)
    band, depth, outward, sectors = _rim_band(disc, mask.shape, width)
    filters = np.empty((len(tiles), len(depth)), np.float32)
    hidden, light = np.empty((2, len(tiles), _SECTORS))
    near = np.exp(-((depth / width) ** 2) / 8)[:, None] * sectors
    for number, shift in enumerate(groups):
        chosen = np.flatnonzero(members.ravel() == number)
        rows, columns = (band + shift[:, None]) % len(mask)
        across = ((depth + (shifts[chosen] - shift) @ outward) / width).astype(np.float32) ** 2
        values = tiles[chosen][:, rows, columns]
        filters[chosen] = (1 - across) * np.exp(-across / 2) * values
        light[chosen] = values @ near
        hidden[chosen] = ~mask[rows, columns] @ near / near.sum(0).clip(1e-9)
    across = depth / width
    slope = mean[tuple(band)] * (3 * across - across**3) * np.exp(-(across**2) / 2) / width
    # Behind an absorbing specimen the response is weaker, and the noise too, by its square root.
    light += _SURE_ELECTRONS * electron + 1e-6 * light.max()
    noise = np.sqrt(light / light.mean(axis=0))
    gain = noise * (1 - hidden) * (hidden < 0.2)
    return filters @ sectors / noise, ((slope * outward) @ sectors).T * gain[..., None]


def _rim_band(disc: Disc, shape: tuple[int, ...], width: float) -> tuple[NDArray, ...]:
    """The pixels near the rim, their depths, minus its gradient, and their share in each sector."""
    depth = disc.depth_px(shape)
    band = np.array(np.nonzero(np.abs(depth) < _FILTER_REACH * width))
    y, x = band - np.array(disc.centre_px)[:, None]
    turn = np.arctan2(y, x)[:, None] / (2 * math.pi) * _SECTORS - np.arange(_SECTORS)
    share = (1 - np.abs((turn + _SECTORS / 2) % _SECTORS - _SECTORS / 2)).clip(0)
    outward = -np.array([slope[tuple(band)] for slope in np.gradient(depth)])
    # Dividing by the radius gives the inner and the outer side equal weight.
    return (
        band,
        depth[tuple(band)],
        outward,
        share * disc.radius_px / np.hypot(y, x).clip(1)[:, None],
    )


def _fit(signal: NDArray, response: NDArray, places: NDArray, least_scale: float) -> Motion:
    """Cauchy's weights favour the flat parts of a specimen, where the rim shows descan alone."""
    usable = response.any(axis=2)
    design = (response[..., None] * places[:, None, None]).reshape(*signal.shape, 4)
    weight = usable.astype(float)
    for _ in range(_REWEIGHTINGS):
        terms, misfit = _weighted_fit(design, signal, weight)
        scale = _CAUCHY_MEDIANS * np.median(np.abs(misfit[usable])) if usable.any() else 0
        weight = usable / (1 + (misfit / (max(scale, least_scale) or 1)) ** 2)
    modes, degrees = _polynomials(places)
    pull = np.einsum("ts,tsa->ta", weight * misfit, response)
    # The slope of Cauchy's influence function turns a pull into a shift.
    stiffness = np.einsum("ts,tsa,tsb->ab", weight * (2 * weight - 1), response, response)
    shares = pull @ np.linalg.pinv(stiffness) / places.std(0).mean()
    sizes = modes.T @ shares
    error = math.sqrt(np.mean(sizes[degrees > 3] ** 2)) if (degrees > 3).any() else math.inf
    # Second differences of neighbouring tiles hold six times the variance, and little else.
    noise = min(error**2, np.sum(np.diff(shares, 2, axis=0) ** 2, axis=0).mean() / 6)
    bends = sizes[(degrees == 2) | (degrees == 3)]
    bend = math.sqrt(max(np.sum(bends**2) - 2 * bends.size * noise, 0))
    return Motion(terms.reshape(2, 2), error, bend)


def _weighted_fit(design: NDArray, signal: NDArray, weight: NDArray) -> tuple[NDArray, NDArray]:
    """Least squares with a free constant for each sector."""
    share = weight / weight.sum(0).clip(1e-30)
    design = (design - np.einsum("ts,tsc->sc", share, design)).reshape(-1, 4)
    signal = (signal - (share * signal).sum(0)).ravel()
    weighted = design.T * weight.ravel()
    terms = np.linalg.lstsq(weighted @ design, weighted @ signal, rcond=None)[0]
    return terms, (signal - design @ terms).reshape(weight.shape)


def _polynomials(places: NDArray) -> tuple[NDArray, NDArray]:
    """Orthogonal over `places`, with a mean square of 1, and their degrees."""
    powers = [(a, total - a) for total in range(_HIGHEST_DEGREE + 1) for a in range(total + 1)]
    modes, degrees = np.empty((len(places), 0)), []
    for power in powers:
        term = np.prod(places**power, axis=1)
        rest = term - modes @ (modes.T @ term)
        if np.linalg.norm(rest) > 1e-6 * np.linalg.norm(term):
            modes = np.c_[modes, rest / np.linalg.norm(rest)]
            degrees.append(sum(power))
    return modes * math.sqrt(len(places)), np.array(degrees)
