"""The outline of a disc that may be oval, and partly in shadow."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..model.disc import Disc

_DIRECTIONS = np.linspace(0, 2 * np.pi, 180, endpoint=False)
_PITCH_PX = 0.25
_GUESSES = 150
_LEAST_RIM_SEEN = 0.45
_SHORTEST_ARC = 0.2
"""So much of a rim that the detector's edge cuts tells a circle, though not an oval."""
_LONGEST_OVAL = 2.6


def plateau(image: NDArray, least: float = 0.5) -> float:
    """The typical level of the part of a smooth image that has at `least` this share of it."""
    level = float(image.max())
    for _ in range(4):
        level = float(np.median(image[image >= least * level]))
    return level


def fit_outline(image: NDArray, good: NDArray[np.bool_]) -> Disc | None:
    """The circle, or if need be the ellipse, round the bright part of a smooth `image`.

    A shadow only takes light away, so the outline must enclose all of the edge, and lie on as much
    of it as it can. It is found by random sample consensus.
    """
    points = _outer_edge(image, good)
    seen = len(points) / len(_DIRECTIONS)
    if seen < _SHORTEST_ARC:
        return None
    size = float(points.std(axis=0).mean())
    tolerance = max(0.3, 0.02 * size)
    circle, off_circle = _consensus(points, 3, tolerance)
    oval, off_oval = _consensus(points, 5, tolerance)
    is_oval = seen >= _LEAST_RIM_SEEN and off_oval + 0.05 < off_circle / 2
    disc, off = (oval, off_oval) if is_oval else (circle, off_circle)
    return disc if off < 1 - _LEAST_RIM_SEEN else None


def _outer_edge(image: NDArray, good: NDArray[np.bool_]) -> NDArray:
    """On rays from the middle, the last points at half of the plateau, (point, 2)."""
    level = plateau(image) / 2
    labels, _ = ndimage.label(image > level)
    areas = np.bincount(labels.ravel())[1:]
    if not areas.size:
        return np.empty((0, 2))
    # A shadow may cut the disc into pieces.
    bright = np.isin(labels, 1 + np.flatnonzero(areas > 0.1 * areas.max()))
    pixels = np.argwhere(bright)
    middle = pixels.mean(axis=0)
    radii = np.arange(0, np.hypot(*(pixels - middle).T).max() + 2, _PITCH_PX)
    rays = np.c_[np.sin(_DIRECTIONS), np.cos(_DIRECTIONS)]
    along = middle[:, None, None] + rays.T[..., None] * radii
    near = np.where(ndimage.binary_dilation(bright, iterations=2), image, 0)
    excess = ndimage.map_coordinates(near, along, order=1, cval=np.nan) - level
    last = len(radii) - 2 - (excess[:, -2::-1] > 0).argmax(axis=1)
    inner, outer = (excess[np.arange(len(rays)), last + step] for step in (0, 1))
    falls = (inner > 0) & (outer <= 0)
    edge = radii[last[falls]] + _PITCH_PX * inner[falls] / (inner - outer)[falls]
    points = middle + rays[falls] * edge[:, None]
    return points[good[tuple(np.rint(points).astype(int).T)]]


def _consensus(points: NDArray, terms: int, tolerance: float) -> tuple[Disc | None, float]:
    """The best conic of 3 or 5 free terms, and the share of `points` that are off it."""
    middle, size = points.mean(axis=0), points.std()
    y, x = ((points - middle) / size).T
    design = np.c_[y, x, np.ones_like(y), x * x - y * y, 2 * x * y][:, :terms]
    rng = np.random.default_rng(0)

    def through(chosen: NDArray) -> tuple[Disc | None, NDArray]:
        conic = np.linalg.lstsq(design[chosen], (x * x + y * y)[chosen], rcond=None)[0]
        disc = _ellipse(np.pad(conic, (0, 5 - terms)), middle, size)
        if disc is None:
            return None, np.full(len(points), -np.inf)
        down, across = (points - disc.centre_px).T
        return disc, disc.rim_px(np.arctan2(down, across)) - np.hypot(down, across)

    def off(depth: NDArray) -> float:
        return float(np.mean(np.abs(depth) > tolerance) + 2 * np.mean(depth < -3 * tolerance))

    guesses = (through(rng.choice(len(points), terms, replace=False)) for _ in range(_GUESSES))
    disc, depth = min(guesses, key=lambda guess: off(guess[1]))
    for _ in range(3 if disc else 0):
        disc, depth = through(np.abs(depth) < tolerance)
    return disc, off(depth)


def _ellipse(conic: NDArray, middle: NDArray, size: float) -> Disc | None:
    """Solve x^2 + y^2 = conic . (y, x, 1, x^2 - y^2, 2 x y), in units of `size` about `middle`."""
    level, diagonal = conic[3:]
    oval = math.hypot(level, diagonal)
    if (1 + oval) > _LONGEST_OVAL**2 * (1 - oval):
        return None
    centre = np.linalg.solve([[1 + level, -diagonal], [-diagonal, 1 - level]], conic[:2] / 2)
    square = conic[2] + centre @ conic[:2] / 2
    if square <= 0:
        return None
    long, short = (size * math.sqrt(square / (1 + sign * oval)) for sign in (-1, 1))
    y, x = middle + size * centre
    radius = float(long + short) / 2
    return Disc(
        (float(y), float(x)), radius, float(long - short) / radius, math.atan2(diagonal, level) / 2
    )
