"""One pass over this rank's frames of a scan. The order of the frames does not matter."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.scan import Scan
from ...parallel.pool import WorkerPool, share_out
from ..general import patch_at
from .residuals import Detector, Residuals, Sums, residuals_for
from .subpixel import shifted

# A thread with fewer frames would spend its time shifting probes.
_FEWEST_FRAMES_PER_THREAD = 32
_DOWN, _ACROSS = np.eye(2)


class Seen(NamedTuple):
    """A survey of one scan by all ranks. Only `errors` is this rank's alone."""

    scan: Scan
    corners: NDArray
    transfer: NDArray
    sums: Sums
    errors: NDArray


def total(arrays: Iterable[NDArray]) -> NDArray:
    """Their sum. A lone array is not copied."""
    first, *others = arrays
    return sum(others, first)


def survey(
    scan: Scan, pool: WorkerPool, detector: Detector, halves: NDArray, shifts: NDArray
) -> tuple[Sums, NDArray]:
    """The sums and each frame's errors, with its probe moved by its row of `shifts`."""
    corners, count = scan.corners(), len(scan.frames)
    whole, errors = Sums.zeros(scan.obj, scan.probe), np.zeros((count, 3))
    if not count:
        return whole, errors
    threads = max(1, min(pool.workers, count // _FEWEST_FRAMES_PER_THREAD))

    def work(job: tuple[NDArray, Residuals, NDArray, NDArray, Sums]) -> None:
        frames, residuals, low, obj, sums = job
        pull = np.zeros_like(scan.probe)
        noise = np.zeros_like(pull)
        # Shifting along one axis at a time saves nearly half of the transforms.
        for down, row in _grouped(frames, shifts[:, 0]):
            lowered, row_pull = shifted(scan.probe, down * _DOWN), np.zeros_like(pull)
            for across, group in _grouped(row, shifts[:, 1]):
                probe = shifted(lowered, across * _ACROSS)
                sums.probe_pulls[:] = 0
                places = corners[group] - low
                errors[group] = residuals.add(group, places, halves[group], obj, probe, sums)
                first, second = sums.probe_pulls
                row_pull += shifted(first + second, -across * _ACROSS)
                noise += first - second  # Shifted or not, it is as good a sample.
            pull += shifted(row_pull, -down * _DOWN)
        sums.probe_pulls = np.stack([pull + noise, pull - noise]) / 2

    # Made here, since the memory that a thread has freed is of no use to the others.
    jobs, dealt = [], share_out(corners, threads)
    for frames, residuals in zip(dealt, residuals_for(scan, detector, threads), strict=True):
        low = corners[frames].min(axis=0)
        shape = tuple(corners[frames].max(axis=0) - low + scan.probe.shape[1:])
        obj = np.ascontiguousarray(patch_at(scan.obj, low, shape))
        jobs.append((frames, residuals, low, obj, Sums.zeros(obj, scan.probe)))
    pool.map(work, jobs)
    for _, _, low, _, sums in jobs:
        shape = sums.object_light.shape
        patch_at(whole.object_pulls, low, shape)[:] += sums.object_pulls
        patch_at(whole.object_light, low, shape)[:] += sums.object_light
        whole.probe_pulls += sums.probe_pulls
        whole.probe_light += sums.probe_light
    return whole, errors


def _grouped(frames: NDArray, values: NDArray) -> list[tuple[float, NDArray]]:
    return [(value, frames[values[frames] == value]) for value in np.unique(values[frames])]
