"""Workers change their own copies of an object or a probe. This makes them one again.

A plain illumination-weighted mean falls behind a lone worker: it divides small steps where it
should add them, and it drops what a worker's denoiser did outside its own beam. So a worker's
change to a pixel is weighted by

    min(1, illumination / all illumination + retention / max(1, all retention)),

with retention = exp(-step * illumination), the share of the pixel that its data steps have left.
Large steps retain nothing and are averaged. The weights never add up to more than 2, beyond which
the merge would oscillate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..model.forward import power
from ..parallel.pool import WorkerPool
from .merge_weights import add_at_corners, add_change, add_totals

_DARKEST = 1e-6
"""The least illumination in a window: it marks a pixel that the denoiser may have changed."""


@dataclass
class Region:
    """One worker's version of the part of an object that starts at `corner`."""

    values: NDArray
    corner: NDArray
    illumination: NDArray | None = None

    def illuminate(self, probe: NDArray, corners: NDArray) -> None:
        """Note the visits at `corners`, in units of the probe's peak intensity."""
        if self.illumination is None:
            self.illumination = np.zeros(self.values.shape[1:], np.float32)
        with np.errstate(all="ignore"):
            intensity = power(probe).sum(0)
            window = (intensity / intensity.max() + _DARKEST).astype(np.float32)
        add_at_corners(self.illumination, window, corners - self.corner)


def merge_object(
    obj: NDArray, before: NDArray, regions: Sequence[Region], step: float, pool: WorkerPool
) -> None:
    """Set `obj` to `before` plus the weighted changes of all workers on all ranks."""
    lit = [
        (region.values, (region.illumination, np.float32(step), region.corner))
        for region in regions
        if region.illumination is not None
    ]
    totals, change = np.zeros((2, *obj.shape[1:]), np.float32), np.zeros_like(before)
    edges = np.linspace(0, obj.shape[1], pool.workers + 1).astype(int).tolist()
    bands = list(pairwise(edges))

    def add_up(band: tuple[int, int]) -> None:
        for _, exposure in lit:
            add_totals(totals, *exposure, band)

    def weigh(band: tuple[int, int]) -> None:
        for values, exposure in lit:
            for modes in zip(change, before, values, strict=True):
                add_change(*(_floats(mode) for mode in modes), totals, *exposure, band)

    def apply(band: tuple[int, int]) -> None:
        rows = np.s_[:, band[0] : band[1]]
        with np.errstate(all="ignore"):
            np.add(before[rows], change[rows], out=obj[rows])

    pool.map(add_up, bands)
    pool.sum(totals)
    pool.map(weigh, bands)
    pool.sum(_floats(change))
    pool.map(apply, bands)


def merge_probe(
    probe: NDArray,
    before: NDArray,
    versions: Sequence[tuple[NDArray, int]],
    step: float,
    pool: WorkerPool,
) -> None:
    """Move `probe` as far toward the workers' (version, visits) as all visits in turn would."""

    def reach(visits: float) -> float:
        return 1 - (1 - min(step, 1)) ** visits

    message = np.zeros(probe.size + 2, probe.dtype)
    with np.errstate(all="ignore"):
        for version, visits in versions:
            message[:-2] += visits * (version - before).ravel()
            message[-2:] += visits, visits * reach(visits)
        all_visits, all_reach = pool.sum(message)[-2:].real.tolist()
        if all_reach:
            probe[:] = before + message[:-2].reshape(probe.shape) * (reach(all_visits) / all_reach)


def _floats(image: NDArray) -> NDArray:
    return image.view(image.real.dtype)
