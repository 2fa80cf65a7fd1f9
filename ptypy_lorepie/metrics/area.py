"""Where a scan lies on an object, and one object on another's pixels."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import ConvexHull, QhullError

from ..errors import InputError
from .alignment import window


class Placed(Protocol):
    """A result or a simulation: an object that knows where it is, in metres."""

    @property
    def obj(self) -> NDArray: ...
    @property
    def probe(self) -> NDArray: ...
    @property
    def pixel_size(self) -> Any: ...
    @property
    def origin(self) -> NDArray: ...
    @property
    def positions(self) -> NDArray: ...


def scanned_area(centres_px: NDArray, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """The pixels inside the convex hull of the probe centres."""
    try:
        edges = ConvexHull(centres_px).equations
    except QhullError:
        raise InputError("The scan covers no area: its positions lie on one line.") from None
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    inside = np.ones(shape, bool)
    for normal_y, normal_x, offset in edges:
        inside &= normal_y * rows + normal_x * columns + offset <= 1e-6
    return inside


def outline(scan: Placed) -> NDArray:
    """Points, in metres, whose convex hull was scanned."""
    if len(scan.positions):
        return scan.positions
    return scan.origin + default_outline_px(scan.obj, scan.probe) * scan.pixel_size


def default_outline_px(obj: NDArray, probe: NDArray) -> NDArray[np.float64]:
    """Outline a result with no positions, as Ptypy's are by default. Half a probe is margin."""
    margin = np.array(probe.shape[-2:]) // 2
    return corners(margin, obj.shape[-2:] - margin)


def corners(low: NDArray, high: NDArray) -> NDArray[np.float64]:
    return np.array([(y, x) for y in (low[0], high[0]) for x in (low[1], high[1])], float)


def narrowest_extent(points: NDArray) -> float:
    """The smaller of the points' ranges along their two principal axes."""
    offsets = points - points.mean(axis=0)
    return float(np.ptp(offsets @ np.linalg.eigh(offsets.T @ offsets)[1], axis=0).min())


def first_mode(obj: NDArray) -> NDArray:
    return obj[0] if obj.ndim == 3 else obj


def regridded(
    source: Placed,
    origin: NDArray,
    pixel_size: float,
    shape: tuple[int, ...],
    obj: NDArray | None = None,
) -> NDArray[np.complex64]:
    """Put `source`'s object on another grid, to within the half pixel that alignment takes up.

    `obj` stands in for that object.
    """
    obj = first_mode(source.obj) if obj is None else obj
    corner = (origin - source.origin) / source.pixel_size
    zoom = np.broadcast_to(pixel_size / source.pixel_size, 2)
    if np.abs(zoom - 1).max() * max(shape) < 0.1:
        return window(obj, np.round(corner), shape)
    return ndimage.affine_transform(obj, np.diag(zoom), corner, shape, order=5, mode="nearest")
