"""The object that a run starts from: the user's, laid under the scan, or an opaque bar."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .. import physics
from ..cleaning.bad_pixels import nearest_good
from ..cleaning.layout import Layout
from ..errors import InputError
from ..findings import Finding, flag
from ..findings import preparation as say
from ..model.geometry import Geometry
from ..readers.limits import show_shape
from ..readers.waves import Wave
from .experiment import Experiment

_WIDEST_STRIDE = 32
_SAME_SIZE = 0.03
"""A rotation that is measured anew, or refined positions, change a scan's box a little."""
_FADE_PX = 4
_EDGE_PX, _LEAST_AMPLITUDE = 1.5, 1e-3
_ROUGH_RAD = 1.0
"""The mean step between neighbouring pixels. That of white noise is pi / 2."""


def earlier_scans(layout: Layout, geometry: Geometry, unit: NDArray | float) -> Iterator[NDArray]:
    """The positions that an earlier run on this file may have used. `unit` is the layout's."""
    for part in filter(None, (layout, layout.whole)):
        positions = physics.raster_positions(part.places * unit, 1.0, *geometry.orientation)
        for stride in range(1, _WIDEST_STRIDE + 1):
            yield positions[part.every(stride)]


def located(
    obj: Wave, scans: Iterator[NDArray], pixel_size: float, findings: list[Finding]
) -> Wave:
    """Find the origin of a phase that is cropped to the box around one of `scans`, as ours are."""
    if obj.pixel_size and (obj.pixel_size == 1) != (pixel_size == 1):
        # One of the two has no scale, and counts pixels.
        obj = Wave(obj.values, is_phase=obj.is_phase)
    if not obj.is_phase:
        return obj
    findings.append(say.object_is_phase())
    values = obj.values[0]
    if np.abs(np.angle(values[:, 1:] * values[:, :-1].conj())).sum() > _ROUGH_RAD * values.size:
        findings.append(say.object_rough())
    if obj.origin is not None:
        return obj
    own_pixel, boxes = obj.pixel_size or pixel_size, []
    for positions in scans:
        # The first position lies on a pixel, and the box ends on whole ones.
        offsets = (positions - positions[0]) / own_pixel
        low, high = np.floor(offsets.min(axis=0) + 1e-6), np.ceil(offsets.max(axis=0) - 1e-6)
        spare = high + 1 - low - values.shape
        boxes.append((np.abs(spare).max(), positions[0] + (low + spare / 2) * own_pixel))
    miss, origin = min(boxes, key=lambda box: box[0])
    if miss > 2 + _SAME_SIZE * max(values.shape):
        return obj
    findings.append(say.object_is_cropped())
    return replace(obj, pixel_size=own_pixel, origin=origin)


def fitted_object(
    obj: Wave, experiment: Experiment, findings: list[Finding]
) -> NDArray[np.complex64]:
    """`obj` on the solver's grid: by its own coordinates, or else centred on the scan."""
    geometry, pixel_size = experiment.geometry, experiment.pixel_size
    values, shape = obj.values[0], experiment.object_shape
    size, turn = np.array(values.shape), np.eye(2)
    scale = pixel_size / (obj.pixel_size or pixel_size)
    if obj.orientation and geometry.step:
        # What lay under a frame then lies under it now, even if the rotation has been mended.
        then, now = (
            physics.raster_positions(np.eye(2), 1.0, *each)
            for each in (obj.orientation, geometry.orientation)
        )
        turn = then.T @ now
    if obj.pixel_size is not None and obj.origin is not None:
        offset = (turn @ experiment.origin - obj.origin) / obj.pixel_size
    else:
        offset = (size - scale * np.array(shape)) // 2
        if values.shape != shape:
            findings.append(say.object_centred(values.shape, shape))
    matrix = scale * turn
    visited = experiment.centres_px @ matrix.T + offset
    covered = ((visited > -1) & (visited < size)).all(axis=1)
    if not (covered.all() if obj.origin is None else covered.any()):
        raise InputError(
            f"The start object has {show_shape(values.shape)} pixels and lies under only "
            f"{covered.sum()} of the {len(covered)} positions. This scan's object has "
            f"{show_shape(shape)}: give {flag('object')} one of that size, or a result with the "
            "same geometry."
        )
    if covered.mean() < 0.5:
        findings.append(say.object_covers_little(covered.sum(), len(covered)))
    on_grid = np.allclose(matrix, np.eye(2), 0, 1e-6) and np.allclose(
        offset, np.round(offset), 0, 1e-3
    )
    if on_grid:
        matrix, offset = np.eye(2), np.round(offset)
    order = 0 if on_grid else 3
    fitted = ndimage.affine_transform(values, matrix, offset, shape, order=order, mode="nearest")
    if not obj.is_phase:
        return fitted
    inside = ndimage.affine_transform(np.ones(values.shape, bool), matrix, offset, shape, order=0)
    return np.exp(1j * np.angle(_faded(fitted, inside))).astype(np.complex64)


def _faded(wave: NDArray, inside: NDArray[np.bool_]) -> NDArray:
    """Beyond its edge, an image's last pixels would be drawn out into streaks."""
    weight = np.exp(-ndimage.distance_transform_edt(~inside) / _FADE_PX)
    return weight * wave + (1 - weight) * ndimage.gaussian_filter(wave, 4 * _FADE_PX)


def opaque_object(shade: NDArray, experiment: Experiment) -> NDArray[np.complex64]:
    """Vacuum, but black where the frames are over half in `shade`.

    The probe's tails still reach an opaque edge. From a flat start they would draw a ridge of
    phase along it.
    """
    image, visited = np.zeros(experiment.object_shape), np.zeros(experiment.object_shape, bool)
    centres = tuple(np.rint(experiment.centres_px).astype(int).T)
    image[centres], visited[centres] = shade, True
    step_px = experiment.summary().step / experiment.pixel_size
    is_open = ndimage.gaussian_filter(nearest_good(image, visited), step_px / 2) < 0.5
    amplitude = ndimage.gaussian_filter(1.0 * is_open, _EDGE_PX)
    return amplitude.clip(_LEAST_AMPLITUDE).astype(np.complex64)
