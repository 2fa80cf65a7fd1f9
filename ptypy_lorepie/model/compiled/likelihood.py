"""The compiled form of `ForwardModel.likelihood`, on bands of `LANES` rows, transposed."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..forward import MOST_POISSON_FACTOR, Detector
from .compiler import inlined, inner
from .frames import Frames
from .memory import POINT, load, load_point, pointer, pointer_at, prefetch, store, transpose
from .transforms import Pointer
from .unpacking import unpack_band
from .vectors import (
    LANES,
    count_bits,
    lane_bits,
    lane_sum,
    maximum,
    minimum,
    power,
    spread,
    sqrt,
    where,
)
from .workspace import Workspace

TINY_INTENSITY = 1e-18
_MASKED = -1.0
"""Stands for the counts of a pixel that is masked."""
_POISSON_EXCESS = (2 * MOST_POISSON_FACTOR - 1) ** 2 - 1
"""The counts' / I' - 1 up to which the slope is Poisson's own."""


class Likelihood(NamedTuple):
    offset: float
    background: NDArray
    """In the order in which the bands hold a frame's pixels. Empty for none.

    With descan, its two slopes follow it."""
    jitter: float
    photon_error: bool

    @classmethod
    def of(
        cls, detector: Detector, photon_error: bool = True, descan: bool = False
    ) -> "Likelihood":
        frame = np.zeros((0, 1)) if detector.background is None else detector.background
        planes = [frame, *detector.background_slopes] if descan and frame.size else [frame]
        bands = np.concatenate(planes).reshape(-1, LANES, frame.shape[1]).transpose(0, 2, 1)
        background = np.array(bands.ravel(), np.float32)
        return cls(float(detector.offset), background, float(detector.jitter), bool(photon_error))


@inner
def read_band(space: Workspace, frames: Frames, frame: int, first_row: int) -> float:
    """Put the counts in `space.measured`, and return how many of them are valid."""
    columns, band = space.x.length, pointer(space.x.spare_line)
    start, size = first_row * columns, LANES * columns
    unpack_band(frames, frame, first_row, (space.y.length, columns), band)
    valid = size
    if frames.masks[frame]:
        mask = pointer_at(frames.masks[frame], np.uint8) + start
        for at in range(0, size, LANES):
            prefetch(mask + (at + size))
            masked = load(mask + at) == 0
            store(band + at, where(masked, _MASKED, load(band + at)))
            valid -= count_bits(lane_bits(masked))
    for column in range(0, columns, LANES):
        transpose(band + column, columns, pointer(space.measured) + column * LANES, LANES)
    return valid


@inner
def replace_modulus(
    line: Pointer, measured: Pointer, columns: int, per_pixel: float, photon_error: bool
) -> tuple[float, float, float]:
    """`compare_band` for ePIE with one mode, from the fields to the residuals in one step."""
    photon = misfit = spread(0)
    for column in range(columns):
        field = load_point(line + column * POINT)
        expected, counts = (
            power(field) * per_pixel + TINY_INTENSITY,
            load(measured + column * LANES),
        )
        counts = where(counts < 0, expected, counts)
        weight = sqrt(counts / expected) - 1
        store(line + column * POINT, field * (weight * per_pixel))
        misfit += expected * weight * weight
        if photon_error:
            photon += (expected - counts) * (expected - counts) / (counts + 1)
    return lane_sum(misfit), lane_sum(photon), lane_sum(misfit)


@inner
def compare_band(
    space: Workspace,
    likelihood: Likelihood,
    descan: tuple[float, float],
    first_row: int,
    buffers: tuple[Pointer, Pointer, Pointer],
    step: int,
) -> tuple[float, float, float]:
    """Write -dL/dI, and for `steady` 1 / I'. Return the sums of the errors."""
    (pixels, weights, precisions), columns = buffers, space.x.length
    offset, measured = spread(likelihood.offset), pointer(space.measured)
    background = pointer(likelihood.background) + first_row * columns
    has_background, poisson = len(likelihood.background) > 0, likelihood.offset != 0
    size = space.y.length * columns
    moves = len(likelihood.background) > size
    fourier = photon = misfit = spread(0)
    for column in range(columns):
        expected, counts = load(pixels + column * step), load(measured + column * LANES)
        if has_background:
            halo = load(background + column * LANES)
            if moves:
                halo -= load(background + (size + column * LANES)) * descan[0]
                halo = maximum(halo - load(background + (2 * size + column * LANES)) * descan[1], 0)
            expected += halo
        masked = counts < 0
        counts = where(masked, expected, counts)
        surplus = counts - expected
        # (sqrt(I) - sqrt(counts))^2 and the photon error share one root and one division.
        roots_squared = expected + counts + 2 * sqrt(expected * counts)
        shared = surplus * surplus / (roots_squared * (counts + 1))
        fourier, photon = fourier + shared * (counts + 1), photon + shared * roots_squared
        precision = 1 / (expected + offset)
        excess = surplus * precision
        if poisson and not lane_bits(excess > _POISSON_EXCESS):
            weight = excess * 0.5  # (root - 1) (root + 1) / 2, without the root.
        else:
            weight = where(masked, 0, sqrt((counts + offset) * precision) - 1)
            weight *= minimum(weight * 0.5 + 1, MOST_POISSON_FACTOR) if poisson else spread(1)
        misfit += (expected + offset) * weight * weight
        store(precisions + column * step, where(masked, 0, precision))
        store(weights + column * step, weight)
    return lane_sum(fourier), lane_sum(photon) * likelihood.photon_error, lane_sum(misfit)


@inlined
def _slopes_at(pixels: Pointer, column: int, row: int, columns: int, step: int) -> tuple[Any, Any]:
    here = pixels + (column * step + row)
    right = here + (step if column + 1 < columns else step - columns * step)
    left = here + (-step if column else columns * step - step)
    return (load(here + 1) - load(here + -1)) * 0.5, (load(right) - load(left)) * 0.5


@inner
def steady(
    space: Workspace, buffers: tuple[Pointer, Pointer, Pointer], step: int, jitter: float
) -> float:
    """`ForwardModel.steadied`, in place. Return by how much the summed misfit falls."""
    (pixels, weights, precisions), rows, columns = buffers, space.y.length, space.x.length
    down = across = down_norm = across_norm = spread(0)
    for column in range(columns):
        ends = pixels + column * step
        ends[-1], ends[rows] = ends[rows - 1], ends[0]
    for column in range(columns):
        for row in range(0, rows, LANES):
            y, x = _slopes_at(pixels, column, row, columns, step)
            at = column * step + row
            weight, precision = load(weights + at), load(precisions + at)
            down, across = down + weight * y, across + weight * x
            down_norm, across_norm = down_norm + y * y * precision, across_norm + x * x * precision
    shift_y = jitter * lane_sum(down) / (1 + jitter * lane_sum(down_norm))
    shift_x = jitter * lane_sum(across) / (1 + jitter * lane_sum(across_norm))
    for column in range(columns):
        for row in range(0, rows, LANES):
            y, x = _slopes_at(pixels, column, row, columns, step)
            at = column * step + row
            explained = (y * shift_y + x * shift_x) * load(precisions + at)
            store(weights + at, load(weights + at) - explained)
    return shift_y * lane_sum(down) + shift_x * lane_sum(across)
