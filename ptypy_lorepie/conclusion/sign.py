"""Whether a finished image is the negative, which predicts the frames nearly as well.

Calibration settles the sign by the first order, which heavy columns of atoms can reverse.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from .. import units
from ..calibration.significance import agreement
from ..findings import Finding
from ..findings.run import negative_image
from ..model.geometry import Geometry
from ..model.scan import FarField, Scan
from ..output.field import FieldOfView, scanned_field
from ..parallel.pool import WorkerPool
from ..solver.selection import all_centres
from ..solver.slices import projected

_LEAST_SKEWNESS = 0.5
"""Resolved atoms have 1 to 3."""
_TILES = 4
"""A side. They are the samples from which the skewness gets its error."""
_MOST_SIDE = 400
"""In pixels. So many are sample enough."""
_SURE = 3.0
"""Standard errors."""
_TELLING = 2.5
"""Standard deviations, from which a loss of electrons outranks the shape of the phase."""
_HARMONICS = 8
"""Across the image. Finer detail of the modulus also holds what a defocus makes of the phase."""


def sign_findings(scan: Scan, pool: WorkerPool) -> list[Finding]:
    """X-rays may retard the phase, a near field has no such twin, and a given probe settles it."""
    geometry = scan.instrument.geometry
    is_open = isinstance(scan.optics, FarField) and not scan.instrument.is_given("probe")
    if geometry.xray or geometry.in_pixels or not is_open:
        return []
    field = _field(scan, pool)
    stride = max(field.inside.shape) // _MOST_SIDE + 1
    has_pits = shows_pits(field.phase[::stride, ::stride], field.inside[::stride, ::stride])
    if not has_pits or _absorption(field) > _TELLING:
        return []
    return [negative_image(remedy=twin_settings(geometry))]


def twin_settings(geometry: Geometry) -> dict[str, str | bool]:
    return {
        "rotation": units.show_degrees((geometry.rotation or 0) + math.pi),
        "defocus": units.show_length(0 - (geometry.defocus or 0)),
        "transpose": bool(geometry.transpose),
    }


def shows_matter(scan: Scan, pool: WorkerPool) -> bool:
    """Whether the phase is high where the image absorbs, or else is peaks on a floor."""
    field = _field(scan, pool)
    if abs(absorption := _absorption(field)) > _TELLING:
        return absorption > 0
    departure = field.phase - field.phase.mean()
    return bool(np.mean(departure**3) > _LEAST_SKEWNESS * departure.std() ** 3)


def _absorption(field: FieldOfView) -> float:
    """In standard deviations: whether the modulus falls where the phase rises."""
    inside = field.inside
    plane = np.linalg.qr(np.c_[np.ones(inside.sum()), np.argwhere(inside)])[0]
    values = np.c_[field.phase[inside], -np.abs(field.wave[inside])]
    images = np.zeros((*inside.shape, 2))
    images[inside] = values - plane @ (plane.T @ values)
    terms = fft.dctn(images, axes=(0, 1))[: 2 * _HARMONICS, : 2 * _HARMONICS]
    # The terms of a box that the scan fills only in part are not independent.
    return agreement(*terms.reshape(-1, 2).T) * math.sqrt(inside.mean())


def _field(scan: Scan, pool: WorkerPool) -> FieldOfView:
    slices = scan.obj if scan.slices > 1 else None
    return scanned_field(projected(scan)[0], all_centres(scan, pool), scan.probe, slices)


def shows_pits(phase: NDArray, inside: NDArray[np.bool_]) -> bool:
    """Whether it has sharp dips all over. A bowl, an edge or one hole in a film does not count."""
    side = max(min(phase.shape) // (_TILES + 1), 1) | 1
    # At the edge, a slope would be left over from the mean of the surroundings.
    inner = ndimage.minimum_filter(inside, side, mode="constant")
    if not inner.any():
        return False
    detail, places = (phase - ndimage.uniform_filter(phase, side))[inner], np.argwhere(inner)
    tiles = (places - places.min(axis=0)) // side
    detail -= detail.mean()
    detail /= detail.std() or 1
    cubes = detail**2 * detail
    sums = np.bincount(np.ravel_multi_index(tuple(tiles.T), tiles.max(axis=0) + 1), cubes)
    sums = sums[sums != 0]
    is_even = sums.size > 1 and -sums.mean() > _SURE * sums.std(ddof=1) / math.sqrt(sums.size)
    return bool(is_even and cubes.mean() < -_LEAST_SKEWNESS)
