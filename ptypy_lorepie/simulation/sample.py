"""The specimen under the scan: its grid, its transmission and its slices."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .. import units
from ..errors import InputError
from . import specimens

NAMES = ("particles", "film", "crystal", "empty")

_ABSORPTION_PER_RADIAN = 0.07
_CRYSTAL_REPEAT = 2e-9
_THICKEST_SLICE_PX2 = 2.0
"""A quarter of a turn of Fresnel's phase at the frame's edge."""
_MOST_LEAN_PX = 0.5
"""From one slice to the next. With more, a tilted column would be a row of dots."""
_FEWEST_SLICES = 4


@dataclass(frozen=True)
class Sample:
    layers: NDArray
    """A complex transmission or a real phase, (layer, row, column)."""
    origin: NDArray[np.float64]
    absorbs: bool = False
    vacancy: NDArray[np.float64] | None = None

    def slices(self, count: int) -> NDArray[np.complex64]:
        """The layers, each cut into equal slices, `count` in all."""
        layers, cuts = self.layers, count // len(self.layers)
        if layers.dtype.kind == "c":
            waves = layers if cuts == 1 else layers ** (1 / cuts)
        else:
            phase = layers / cuts if cuts > 1 else layers
            loss = _ABSORPTION_PER_RADIAN * (phase - phase.min()) if self.absorbs else 0
            waves = np.exp(1j * phase - loss)
        return np.repeat(waves.astype(np.complex64), cuts, axis=0)


def slice_count(specimen: str | NDArray, depth_px2: float, lean_px: float) -> int:
    """Count the slices for `depth_px2`, which is wavelength * thickness / pixel^2.

    `lean_px` is how far a tilt moves the specimen's bottom from its top.
    """
    layers = max(len(specimen), 1) if np.ndim(specimen) == 3 else 1
    if not depth_px2:
        if layers > 1:
            raise InputError("A specimen of several layers needs a thickness, like '20nm'.")
        return 1
    needed = max(depth_px2 / _THICKEST_SLICE_PX2, lean_px / _MOST_LEAN_PX, _FEWEST_SLICES)
    return layers * math.ceil(needed / layers)


def grid_under(nominal: NDArray, true: NDArray, pixel_size: float, window: int) -> specimens.Grid:
    """The grid is centred on the `nominal` raster, so that the probe's errors move no atom."""
    margin = window // 2 + 2 + np.ceil(_overhang(nominal, true) / pixel_size).astype(int)
    rows, columns = np.ceil(np.ptp(nominal, axis=0) / pixel_size).astype(int) + 2 * margin
    origin = nominal.min(axis=0) - margin * pixel_size
    return specimens.Grid((int(rows), int(columns)), pixel_size, origin, nominal)


def _overhang(nominal: NDArray, true: NDArray) -> NDArray:
    """How far (y, x) the `true` positions reach beyond the `nominal` ones, on the worse side."""
    before, after = nominal.min(axis=0) - true.min(axis=0), true.max(axis=0) - nominal.max(axis=0)
    return np.maximum(before, after).clip(0)


def built_in(
    name: str,
    grid: specimens.Grid,
    seed: int,
    scale: float,
    magnification: float,
    vacancy: bool,
    thickness: float,
) -> Sample:
    """`scale` sizes the particles, and `magnification` everything."""
    rng, site, shrink = np.random.default_rng(seed), None, 1 / magnification
    model = specimens.Grid(
        grid.shape, grid.pixel_size * shrink, grid.origin * shrink, grid.positions * shrink
    )
    if name == "crystal":
        phase, site = specimens.crystal(model, rng, vacancy)
        phase *= max(1.0, thickness * shrink / _CRYSTAL_REPEAT)
        site = site * magnification
    elif name == "particles":
        phase = specimens.particles(model, rng, scale)
    else:
        phase = specimens.film(model, rng) if name == "film" else np.zeros(grid.shape)
    return Sample(phase[None], grid.origin, True, site if vacancy else None)


def placed(array: NDArray, grid: specimens.Grid, true_positions: NDArray) -> Sample:
    """The user's specimen, centred under the scan and continued at its edges."""
    numbers = array.size and array.dtype.kind in "biufc" and np.isfinite(array).all()
    if array.ndim not in (2, 3) or not numbers:
        raise InputError(
            "specimen must be a 2-D array of finite numbers, or a stack of such layers, "
            f"not {array.dtype} {array.shape}."
        )
    shape = array.shape[-2:]
    overhang = _overhang(grid.positions, true_positions)
    extent = np.ptp(grid.positions, axis=0) + 2 * overhang
    span = np.floor(extent / grid.pixel_size).astype(int) + 1
    if (span > shape).any():
        causes = (
            "scan_shape, step or the probe's drift and errors"
            if overhang.any()
            else "scan_shape or step"
        )
        raise InputError(
            f"The scan spans {span[0]} x {span[1]} pixels of {units.show(grid.pixel_size, 'nm')}, "
            f"but specimen has {shape[0]} x {shape[1]}. Lower {causes}."
        )
    spare = np.array(shape) - grid.shape
    pad = np.maximum(-spare + 1, 0) // 2
    layers = np.pad(array.reshape(-1, *shape), [(0, 0), *zip(pad, pad, strict=True)], mode="edge")
    return Sample(layers, grid.origin - (spare + 2 * pad) // 2 * grid.pixel_size)
