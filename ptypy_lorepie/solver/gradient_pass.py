"""The gradient over this rank's frames of a scan. The order of the frames does not matter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..model.coherence import Source
from ..model.forward import patch_at, shifted
from ..model.gradients import GradientModel, Gradients
from ..model.multislice import from_entrance, to_entrance
from ..model.scan import NearField, Scan
from ..parallel.pool import WorkerPool, share_out

SKIPPED = -2
"""In place of its half, for a frame that is not visited. Its errors are 0."""
# A thread with fewer frames would spend its time shifting probes.
_FEWEST_FRAMES_PER_THREAD = 32
# Odd, so that a whole-pixel position needs no shift. The error left is 0.06 pixels rms.
_SHIFTS_PER_PIXEL = 5
_DOWN, _ACROSS = np.eye(2)
_Job = tuple[NDArray, GradientModel, NDArray, NDArray, Gradients]
"""A thread's frames, its model, its tile's corner, that tile of the object, and its sums."""


def rounded_shifts(shifts_px: NDArray) -> NDArray[np.float64]:
    """The nearest of a few shifts, so that many frames share one shifted probe."""
    reach = _SHIFTS_PER_PIXEL // 2
    return np.clip(np.round(shifts_px * _SHIFTS_PER_PIXEL), -reach, reach) / _SHIFTS_PER_PIXEL + 0.0


def gradient_pass(
    scan: Scan, pool: WorkerPool, halves: NDArray, shifts: NDArray
) -> tuple[Gradients, NDArray]:
    """The gradients and each frame's errors, with its row of `shifts`: see `Scan.shared_shift`."""
    source = Source.of(scan)
    if source is None:
        return _pass(scan, pool, halves, shifts)
    gradients, errors = _pass(source.spread(scan), pool, halves, shifts)
    gradients.probe = source.gathered(gradients.probe)
    return gradients, errors


def _pass(
    scan: Scan, pool: WorkerPool, halves: NDArray, shifts: NDArray
) -> tuple[Gradients, NDArray]:
    corners, visited = scan.corners(), np.flatnonzero(halves != SKIPPED)
    whole, errors = Gradients.zeros(scan.obj, scan.probe), np.zeros((len(halves), 3))
    if not len(visited):
        return whole, errors
    entering = to_entrance(scan.probe, scan.slices, scan.gap)
    threads = max(1, min(pool.workers, len(visited) // _FEWEST_FRAMES_PER_THREAD))

    def moving_the_probe(job: _Job) -> None:
        frames, model, low, obj, sums = job
        noise = np.zeros_like(scan.probe)

        def gradient(group: NDArray, probe: NDArray) -> NDArray:
            sums.probe[:] = 0
            errors[group] = model.add(group, corners[group] - low, halves[group], obj, probe, sums)
            noise[:] += sums.probe[0] - sums.probe[1]  # Shifted or not, it is as good a sample.
            return sums.probe[0] + sums.probe[1]

        total = _over_shifts(gradient, entering, frames, shifts)
        sums.probe = np.stack([total + noise, total - noise]) / 2

    def moving_the_object(job: _Job) -> None:
        frames, model, low, tile, kept = job
        (rows, columns), fast = tile.shape[1:], fft.next_fast_len
        padded = np.pad(
            tile, ((0, 0), (0, fast(rows) - rows), (0, fast(columns) - columns)), "edge"
        )
        sums = Gradients.zeros(padded, scan.probe)

        def gradient(group: NDArray, obj: NDArray) -> NDArray:
            sums.obj[:] = 0
            places = corners[group] - low
            errors[group] = model.add(group, places, halves[group], obj, entering, sums)
            return sums.obj

        kept.obj = _over_shifts(gradient, padded, frames, -shifts)[..., :rows, :columns]
        kept.object_illumination = sums.object_illumination[:rows, :columns]
        kept.probe, kept.probe_illumination = sums.probe, sums.probe_illumination

    # Made here, since the memory that a thread has freed is of no use to the others.
    jobs, models = [], GradientModel.for_threads(scan, threads)
    for share, model in zip(share_out(corners[visited], threads), models, strict=True):
        frames = visited[share]
        low = corners[frames].min(axis=0)
        shape = tuple(corners[frames].max(axis=0) - low + scan.probe.shape[1:])
        obj = np.ascontiguousarray(patch_at(scan.obj, low, shape))
        jobs.append((frames, model, low, obj, Gradients.zeros(obj, scan.probe)))
    pool.map(moving_the_object if isinstance(scan.optics, NearField) else moving_the_probe, jobs)
    for _, _, low, obj, sums in jobs:
        patch_at(whole.obj, low, obj.shape)[:] += sums.obj
        patch_at(whole.object_illumination, low, obj.shape)[:] += sums.object_illumination
        whole.probe += sums.probe
        whole.probe_illumination += sums.probe_illumination
    whole.probe = from_entrance(whole.probe, scan.slices, scan.gap)
    return whole, errors


def _over_shifts(
    gradient: Callable[[NDArray, NDArray], NDArray], wave: NDArray, frames: NDArray, shifts: NDArray
) -> NDArray:
    """The sum over groups of `frames` of `gradient(group, shifted wave)`, each shifted back."""
    total: Any = 0
    # Shifting along one axis at a time saves nearly half of the transforms.
    for down, row in _grouped(frames, shifts[:, 0]):
        lowered = shifted(wave, down * _DOWN)
        of_row: Any = sum(
            shifted(gradient(group, shifted(lowered, across * _ACROSS)), -across * _ACROSS)
            for across, group in _grouped(row, shifts[:, 1])
        )
        total += shifted(of_row, -down * _DOWN)
    return total


def _grouped(frames: NDArray, values: NDArray) -> list[tuple[float, NDArray]]:
    return [(value, frames[values[frames] == value]) for value in np.unique(values[frames])]
